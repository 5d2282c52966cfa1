# Training obeys the stopping rule with a probability that rises by the schedule.
_target_: stopwise.methods.curriculum.Gradual
hold: 30 # iterations after the ramp; at most half the run
