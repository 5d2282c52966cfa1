# More seeds for the paper's main claim, that the curriculum helps at cost -0.5. They join the source detection study.
sweep: source_detection
hydra:
  sweeper:
    params:
      seed: range(16)
    cases:
      - problem=source_detection method=paper cost.value=-0.5 curriculum=none,gradual
