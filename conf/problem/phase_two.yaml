# @package _global_
# A single-arm phase II trial. The utility is minus the expected number of patients at a response rate of 0.2.
defaults:
  - override /goal: decision
problem:
  _target_: stopwise.problems.phase_two.PhaseTwo
rates:
  - { action: approve, truth: { rate: 0.2 }, at_most: 0.05 }
  - { action: approve, truth: { rate: 0.4 }, at_least: 0.8 }
