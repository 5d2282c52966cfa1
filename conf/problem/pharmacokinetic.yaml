# @package _global_
# A public benchmark, which is scored by its sPCE bound.
problem:
  _target_: stopwise.problems.pharmacokinetic.Pharmacokinetic
evaluation:
  contrastive: 50000
