# The paper's source detection at constant costs. It states no threshold; 2 nats is our choice.
hydra:
  sweeper:
    params:
      seed: 0,1,2
    cases:
      - problem=source_detection method=paper cost.value=0,-0.5,-0.8 curriculum=none,gradual
      - problem=source_detection method=paper cost.value=-0.5 curriculum=none stopping=threshold stopping.threshold=2.0
