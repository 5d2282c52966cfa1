# The same cost for every experiment.
_target_: stopwise.model.costs.Constant
value: 0.0 # at most 0, in the goal's unit
