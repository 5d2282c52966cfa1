# The default method with one part taken out at a time, on decisions. best_arm gets half its iterations.
hydra:
  sweeper:
    params:
      evaluation.episodes: 1000
      seed: 0,1
    cases:
      - problem=wald problem.loss=1000 cost.value=-1 +method.control_variates=true,false
      - problem=wald problem.loss=1000 cost.value=-1 +method.memory=1
      - problem=wald problem.loss=1000 cost.value=-1 +method.trace=0
      - problem=wald problem.loss=1000 cost.value=-1 method.one_step_gain=false
      - problem=best_arm cost.value=-0.001 iterations=12 +method.control_variates=true,false
      - problem=best_arm cost.value=-0.001 iterations=12 +method.memory=1
      - problem=best_arm cost.value=-0.001 iterations=12 +method.trace=0
      - problem=best_arm cost.value=-0.001 iterations=12 +method.exploration=0
      - problem=best_arm cost.value=-0.001 iterations=12 method.one_step_gain=false
