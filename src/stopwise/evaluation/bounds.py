"""Contrastive bounds on the expected information gain, which hold however poor the approximate posteriors are.

They are sequential prior contrastive estimation (sPCE), sequential nested Monte Carlo (sNMC) and sequential adaptive
contrastive estimation (sACE), from Foster et al. (2021), "Deep Adaptive Design".

With θ₀ the true parameter and θ₁ … θ_L fresh draws from the prior,
    sPCE = E ln[ p(h | θ₀) / mean over 0 … L of p(h | θ_l) ]  ≤  information  ≤  sNMC,
where sNMC takes the mean over 1 … L. sPCE cannot exceed ln(L + 1). With θ₁ … θ_L drawn from any q(θ | h) instead,
    sACE = E ln[ p(h | θ₀) / mean over 0 … L of p(h | θ_l) p(θ_l) / q(θ_l | h) ]  ≤  information,
which has no such ceiling, and is tight where q is near the posterior. All three hold at a stopping time too, since
stopping depends on the history alone.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, cast

import torch
from torch import Tensor
from torch.distributions import Categorical, MixtureSameFamily, MultivariateNormal

from stopwise._utils.randomness import derive_seed, seeded
from stopwise.beliefs.base import blocks, weights_of
from stopwise.model.history import History
from stopwise.model.model import Model, add_log_likelihoods
from stopwise.process.episodes import Episodes, replay
from stopwise.process.state import DecisionProblem

_SAMPLES_AT_ONCE = 2**12
_EPISODES_AT_ONCE = 2**6
# Log likelihood ratios are clamped to this range, in which their exponentials are finite and not denormal.
_LOG_RATIO_RANGE = -40.0, 70.0
_SATURATION = 0.1  # nats. sPCE counts as saturated when it is this far under the information

# The proposal of sACE is the prior mixed with Gaussians, which are fitted to posterior draws and then widened.
_MOST_ADAPTIVE_SAMPLES = 2**13
_FITTED_DRAWS, _COMPONENTS, _EM_STEPS = 512, 6, 12
_WIDENINGS = 1.2, 3.0, 10.0  # multiples of each fitted Gaussian's sds
_SHARES = 0.5, 0.3, 0.15  # of the samples, for each of those. The prior gives the rest.
_RIDGE = 1e-3  # the share of each variance of a component that is added to it
_LEAST_VARIANCE = 1e-14


def may_be_saturated(result: Mapping[str, Any]) -> bool:
    """Whether sPCE and sNMC leave room for a better bound. If not, sACE is not worth its time."""
    return bool(result["snmc"] - result["spce"] > _SATURATION)


def lower_bound_key(result: Mapping[str, Any]) -> str:
    """The key of a result's lower bound to quote: sPCE, which most papers give, unless its ceiling holds it down."""
    if "sace" not in result:
        return "spce"
    return "sace" if result["sace"] - result["spce"] > _SATURATION else "spce"


@torch.no_grad()
def contrastive_bounds(
    model: Model, episodes: Episodes, samples: int, stream: str, on_block: Callable[[int], object] = lambda count: None
) -> tuple[Tensor, Tensor]:
    """Each episode's sPCE and sNMC terms after 0 to N experiments, [B, N + 1] each, in constant memory.

    Each block of episodes draws its own contrastive samples. Likelihood ratios are floored at e⁻⁴⁰, so an sNMC
    term of 40 means that no sample came near the truth.
    """
    history, totals = episodes.history, []
    for rows in blocks(len(history), 1, _EPISODES_AT_ONCE):
        block, truth = history.rows(rows), model.values(episodes.truth[rows, None])
        true_log_likelihood = [model.log_likelihood(truth, block, stage) for stage in range(block.stage)]
        total = episodes.truth.new_zeros(len(block), block.stage, dtype=torch.float64)
        for chunk in blocks(samples, 1, _SAMPLES_AT_ONCE):
            with seeded(stream, "contrast", rows.start, chunk.start):
                theta = model.values(model.truths(chunk.stop - chunk.start)[None].to(episodes.truth))
            log_ratio = episodes.truth.new_zeros(len(block), chunk.stop - chunk.start)
            for stage in range(block.stage):
                log_ratio.add_(model.log_likelihood(theta, block, stage)).sub_(true_log_likelihood[stage])
                total[:, stage] += weights_of(log_ratio.clamp(*_LOG_RATIO_RANGE)).sum(1)
        totals.append(total)
        on_block(len(block))
    total = torch.cat(totals)
    bounds = math.log(samples + 1) - total.log1p(), math.log(samples) - total.log()
    lower, upper = (torch.nn.functional.pad(bound, (1, 0)) for bound in bounds)
    return lower, upper


