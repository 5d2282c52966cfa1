# The best one-step gain net of cost; it stops when that is at most 0. No training.
_target_: stopwise.methods.baselines.Greedy
