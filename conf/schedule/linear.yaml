# From 0 to 1 along the ramp.
_target_: stopwise.methods.curriculum.Linear
