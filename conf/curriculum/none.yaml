# Training obeys the stopping rule from the start: the paper's vanilla.
_target_: stopwise.methods.curriculum.Curriculum
