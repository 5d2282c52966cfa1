# The same cost for every experiment.
_target_: stopwise.costs.Constant
value: 0.0 # in nats, at most 0
