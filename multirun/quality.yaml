# The default method against exact optima, at costs where two stopping stages nearly tie.
hydra:
  sweeper:
    params:
      seed: "0,1,2"
    cases:
      - problem=linear_gaussian horizon=6 cost.value=-0.095,-0.34 evaluation.episodes=2000
      - problem=linear_gaussian horizon=2 cost.value=-2.19,-2.21 evaluation.episodes=2000
      - problem=nonlinear horizon=2 cost.value=-0.44 evaluation.episodes=50000
