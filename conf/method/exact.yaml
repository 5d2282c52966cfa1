# Backward induction over all the states of a small study. No training.
_target_: stopwise.methods.exact.method.Exact
memory: 2.0 # gigabytes; a study whose states need more is refused
