# A public benchmark, scored by its sPCE bound. See docs/explanation/benchmarks.md.
_target_: stopwise.problems.pharmacokinetic.Pharmacokinetic
