"""Checks of a posterior, a model or a policy. Most end in a function that returns a list of warnings.

predictive_check: posterior predictive checks of single readings (outliers), and an e-process for lack of fit.
prior_conflict: prior-data conflict, and posteriors that are piled against a bound of the prior.
screening: the posterior of real readings, with those checks and with replicate runs of the particles.
posterior: `stopwise.posterior`, and the warnings about a posterior and the advice that rests on it.
emulator: an emulator's error, and extrapolation beyond the solver's runs.
gain_calibration: predicted one-step gains against realised ones.
stop_audit, nested_simulation: false stops, found by nested Monte Carlo.
"""
