"""Checks that run a problem over its whole prior, design space and horizon, before any training."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from stopwise._utils.errors import StopwiseError
from stopwise._utils.randomness import seeded
from stopwise.model.declarations import locate
from stopwise.model.derived import Derived
from stopwise.model.history import History
from stopwise.model.model import Model, random_designs
from stopwise.model.priors.parameters import with_fixed
from stopwise.model.problem import Values
from stopwise.model.safety import check_safety
from stopwise.model.symmetries import check_symmetries

_TRIALS = 509  # simulated episodes; a prime, so that no dimension of the user's broadcasts with it by accident
_CROSSED = 61  # episodes whose readings are scored under every episode's parameters
_ALL_UP_TO = 100  # every stage of a horizon up to this length is checked
_FIRST_STAGES, _LATER_STAGES = 16, 24  # how many stages of a longer horizon are checked, at its start and later
_BATCH_TOLERANCE = 0.02  # log likelihoods from batches of different shapes must agree this closely


def check_problem(model: Model, horizon: int) -> History:
    """Raise an error that points at the user's code if the problem misbehaves. Returns the trial's histories."""
    if model.constraints(model.start(1)).blocked and not (model.earlier or model.conditions.size):
        raise StopwiseError(f"{locate(model.problem, 'allowed')} forbids every design that was tried at the start.")
    with seeded("check"), torch.no_grad():
        coordinates = model.parameters.sample(_TRIALS)
        for column, (low, high) in enumerate(zip(*model.parameters.reach(), strict=True)):
            coordinates[-1 - 2 * column, column], coordinates[-2 - 2 * column, column] = low, high
        theta, history, informative = model.values(coordinates), model.start(_TRIALS), False
        tried, landmarks = tried_stages(horizon), model.designs.landmarks().repeat(2, 1)
        for stage in range(horizon):
            if stage in tried or model.physical_names:
                history, designs = random_designs(model, history, landmarks)
            readings = _draw(model, theta, designs, history) if stage in tried else history.observations[:, -1]
            history = model.extend(history, designs, readings)
            informative |= stage in tried and _check_crossed(model, theta, history)
    if not history.physical.isfinite().all():
        hook = "remember" if model.remembers else "advance"
        raise StopwiseError(f"{locate(model.problem, hook)} gives a NaN or infinite state for some designs.")
    if not informative:
        raise StopwiseError(
            f"{locate(model.problem, 'likelihood')}: the outcomes ignore the parameters, so no experiment can teach "
            f"anything. Make them depend on theta, which has {model.parameters.names}."
        )
    check_symmetries(model, history.until(horizon if horizon <= _ALL_UP_TO else _FIRST_STAGES))
    Derived(model, "quantities").check()
    check_safety(model, theta, history, tried)
    return history


def check_truth(model: Model, fixed: Values) -> None:
    """Raise an error if the likelihood is not defined with these parameters fixed."""
    with seeded("check"), torch.no_grad():
        theta = with_fixed(model.values(model.parameters.sample(_TRIALS)), fixed)
        history, designs = random_designs(model, model.start(_TRIALS))
        _draw(model, theta, designs, history)


def tried_stages(horizon: int) -> list[int]:
    """The stages to check: all of them, or for a long horizon the first few and then a geometric sequence."""
    if horizon <= _ALL_UP_TO:
        return list(range(horizon))
    later = np.geomspace(_FIRST_STAGES, horizon - 1, _LATER_STAGES).round().astype(int).tolist()
    return sorted({*range(_FIRST_STAGES), *later})


def _draw(model: Model, theta: Values, designs: Tensor, history: History) -> Tensor:
    """Check the outcomes' distributions at the next stage, and simulate readings from them."""
    physical, stage = history.physical[:, -1], history.stage
    outcomes = model.predict(theta, designs, physical, stage)
    if list(outcomes) != list(model.outcome_shapes):
        raise StopwiseError(f"{locate(model.problem, 'likelihood')} must return the same outcomes at every stage.")
    _check_arguments(model, outcomes, theta, designs, torch.Size([len(designs)]), stage)
    observations = model.observe(theta, designs, physical, stage)
    if observations.isnan().any():
        _fail_at(model, "a reading is NaN", observations.isnan().any(1), theta, designs, stage)
    return observations


