# Go on until each sd is under its target, at the least expected cost.
_target_: stopwise.goals.precision.Precision
targets: null # by parameter or quantity: goal.targets={rate:0.05}
worth: null # of meeting them, in the unit of the costs; with one, a campaign may give up
