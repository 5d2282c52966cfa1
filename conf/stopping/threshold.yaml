# Stop once the information plus the costs so far reaches the threshold.
_target_: stopwise.policies.stopping.Threshold
threshold: 2.6 # in nats