def _check_arguments(
    model: Model, outcomes: Mapping[str, Distribution], theta: Values, designs: Tensor, shape: torch.Size, stage: int
) -> None:
    """Check the shapes and arguments of the distributions. Theta varies along the last dimension of `shape`."""
    for name, outcome in outcomes.items():
        sizes = zip(reversed(outcome.batch_shape), reversed(shape), strict=False)
        if len(outcome.batch_shape) > len(shape) or any(size not in (1, wanted) for size, wanted in sizes):
            raise StopwiseError(
                f"{locate(model.problem, 'likelihood')}: outcome {name!r} has the wrong shape, "
                f"{list(outcome.batch_shape)} where theta and design broadcast to {list(shape)}. Write an elementwise "
                "formula, and wrap a vector outcome in torch.distributions.Independent(..., 1)."
            )
        while hasattr(outcome, "base_dist"):
            outcome = outcome.base_dist
        for argument, constraint in _constraints(outcome).items():
            value = vars(outcome).get(argument)
            if not isinstance(value, Tensor) or constraints.is_dependent(constraint):
                continue
            valid = constraint.check(value if argument == "logits" else value.where(value.isfinite(), torch.nan))
            if not valid.all():
                rank = len(outcomes[name].batch_shape)
                invalid = ~valid.reshape(*valid.shape[:rank], -1).all(-1)
                fault = "is NaN or infinite" if not value.isfinite().all() else f"breaks its constraint {constraint}"
                _fail_at(
                    model, f"the {argument} of outcome {name!r} {fault}", invalid.expand(shape), theta, designs, stage
                )


def _constraints(distribution: Distribution) -> Mapping[str, constraints.Constraint]:
    try:
        return distribution.arg_constraints
    except NotImplementedError:
        return {}


def _fail_at(model: Model, fault: str, invalid: Tensor, theta: Values, designs: Tensor, stage: int) -> None:
    """Raise an error that gives the first parameters and design at which `invalid` is true."""
    index = invalid.nonzero()[0]
    values = {name: value[index[-1]] for name, value in theta.items()} | dict(
        zip(model.designs.names, designs[index[0]], strict=True)
    )
    place = ", ".join(
        f"{name}={value.tolist() if value.dim() else format(value, '.6g')}" for name, value in values.items()
    )
    raise StopwiseError(
        f"{locate(model.problem, 'likelihood')}: {fault} at {place}, stage {stage}. Make the formula hold there, "
        "or narrow the prior or the designs."
    )


def _check_crossed(model: Model, theta: Values, history: History) -> bool:
    """Score the latest readings under every parameter, as a posterior does. Returns whether they depend on it."""
    stage, few = history.stage - 1, history.rows(slice(_CROSSED))
    row = {name: value[None] for name, value in theta.items()}
    outcomes = model.predict(row, few.designs[:, stage, None], few.physical[:, stage, None], stage)
    shape = torch.Size([_CROSSED, _TRIALS])
    _check_arguments(model, outcomes, theta, few.designs[:, stage], shape, stage)
    crossed = model.log_likelihood(row, few, stage).expand(shape)
    if not (crossed < torch.inf).all():
        _fail_at(
            model, "the log density is NaN or infinite", ~(crossed < torch.inf), theta, few.designs[:, stage], stage
        )
    paired = model.log_likelihood({name: value[:_CROSSED, None] for name, value in theta.items()}, few, stage)
    if not torch.allclose(
        crossed.diagonal(), paired.expand(_CROSSED, 1)[:, 0], rtol=_BATCH_TOLERANCE, atol=_BATCH_TOLERANCE
    ):
        raise StopwiseError(
            f"{locate(model.problem, 'likelihood')} gives another answer when the shape of its batch changes. Look for "
            "a sum, mean or index over the leading dimensions, or for random numbers in the formula."
        )
    return bool((crossed != crossed[:, :1]).any())
