# What learned stopping saves. Read sACE: these policies pass the ceiling of any affordable sPCE.
hydra:
  sweeper:
    params:
      seed: "0"
    cases:
      - problem=location_finding cost.value=-0.5,-0.75 method=tuned iterations=15 evaluation.episodes=256 evaluation.contrastive=8192
      - problem=location_finding cost.value=-0.5,-0.75 method=greedy evaluation.episodes=256 evaluation.contrastive=8192
