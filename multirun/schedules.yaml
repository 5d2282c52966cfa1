# The curriculum's schedules. The sigmoid runs are those of the linear_gaussian and source_detection studies.
hydra:
  sweeper:
    params:
      seed: 0,1,2
    cases:
      - problem=linear_gaussian method=paper horizon=4 cost.value=-0.25 schedule=linear,exponential
      - problem=source_detection method=paper cost.value=-0.5 schedule=linear,exponential
