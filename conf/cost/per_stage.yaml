# One cost for each stage, as many as the horizon.
_target_: stopwise.model.costs.PerStage
values: [-0.1, -0.2, -0.3]
