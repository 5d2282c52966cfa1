# value times the design's squared norm.
_target_: stopwise.model.costs.Quadratic
value: -0.1
