# Stopping earns minus a weighted sum of posterior variances. Costs are in the unit of that sum.
_target_: stopwise.goals.variance.Variance
weights: null # by parameter or quantity: goal.weights={rate:100}. null is 1 for each parameter of interest
