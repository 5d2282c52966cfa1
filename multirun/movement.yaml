# Source detection at a cost of -3 times the move's length. The paper states no threshold, so two are tried.
hydra:
  sweeper:
    params:
      seed: 0,1,2
    cases:
      - problem=source_detection method=paper cost=movement curriculum=none,gradual
      - problem=source_detection method=paper cost=movement curriculum=none stopping=threshold stopping.threshold=1.5,3.0
