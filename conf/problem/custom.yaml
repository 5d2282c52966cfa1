# Your own: problem=custom problem._target_=my_module.MyProblem, and +problem.NAME=VALUE for its arguments.
_target_: ???
