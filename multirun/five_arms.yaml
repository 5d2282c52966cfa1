# Five coins, at the seven costs over which the published figures are averaged.
hydra:
  sweeper:
    params:
      problem: best_arm
      problem.arms: 5
      cost.value: -0.0001,-0.000316228,-0.001,-0.00316228,-0.01,-0.0316228,-0.1
      evaluation.episodes: 2000
      seed: "0"
