"""The settings of the estimator of an experiment's gain."""

from dataclasses import dataclass

LEAST_GAIN = 1e-6  # share of a standing's scale that single precision can show. An experiment never loses on average


@dataclass(frozen=True)
class Accuracy:
    """How finely to estimate a gain."""

    draws: int  # from the posterior
    nodes: int  # readings that stand for the predictive distribution
    groups: int  # with a nuisance: values of the parameters of interest
    members: int  # and draws of the nuisance at each
    afresh: bool = False  # whether the draws are worth more work than picking among particles
    reweighted: bool = False  # whether they come by importance sampling, free of the belief's errors and into the tails
    final: bool = False  # whether it is a figure to report: in double precision, and with nothing added to break ties
