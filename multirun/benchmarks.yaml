# The public benchmarks at no cost and their full horizons.
hydra:
  sweeper:
    params:
      seed: "0"
    cases:
      - problem=pharmacokinetic method=tuned evaluation.episodes=16000
      - problem=pharmacokinetic method=greedy,random evaluation.episodes=6000
      - problem=temporal_discounting method=tuned evaluation.episodes=5000
      - problem=temporal_discounting method=greedy,random evaluation.episodes=2500
      - problem=location_finding method=tuned iterations=24 evaluation.episodes=256
      - problem=location_finding method=greedy evaluation.episodes=256
      - problem=location_finding method=random evaluation.episodes=512
