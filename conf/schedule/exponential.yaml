# Fast: 0.5 a tenth of the way along the ramp, 0.999 at its end.
_target_: stopwise.methods.curriculum.Exponential
