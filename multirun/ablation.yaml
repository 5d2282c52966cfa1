# The default method with one part taken out at a time, on its hardest case among the paper's, at 20 iterations.
hydra:
  sweeper:
    params:
      problem: source_detection
      cost.value: -0.8
      iterations: 20
      evaluation.episodes: 10000
      seed: 0,1
    cases:
      - curriculum=none
      - method.one_step_gain=false
      - +method.control_variates=false
      - +method.exploration=0
      - +method.memory=1
      - +method.trace=0
      - network=paper
      - curriculum=gradual
