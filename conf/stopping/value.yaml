# Stop when continuing is expected to gain nothing.
_target_: stopwise.policies.stopping.ByValue
