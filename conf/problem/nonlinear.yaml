# One parameter, whose best design depends on its value.
_target_: stopwise.problems.nonlinear.Nonlinear
