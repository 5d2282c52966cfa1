# @package _global_
# A hybrid-action soft actor-critic, with the paper's networks and its 300 iterations of 1,000 episodes.
defaults:
  - override /network: paper
method:
  _target_: stopwise.methods.sac.learner.SoftActorCritic
  learning_rate: 0.001
  updates: 50 # of the critics and of the actor, in each iteration
  batch_size: 500
  temperature: 0.005 # of the entropy bonus; it falls to this from 0.2 over half the run
