# What learned stopping saves, against the best fixed horizon and greedy.
hydra:
  sweeper:
    params:
      seed: "0"
    cases:
      - problem=temporal_discounting cost.value=-0.12,-0.25 method=tuned iterations=24 evaluation.episodes=1500 evaluation.contrastive=20000
      - problem=temporal_discounting cost.value=-0.12,-0.25 method=greedy evaluation.episodes=1500 evaluation.contrastive=20000
