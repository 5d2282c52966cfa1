# Stop once the utility so far, costs included, reaches the threshold.
_target_: stopwise.policy.stopping.Threshold
threshold: 2.6 # in the goal's unit
