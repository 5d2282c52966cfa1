# @package _global_
# A group sequential test, at a level of 2.5% and a power of 90%. The cost is the size, with 1 for the fixed test's.
defaults:
  - override /goal: decision
  - override /cost: group_size
problem:
  _target_: stopwise.problems.group_sequential.GroupSequential
  groups: 5 # the most
  inflation: 1.1 # their total size
rates:
  - { action: approve, truth: { effect: 0.0 }, at_most: 0.025 }
  - { action: approve, truth: { effect: 3.241515550084654 }, at_least: 0.9 }
