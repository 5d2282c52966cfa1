"""Prior-data conflict: rows that agree with each other, and point to values that the prior all but rules out.

`screen_readings` tells such a conflict from a run of outliers. `conflicting_parameters` names the parameters that lie
in the far tails of their priors, and `binding_bounds` those whose posteriors are piled against a bound.
"""

import contextlib
import functools
import math
import warnings
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from stopwise._utils.errors import StopwiseError, StopwiseWarning
from stopwise._utils.randomness import generator, seeded
from stopwise.diagnostics.predictive_check import IMPROBABLE, INCREDIBLE, TAIL_SHARE
from stopwise.diagnostics.screening import ScreenedPosterior, Screening
from stopwise.model.history import History
from stopwise.model.model import Model, add_log_likelihoods
from stopwise.model.outcomes.censoring import EXACT, MISSING
from stopwise.model.outcomes.densities import log_prob, unvalidated
from stopwise.model.priors.parameters import Parameter
from stopwise.model.problem import Values

_PRIOR_DRAWS, _POSTERIOR_DRAWS = 8192, 256
# The far tail begins this many nats below this quantile of the prior's log density: at 3.85 sd of a Gaussian.
_MARGIN, _RARE_DENSITY = 2.0, 1e-3

# The robust fit, which looks for one value of the parameters that explains the flagged rows.
_LEAST_FLAGGED = 0.25  # it is tried if this share of the rows since the first flagged one are flagged
_ROUNDS, _STEPS = 30, 128  # of its random search
_LONGEST, _SHORTEST = 100.0, 1e-5  # a step's length, in prior sds
_ROBUSTNESS = 5.0  # nats below a row's best fit, from which its loss grows only as a logarithm
_DISTANCE_PENALTY = 0.2  # the penalty on each coordinate u is this times ln(1 + u²)
_REPLICATES = 256

# The Bayes factor for values beyond a bound.
_TOUCHING = 2.0  # a bound is examined if the posterior's median lies within this many sds of it
_NODES, _OTHERS = 96, 16  # along the parameter, and draws of the other parameters
_NEAREST = 1e-3  # the first node's distance from the bound, as a share of the median's
_SCALE_RATIO = 10.0  # between positive bounds that differ by this factor, a parameter is mirrored on a log scale
_CHECKED_STAGES = 16  # the number of stages at which the outcomes' arguments are validated


@torch.no_grad()
def screen_readings(screening: Screening, history: History) -> ScreenedPosterior:
    """`screening.follow`, but rows are no outliers if one value of the parameters, far off the prior, fits them."""
    screened = screening.follow(history)
    flagged, model = screened.flagged, screened.posteriors.model
    if len(flagged) < 2 or len(flagged) < _LEAST_FLAGGED * (history.stage - flagged[0]):
        return screened
    with _beyond_the_prior():
        unscreened = model.ignoring(history, frozenset())
        best = _robust_fit(model, unscreened, screened.posteriors.mean[0])
        names = [each.name for each, part in model.parameters.split(best) if _in_far_tail(each, part)]
        scores = _outlier_scores(model, unscreened, _unbounded_values(model, best)) if names else []
        improbable = [stage for stage, score in enumerate(scores) if not score <= IMPROBABLE]
        if names and len(set(flagged) - set(improbable)) > 1 and len(improbable) < len(flagged):
            outliers = frozenset(
                stage for stage in improbable if screening.leave_out and not scores[stage] <= INCREDIBLE
            )
            used = [stage for stage in improbable if stage not in outliers]
            return replace(screening.follow(history, outliers), improbable=used, conflicts=tuple(names))
    return screened


def conflicting_parameters(screened: ScreenedPosterior) -> list[str]:
    """The parameters that the rows put in the far tail of their prior.

    The posterior probability of a region is a martingale, so under the model it ever passes ½ with a chance of at most
    twice the region's prior probability.
    """
    space, names = screened.posteriors.model.parameters, set(screened.conflicts)
    if len(screened.history) == 1 and screened.history.stage:
        draws = screened.posteriors.draw(_POSTERIOR_DRAWS)[0]
        names |= {each.name for each, part in space.split(draws) if _in_far_tail(each, part).double().mean() > 0.5}
    return [name for name in space.names if name in names]


