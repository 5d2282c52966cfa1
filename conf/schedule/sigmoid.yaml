# 0.001 at the start of the ramp, 0.5 halfway, 0.999 at its end.
_target_: stopwise.methods.curriculum.Sigmoid
