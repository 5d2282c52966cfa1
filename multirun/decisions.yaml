# The default method on decisions and on a variance, against exact optima. Run it from the checkout, for examples/.
hydra:
  sweeper:
    params:
      seed: 0,1,2
    cases:
      - problem=best_arm problem.arms=2,3 cost.value=-0.0001,-0.001,-0.01 evaluation.episodes=2000
      - problem=wald problem.loss=100,1000 cost.value=-1 evaluation.episodes=4000
      - problem=custom problem._target_=examples.launch.Launch goal=decision cost.value=-0.003 evaluation.episodes=16000
      - problem=linear_gaussian goal=variance horizon=6 cost.value=-0.005 evaluation.episodes=1000
