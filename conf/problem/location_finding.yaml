# @package _global_
# A public benchmark, which is scored by its sPCE bound.
problem:
  _target_: stopwise.problems.location_finding.LocationFinding
evaluation:
  contrastive: 100000
