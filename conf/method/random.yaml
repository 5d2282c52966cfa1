# @package _global_
# Random designs, to the horizon. With stopping=value it stops when its next design's one-step gain does not pay.
defaults:
  - override /stopping: fixed
method:
  _target_: stopwise.methods.baselines.Random
