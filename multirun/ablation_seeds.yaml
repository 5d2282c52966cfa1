# The parts whose worth is too small for two seeds to show, on ten.
hydra:
  sweeper:
    params:
      evaluation.episodes: 1000
      seed: 0,1,2,3,4,5,6,7,8,9
    cases:
      - problem=wald problem.loss=1000 cost.value=-1 +method.memory=20,1
      - problem=wald problem.loss=1000 cost.value=-1 +method.trace=0
      - problem=best_arm cost.value=-0.001 iterations=12 +method.memory=20,1
      - problem=source_detection cost.value=-0.8 evaluation.episodes=10000 +method.memory=20,1 seed=6,7,8,9,10,11,12,13,14,15
