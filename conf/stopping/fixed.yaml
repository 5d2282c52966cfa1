# Stop after a fixed number of experiments.
_target_: stopwise.policies.stopping.Fixed
stage: null # null is the horizon
