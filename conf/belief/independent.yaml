# A grid along each scalar parameter, where each outcome depends on one at a time, as in trials of separate arms.
_target_: stopwise.beliefs.independent.Independent
nodes: null # along each axis, or a list with one for each parameter. null lets a pilot run decide
