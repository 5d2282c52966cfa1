# Stop when continuing is expected to gain nothing.
_target_: stopwise.policy.stopping.ByValue
