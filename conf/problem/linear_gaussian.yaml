# y = theta * design + noise. Its optimum is known exactly.
_target_: stopwise.problems.linear_gaussian.LinearGaussian
