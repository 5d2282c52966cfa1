# The paper's linear-Gaussian study: with and without curriculum, against threshold and fixed-stage rules.
hydra:
  sweeper:
    params:
      seed: 0,1,2
    cases:
      - problem=linear_gaussian method=paper horizon=3 cost.value=0,-0.5 curriculum=none,gradual
      - problem=linear_gaussian method=paper horizon=4 cost.value=-0.25 curriculum=none,gradual
      - problem=linear_gaussian method=paper horizon=3 cost.value=0,-0.5 curriculum=none stopping=threshold stopping.threshold=2.6
      - problem=linear_gaussian method=paper horizon=4 cost.value=-0.25 curriculum=none stopping=threshold stopping.threshold=2.6
      - problem=linear_gaussian method=paper horizon=4 cost.value=-0.25 curriculum=none stopping=fixed stopping.stage=2,3
