# The one-hot stage and the zero-padded history.
_target_: stopwise.policy.networks.PaddedHistory
hidden: [80, 80]
activation: relu # or silu, tanh
