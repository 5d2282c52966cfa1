# A public benchmark on which planning matters, scored by its sPCE bound. See docs/explanation/benchmarks.md.
_target_: stopwise.problems.pendulum.Pendulum
