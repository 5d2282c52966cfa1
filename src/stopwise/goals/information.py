"""The expected information gain of one more experiment, from evenly spread draws of the posterior.

No random number enters, so the estimate is a function of the posterior and the design, and smooth in both.
"""

import math
from collections.abc import Mapping

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from stopwise.beliefs.base import blocks, weights_of
from stopwise.beliefs.nuisance import conditional_gaussian
from stopwise.model.densities import HALF_LOG_TWO_PI, IMPOSSIBLE, compact, sample
from stopwise.model.model import Model
from stopwise.model.quantiles import few_values, quantile
from stopwise.randomness import even_points, seeded

_GROUPS = 3  # values of the parameters of interest at which the nuisance's share of the gain is estimated


def with_nuisance_groups(model: Model, draws: Tensor, covariance: Tensor) -> Tensor:
    """Draws [B, M, D] as groups [B, G, M, D]: themselves, then draws of the nuisance given some fixed φ.

    The conditional draws are the same ones, shifted along the posterior's regression of the nuisance on φ.
    """
    if not model.parameters.has_nuisance:
        return draws[:, None]
    wanted, count = model.parameters.interest_size, draws.shape[1]
    slope, _ = conditional_gaussian(covariance, wanted)
    fixed = draws[:, count // (2 * _GROUPS) :: -(-count // _GROUPS), None, :wanted]
    nuisance = draws[:, None, :, wanted:] + (fixed - draws[:, None, :, :wanted]) @ slope.mT[:, None]
    return torch.cat([draws[:, None], torch.cat([fixed.expand(-1, -1, count, -1), nuisance], -1)], 1)


def one_step_gain(model: Model, groups: Tensor, designs: Tensor, physical: Tensor, stage: int, nodes: int) -> Tensor:
    """I(y; φ) = I(y; θ) - I(y; nuisance | φ) in nats, [B, C].

    `groups` [B, G, M, D] come from `with_nuisance_groups`; designs are [B, C, d] and physical states [B, s].
    `nodes` is the number of outcomes that stand for the predictive distribution.
    """
    count, candidates = designs.shape[:2]
    gains = groups.new_empty(count, candidates, groups.shape[1])
    for group, draws in enumerate(groups.unbind(1)):
        theta = model.values(draws[:, None, None].contiguous())
        for rows in blocks(count, candidates * draws.shape[1] * nodes, 2**19):
            arguments = designs[rows, :, None, None], physical[rows, None, None, None]
            gains[rows, :, group] = _gain(
                model, {name: value[rows] for name, value in theta.items()}, *arguments, stage, nodes
            )
    gain = gains[..., 0] - gains[..., 1:].mean(-1) if groups.shape[1] > 1 else gains[..., 0]
    return gain.clamp_(min=1e-6)  # an experiment never loses information on average


def _gain(
    model: Model, theta: Mapping[str, Tensor], designs: Tensor, physical: Tensor, stage: int, nodes: int
) -> Tensor:
    """I(y; θ) [B, C], for theta [B, 1, 1, M] and designs [B, C, 1, 1, d]."""
    outcomes = model.predict(theta, designs, physical, stage)
    shape = torch.Size([*designs.shape[:3], next(iter(theta.values())).shape[3]])
    if len(outcomes) == 1:
        (outcome,) = outcomes.values()
        if type(outcome) is Normal:
            return _gaussian_gain(outcome.loc.expand(shape), compact(outcome.scale.expand(shape)), nodes)
        if (values := few_values(outcome)) is not None:
            log_chance = model.log_density(outcomes, values.to(designs)[:, None, None]).clamp(min=-60)
            chance = weights_of(log_chance)
            average = chance.mean(-1)
            return ((chance * log_chance).mean(-1) - average * average.log()).sum(-1)
    stride = max(1, shape[3] // nodes)
    some = {name: value[:, :, :, stride // 2 :: stride].transpose(2, 3) for name, value in theta.items()}
    observations = _outcomes_for(model, some, designs, physical, stage)
    log_weights = model.log_density(outcomes, observations).expand(*observations.shape[:3], shape[3])
    log_weights = log_weights.float().nan_to_num(IMPOSSIBLE, 0, IMPOSSIBLE).log_softmax(-1).clamp_(min=-60)
    return (weights_of(log_weights) * log_weights).sum(-1).mean(-1) + math.log(shape[3])


def _gaussian_gain(mean: Tensor, sd: Tensor, nodes: int) -> Tensor:
    """H(y) - H(y | θ) for means [B, C, 1, M], with the mixture's entropy H(y) by the midpoint rule.

    Components narrower than the nodes' spacing are widened to it, which makes the mixture a kernel density estimate.
    """
    low = (mean - 4 * sd).amin(-1, keepdim=True)
    spacing = ((mean + 4 * sd).amax(-1, keepdim=True) - low) / nodes
    position, width = ((mean - low) / spacing).float(), (sd / spacing).float()
    sharpness = (2 * math.log(2)) ** -0.5 / width.clamp(min=0.5)
    midpoints = torch.arange(0.5, nodes, device=mean.device)[:, None]
    distance = (midpoints - position).mul_(sharpness)
    mass = torch.addcmul(sharpness.log2(), distance, distance, value=-1, out=distance).clamp_(min=-40).exp2_().sum(-1)
    mass /= mass.sum(-1, keepdim=True)
    return -(mass * mass.log()).sum(-1) - width.log().mean((-2, -1)) - (0.5 + HALF_LOG_TWO_PI)


def _outcomes_for(model: Model, theta: Mapping[str, Tensor], designs: Tensor, physical: Tensor, stage: int) -> Tensor:
    """A typical spread of readings, one for each parameter in theta [B, 1, K, 1], [B, C, K, 1, n]."""
    outcomes = model.predict(theta, designs, physical, stage)
    shape = torch.Size([*designs.shape[:2], next(iter(theta.values())).shape[2], 1])
    levels = even_points(shape[2], len(model.outcome_names) + 1)[:, None, 1:].to(designs).expand(*shape, -1)
    parts = levels.split([len(columns) for columns in model.outcome_columns.values()], -1)
    try:
        draws = [
            quantile(each, part.reshape(shape + each.event_shape))
            for each, part in zip(outcomes.values(), parts, strict=True)
        ]
    except NotImplementedError:  # sampling is all there is: use the same random numbers for every episode
        rows = [
            _sampled(
                model.predict(
                    {name: value[row, None] for name, value in theta.items()},
                    designs[row, None],
                    physical[row, None],
                    stage,
                ),
                shape,
                designs.device,
            )
            for row in range(len(designs))
        ]
        draws = [torch.cat(each) for each in zip(*rows, strict=True)]
    return torch.cat([draw.reshape(*shape, -1).to(designs) for draw in draws], -1)


def _sampled(outcomes: Mapping[str, Distribution], shape: torch.Size, device: torch.device) -> list[Tensor]:
    one = torch.Size([1, *shape[1:]])
    with seeded("lookahead", device=device):
        return [sample(each, one) for each in outcomes.values()]
