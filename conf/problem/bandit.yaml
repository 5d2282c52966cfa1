# @package _global_
# Treat as many patients successfully as possible, while learning which arm is best.
defaults:
  - override /goal: reward
problem:
  _target_: stopwise.problems.bandit.Bandit
  arms: 2
