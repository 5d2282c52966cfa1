# Posteriors on a grid, for scalar parameters.
_target_: stopwise.beliefs.grid.Grid
nodes: null # along each axis, or a list with one for each parameter; 1,000,000 in all at most. null is as for auto
