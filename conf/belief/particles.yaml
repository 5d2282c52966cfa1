# Sequential Monte Carlo. From 12 dimensions, a differentiable likelihood gets gradient moves.
_target_: stopwise.beliefs.particles.Particles
count: null # null is 128 for each dimension, and at least 512; with gradient moves, up to 2,048
moves: null # MCMC steps after each resampling; null is the dimension plus 1, and at least 3; with gradient moves, up to 4
