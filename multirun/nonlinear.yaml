# The paper's nonlinear study: with and without curriculum, against a threshold rule.
hydra:
  sweeper:
    params:
      seed: 0,1,2
    cases:
      - problem=nonlinear method=paper horizon=3 cost.value=0,-0.5 curriculum=none,gradual
      - problem=nonlinear method=paper horizon=5 cost.value=-0.2 curriculum=none,gradual
      - problem=nonlinear method=paper horizon=3 cost.value=0,-0.5 curriculum=none stopping=threshold stopping.threshold=1.6
      - problem=nonlinear method=paper horizon=5 cost.value=-0.2 curriculum=none stopping=threshold stopping.threshold=1.6
