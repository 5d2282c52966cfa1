# Utility and stopping stage over a range of costs, against the exact optimum.
hydra:
  sweeper:
    params:
      seed: 0,1,2
    cases:
      - problem=nonlinear horizon=6 cost.value=0,-0.1,-0.2,-0.5,-1,-2.5
