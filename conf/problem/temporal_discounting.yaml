# @package _global_
# A public benchmark, which is scored by its sPCE bound.
problem:
  _target_: stopwise.problems.temporal_discounting.TemporalDiscounting
evaluation:
  contrastive: 50000
