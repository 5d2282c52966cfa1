# A public benchmark, scored by its sACE bound, since sPCE saturates. See docs/explanation/benchmarks.md.
_target_: stopwise.problems.location_finding.LocationFinding
