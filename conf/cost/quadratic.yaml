# value times the design's squared norm.
_target_: stopwise.costs.Quadratic
value: -0.1
