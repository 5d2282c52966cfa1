# The default method against greedy on the two example studies. Run it from the checkout, for examples/.
hydra:
  sweeper:
    params:
      problem: custom
      method: tuned,greedy
      evaluation.episodes: 4000
    cases:
      - problem._target_=examples.decay.Decay horizon=6 cost.value=-0.3
      - problem._target_=examples.dose_response.DoseResponse horizon=12 cost.value=-0.08
