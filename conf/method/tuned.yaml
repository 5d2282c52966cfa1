# @package _global_
# The default. docs/methods.md explains it.
method:
  _target_: stopwise.training.tuned.Tuned
  learning_rate: 0.005 # of Adam, with cosine decay
  critic_steps: null # in each iteration; null is 20 for each of the problem's dimensions. The actor takes a fifth as many
  batch_size: 512
  memory: 20 # iterations whose episodes the critic trains on
  exploration: 0.4 # the share of designs drawn from among the candidates, at first; the first design always is
  trace: 0.5 # lambda: how much of later stages' errors enters a target
  one_step_gain: true # estimate the next experiment's gain, and learn only the remainder
  validation: true # lean towards the greedy design at the end, if that does better on fresh episodes
  control_variates: true # take zero-mean noise out of the targets
