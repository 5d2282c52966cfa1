# What learned stopping saves, against the best fixed horizon and greedy.
hydra:
  sweeper:
    params:
      seed: "0"
    cases:
      - problem=pharmacokinetic cost.value=-0.15,-0.3 method=tuned iterations=24 evaluation.episodes=2000 evaluation.contrastive=20000
      - problem=pharmacokinetic cost.value=-0.15,-0.3 method=greedy evaluation.episodes=2000 evaluation.contrastive=20000
