# value times the design's norm.
_target_: stopwise.costs.Movement
value: -3.0
