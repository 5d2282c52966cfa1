# The parts whose worth is too small for two seeds to show, on ten.
hydra:
  sweeper:
    cases:
      - problem=wald problem.loss=1000 cost.value=-1 evaluation.episodes=1000 +method.memory=20,1 seed=range(10)
      - problem=wald problem.loss=1000 cost.value=-1 evaluation.episodes=1000 +method.trace=0 seed=range(10)
      - problem=best_arm cost.value=-0.001 iterations=12 evaluation.episodes=1000 +method.memory=20,1 seed=range(10)
      - problem=source_detection cost.value=-0.8 evaluation.episodes=10000 +method.memory=20,1 seed=range(6,16)
