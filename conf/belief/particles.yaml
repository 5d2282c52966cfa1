# Sequential Monte Carlo.
_target_: stopwise.beliefs.particles.Particles
count: null # null is 128 for each dimension, and at least 512
moves: null # MCMC steps after each resampling; null is the dimension plus 1, and at least 3
