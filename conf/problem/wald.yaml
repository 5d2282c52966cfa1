# @package _global_
# Is the chance of a success 0.4 or 0.6? The published case has cost.value=-1.
defaults:
  - override /goal: decision
problem:
  _target_: stopwise.problems.wald.Wald
  loss: 100.0 # of naming the wrong one
