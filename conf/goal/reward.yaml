# Stopping earns nothing. Only the problem's `reward` and the costs count.
_target_: stopwise.goals.reward.Reward
