# Stopping earns the expected payoff of the best of the problem's `payoffs`. Costs are in their unit.
_target_: stopwise.goals.decision.Decision
