# The published cost of one inspection, for problem=lot_inspection.
_target_: stopwise.model.costs.Constant
value: -0.004 # at most 0, in the goal's unit