def _in_far_tail(parameter: Parameter, coordinates: Tensor) -> Tensor:
    """Whether the prior makes each of the coordinates [..., size] rare, and its density in plain units is low too.

    A rate near 0 is rare on a log scale, but a prior that is flat there does not pull on it.
    """
    rare, typical = _density_limits(parameter)
    if parameter.discrete:  # it has no values beyond its bounds
        coordinates = coordinates.clamp(parameter.lower, parameter.upper)
    density = parameter.log_density(coordinates)
    return density.isinf() | (density < rare) & ~(_plain_log_density(parameter, coordinates) > typical)


@functools.lru_cache(maxsize=64)
def _density_limits(parameter: Parameter) -> tuple[float, float]:
    with seeded("prior conflict"):
        draws = parameter.sample(_PRIOR_DRAWS)
    rare = parameter.log_density(draws).kthvalue(int(_RARE_DENSITY * _PRIOR_DRAWS)).values - _MARGIN
    return float(rare), float(_plain_log_density(parameter, draws).nanmedian())


def _plain_log_density(parameter: Parameter, coordinates: Tensor) -> Tensor:
    with unvalidated():
        return log_prob(parameter.prior, parameter.value(coordinates)).reshape(*coordinates.shape[:-1], -1).sum(-1)


@contextlib.contextmanager
def _beyond_the_prior() -> Iterator[None]:
    """The user's model need not be defined there, and a failure only ends the diagnostic."""
    with contextlib.suppress(StopwiseError), warnings.catch_warnings():
        warnings.simplefilter("ignore", StopwiseWarning)
        warnings.simplefilter("ignore", RuntimeWarning)
        yield


def _unbounded_values(model: Model, coordinates: Tensor) -> dict[str, Tensor]:
    return {each.name: each.unbounded_value(part).to(model.dtype) for each, part in model.parameters.split(coordinates)}


def _robust_fit(model: Model, history: History, start: Tensor) -> Tensor:
    """Coordinates [D] that fit most of the rows, by a random search.

    Each step away from the prior has a small penalty, so that a parameter stays put unless the rows need it to move.
    """
    random, best = generator("robust fit"), start.double()
    peaks = best.new_full((history.stage, 1), -1e300)
    for _ in range(_ROUNDS):
        lengths = _LONGEST * (_SHORTEST / _LONGEST) ** torch.rand(_STEPS, 1, generator=random)
        changed = (torch.rand(_STEPS, len(best), generator=random) < 0.5) | (torch.arange(_STEPS)[:, None] % 2 == 0)
        points = torch.cat([best[None], best + lengths * changed * torch.randn(_STEPS, len(best), generator=random)])
        theta = _unbounded_values(model, points[None])
        rows = [model.log_likelihood(theta, history, stage).expand(1, len(points)) for stage in range(history.stage)]
        fits = torch.cat(rows).double()
        fits = fits.where(fits.isfinite() & _defined(model, theta, history), -1e300)
        peaks = torch.maximum(peaks, fits.amax(1, keepdim=True))
        losses = ((peaks - fits) / _ROBUSTNESS).log1p().sum(0) + _DISTANCE_PENALTY * points.square().log1p().sum(1)
        best = points[losses.argmin()]
    return best


def _outlier_scores(model: Model, history: History, theta: Values) -> list[float]:
    """How far each row's log density lies below that of all but 1% of its replicates, at one set of parameters."""
    theta, scores = {name: value.expand(_REPLICATES, *value.shape) for name, value in theta.items()}, []
    for stage in range(history.stage):
        designs = history.designs[:, stage].expand(_REPLICATES, -1)
        outcomes = model.predict(theta, designs, history.physical[:, stage], stage)
        with seeded("prior conflict", stage):
            replicates = model.draw_readings(outcomes, designs, stage)
        censoring = history.censoring.get(stage)
        densities = model.log_density(
            outcomes, replicates, None if censoring is None else MISSING * (censoring != EXACT)
        )
        usual = densities.expand(_REPLICATES).quantile(TAIL_SHARE, interpolation="lower")
        if censoring is not None and (censoring > MISSING).any():
            usual = usual + math.log(TAIL_SHARE)
        scores.append(float(usual - model.log_likelihood(theta, history, stage, 0).flatten()[0]))
    return scores


