# @package _global_
# Which coin is best? A toss costs what cost.value says, such as -0.001.
defaults:
  - override /goal: decision
problem:
  _target_: stopwise.problems.best_arm.BestArm
  arms: 3
