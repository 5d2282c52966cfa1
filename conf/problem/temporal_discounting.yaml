# A public benchmark, scored by its sPCE bound. See docs/benchmarks.md.
_target_: stopwise.problems.temporal_discounting.TemporalDiscounting
