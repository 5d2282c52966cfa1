# Stop after a fixed number of experiments.
_target_: stopwise.policy.stopping.Fixed
stage: null # null is the horizon
