# The stage, the physical state and the posterior's moments. It suits long horizons.
_target_: stopwise.policy.networks.BeliefSummary
hidden: [96, 96]
activation: silu # or relu, tanh
