# @package _global_
# The default. docs/methods.md explains it.
method:
  _target_: stopwise.training.tuned.Tuned
  learning_rate: 0.003 # of Adam, with cosine decay
  critic_steps: 100 # in each iteration; the actor takes a fifth as many
  batch_size: 512
  memory: 20 # iterations whose episodes the critic trains on
  exploration: 0.4 # the share of designs drawn from all the candidates, at first
  trace: 0.5 # lambda: how much of later stages' errors enters a target
  one_step_gain: true # estimate the next experiment's gain, and learn only the remainder
  control_variates: true # take zero-mean noise out of the targets