def _defined(model: Model, theta: Values, history: History) -> Tensor:
    """Whether the outcomes' arguments are valid at parameters [1, M]. A negative chance can give a finite density."""
    valid, step = torch.tensor(True), math.ceil(history.stage / _CHECKED_STAGES)
    for stage in range(0, history.stage, step):
        outcomes = model.predict(theta, history.designs[:, stage, None], history.physical[:, stage, None], stage)
        for outcome in outcomes.values():
            valid = valid & _has_valid_arguments(outcome)
    return valid


def _has_valid_arguments(distribution: Distribution) -> Tensor:
    valid, rules = torch.tensor(True), {}
    with contextlib.suppress(NotImplementedError):
        rules = distribution.arg_constraints
    for name, part in vars(distribution).items():
        if isinstance(part, Distribution):
            valid = valid & _has_valid_arguments(part)
        elif name in rules and isinstance(part, Tensor) and not constraints.is_dependent(rules[name]):
            each = rules[name].check(part)
            is_batched = len(distribution.batch_shape) > 1 and each.dim() > 1
            valid = valid & (each.reshape(*each.shape[:2], -1).all(-1) if is_batched else each.all())
    return valid


@torch.no_grad()
def binding_bounds(screened: ScreenedPosterior, bayes_factor: float) -> dict[str, float]:
    """By parameter, the bound of its prior against which the posterior is piled because the rows point beyond it.

    The prior's mirror image in that bound must be favoured by this Bayes factor. Under the model, the chance that it
    ever is, because the truth merely lies near the bound, is at most 1 / `bayes_factor` (Ville's inequality).
    """
    model, history, found = screened.posteriors.model, screened.history, {}
    if len(history) > 1 or not history.stage:
        return {}
    theta = model.parameters.values(screened.posteriors.draw(_POSTERIOR_DRAWS), torch.float64)
    for parameter in model.parameters.parameters:
        if parameter.shape or parameter.discrete or parameter.period is not None:
            continue
        values, (lower, upper) = theta[parameter.name], parameter.bounds
        for bound, other in (lower, upper), (upper, lower):
            if 0 < abs(values.median() - bound) < _TOUCHING * values.std():
                with _beyond_the_prior():
                    if _mirrored_bayes_factor(model, history, theta, parameter, bound, other) > bayes_factor:
                        found[parameter.name] = bound
    return found


def _mirrored_bayes_factor(
    model: Model, history: History, draws: Values, parameter: Parameter, bound: float, other: float
) -> float:
    """By quadrature along the parameter, averaged over posterior draws [1, M] of the others."""
    reach = parameter.value(torch.stack([parameter.low, parameter.high]))
    nearest, furthest = _NEAREST * abs(draws[parameter.name].median() - bound), (reach - bound).abs().max()
    edges = torch.logspace(math.log10(nearest), math.log10(furthest), _NODES + 1, dtype=torch.float64)
    inside = bound + math.copysign(1, other - bound) * (edges[:-1] + edges[1:]) / 2
    is_scale = 0 < _SCALE_RATIO * min(bound, other) <= max(bound, other) < math.inf
    nodes = torch.cat([inside, bound**2 / inside if is_scale else 2 * bound - inside])
    with unvalidated():
        log_prior = (log_prob(parameter.prior, inside, screened=False) + edges.diff().log()).repeat(2)

    count = _OTHERS if model.parameters.size > 1 else 1
    picks = ((torch.arange(count) + 0.5) * _POSTERIOR_DRAWS / count).long().repeat_interleave(len(nodes))
    theta = {name: value[:, picks] for name, value in draws.items()} | {parameter.name: nodes.repeat(count)[None]}
    theta = {name: value.to(model.dtype) for name, value in theta.items()}
    fit = add_log_likelihoods(nodes.new_zeros(1, len(picks)), model, theta, history)
    fit = fit.where(fit.isfinite() & _defined(model, theta, history), -math.inf)
    within, beyond = (fit.view(count, -1) + log_prior).view(count, 2, -1).logsumexp(2).unbind(1)
    return float((beyond - within).exp().nanmean())
