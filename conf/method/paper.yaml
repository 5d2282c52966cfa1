# @package _global_
# Algorithm 1 as published: 300 iterations of 1,000 episodes.
defaults:
  - override /network: paper
  - override /curriculum: gradual
method:
  _target_: stopwise.methods.paper.learner.Paper
  # scripts: Adam at 0.01, times 0.98 an iteration, with gradients clipped at 1, as in the authors' code.
  # table: the paper's table, gradient ascent at 0.15 for the actor and Adam at 0.001 for the critic.
  rates: scripts
  rewards: terminal # or incremental
  critic_steps: 100 # in each iteration; the actor takes one
  batch_size: 500
  exploration: null # the noise's first sd, in the designs' units; null is the problem's own
  exploration_decay: 0.99 # by the iteration
  force_first: true # always run the first experiment in training, as the authors' code does
