# The public benchmarks on which planning matters: at no cost, and at one that ends campaigns early.
hydra:
  sweeper:
    params:
      belief: particles
      seed: "0"
    cases:
      - problem=pendulum method=tuned iterations=30 evaluation.episodes=3000
      - problem=pendulum method=greedy,random evaluation.episodes=1000
      - problem=pendulum cost.value=-0.04 iterations=20 evaluation.episodes=1000
      - problem=cart_pole method=tuned iterations=30 evaluation.episodes=1500
      - problem=cart_pole method=greedy,random evaluation.episodes=400
      - problem=cart_pole cost.value=-0.06 iterations=15 evaluation.episodes=400
