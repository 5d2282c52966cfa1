# The soft actor-critic against the paper's method without curriculum, on equal episodes.
hydra:
  sweeper:
    params:
      seed: 0,1,2
    cases:
      - problem=linear_gaussian horizon=3 cost.value=0 curriculum=none method=sac,paper
