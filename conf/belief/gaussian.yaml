# The exact update, for a normal prior and normal outcomes whose means are linear in the parameters.
_target_: stopwise.beliefs.gaussian.Gaussian
