# Tuned against greedy. The paper's method runs on the same cases in the studies of its problems.
hydra:
  sweeper:
    params:
      seed: 0,1,2
    cases:
      - problem=source_detection cost.value=0,-0.5,-0.8 method=tuned,greedy
      - problem=source_detection cost=movement method=tuned,greedy
      - problem=nonlinear horizon=3 cost.value=0,-0.5 method=tuned,greedy
      - problem=nonlinear horizon=5 cost.value=-0.2 method=tuned,greedy
