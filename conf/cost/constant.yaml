# The same cost for every experiment.
_target_: stopwise.costs.Constant
value: 0.0 # at most 0, in the goal's unit