@torch.no_grad()
def adaptive_bound(
    decision_problem: DecisionProblem, episodes: Episodes, stage: Tensor, samples: int, stream: str
) -> Tensor:
    """Each episode's sACE term at its stopping stage [B]. The proposal is fitted to the history, never to the truth.

    The prior must be a product of the parameters' own, since only that has a known normalising constant.
    """
    model, terms = decision_problem.model, torch.zeros(len(stage), dtype=torch.float64)
    samples = min(samples, _MOST_ADAPTIVE_SAMPLES)
    for rows, state in replay(decision_problem, episodes.history, stage, derive_seed(stream, "proposal")):
        if not (state.stage and len(here := (stage[rows] == state.stage).nonzero()[:, 0])):
            continue
        for some in here.split(max(1, _EPISODES_AT_ONCE * _SAMPLES_AT_ONCE // (_COMPONENTS * samples))):
            with seeded(stream, "adaptive", int(rows[some[0]])):
                proposal = _widened(_gaussian_mixture(state.posteriors.draw(_FITTED_DRAWS, some).double()))
                truth = episodes.truth[rows[some]]
                terms[rows[some]] = _adaptive_terms(model, state.history.rows(some), truth, proposal, samples)
    return terms


def _adaptive_terms(model: Model, history: History, truth: Tensor, fitted: MixtureSameFamily, samples: int) -> Tensor:
    prior_share, shape = 1 - sum(_SHARES), (len(truth), samples)
    from_prior = model.parameters.sample(math.prod(shape)).view(*shape, -1).double()
    draws = from_prior.where(torch.rand(*shape, 1) < prior_share, _draws_of(fitted, samples))
    points = torch.cat([truth[:, None], draws.to(truth)], 1)

    log_prior = model.parameters.log_density(points.double())
    log_fitted = fitted.log_prob(points.double().transpose(0, 1)).T
    log_proposal = torch.logaddexp(math.log(prior_share) + log_prior, math.log1p(-prior_share) + log_fitted)
    # A point outside the prior has no weight, and the model need not be defined there.
    theta = model.values(points.where(log_prior.isfinite()[..., None], truth[:, None]))
    log_likelihood = add_log_likelihoods(torch.zeros_like(log_prior), model, theta, history)
    log_weights = (log_likelihood + log_prior - log_proposal).nan_to_num(-math.inf, -math.inf, -math.inf)
    return log_likelihood[:, 0] - log_weights.logsumexp(1) + math.log(samples + 1)


def _components(mixture: MixtureSameFamily) -> MultivariateNormal:
    return cast(MultivariateNormal, mixture.component_distribution)


def _draws_of(mixture: MixtureSameFamily, count: int) -> Tensor:
    """[B, count, D]. The mixture's own `sample` would draw from every component for each of them."""
    normal, picks = _components(mixture), mixture.mixture_distribution.sample((count,)).T
    rows = torch.arange(len(picks))[:, None]
    noise = torch.randn(*picks.shape, normal.loc.shape[-1], 1, dtype=normal.loc.dtype)
    return normal.loc[rows, picks] + (normal.scale_tril[rows, picks] @ noise)[..., 0]


def _gaussian_mixture(draws: Tensor) -> MixtureSameFamily:
    """Mixtures fitted to draws [B, M, D] by expectation maximisation, starting from farthest-point clusters."""
    distances = (draws - draws[:, :1]).norm(dim=-1, keepdim=True)
    for _ in range(_COMPONENTS - 1):
        farthest = draws.take_along_dim(distances.amin(2).argmax(1)[:, None, None], 1)
        distances = torch.cat([distances, (draws - farthest).norm(dim=-1, keepdim=True)], 2)
    members = torch.nn.functional.one_hot(distances.argmin(2), _COMPONENTS).to(draws).mT  # [B, components, M]
    for _ in range(_EM_STEPS):
        # Every draw belongs a little to each component, so that none is empty or singular.
        weights = members + 1 / draws.shape[1] ** 2
        shares, weights = weights.sum(2), weights / weights.sum(2, keepdim=True)
        means = weights @ draws
        deviations = draws[:, None] - means[:, :, None]
        covariance = (weights[..., None] * deviations).mT @ deviations
        ridge = _RIDGE * covariance.diagonal(dim1=2, dim2=3) + _LEAST_VARIANCE
        normal = MultivariateNormal(means, covariance + torch.diag_embed(ridge), validate_args=False)
        members = (normal.log_prob(draws.transpose(0, 1)[:, :, None]) + shares.log()).softmax(2).permute(1, 2, 0)
    return MixtureSameFamily(Categorical(shares), normal, validate_args=False)


def _widened(mixture: MixtureSameFamily) -> MixtureSameFamily:
    """Each Gaussian at several widths, so that the tails are covered."""
    normal, shares = _components(mixture), mixture.mixture_distribution.probs
    factors = torch.cat([each * normal.scale_tril for each in _WIDENINGS], 1)
    wide = MultivariateNormal(normal.loc.repeat(1, len(_WIDENINGS), 1), scale_tril=factors, validate_args=False)
    return MixtureSameFamily(Categorical(torch.cat([each * shares for each in _SHARES], 1)), wide, validate_args=False)
