# value times the design's norm.
_target_: stopwise.model.costs.Movement
value: -3.0
