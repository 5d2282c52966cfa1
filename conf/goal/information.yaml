# Stopping earns the KL divergence from the prior. Costs are in nats.
_target_: stopwise.goals.information.Information
