# @package _global_
# The default. docs/explanation/methods.md explains it.
method:
  _target_: stopwise.methods.tuned.learner.Tuned
  learning_rate: 0.005 # of Adam, with cosine decay
  critic_steps: null # in each iteration; null is 20 for each of the problem's dimensions. The actor takes a fifth as many
  batch_size: 512
  one_step_gain: true # estimate the next experiment's gain, and learn only the remainder
  validation: true # lean towards the greedy design at the end, if that does better on fresh episodes
