"""What lets the critic tell designs apart when experiments earn rewards.

The value of going on is then mostly what any sensible design would earn, and the choice hangs on a tiny part of it.
So the critic's baseline is what an oracle would earn in the later stages, by the present posterior, and only the
Bayesian regret against that is learned. The baseline is a martingale, so its changes are taken out of the returns.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from stopwise.acquisition.function import Candidates
from stopwise.goals.decision import normal_loss
from stopwise.model.oracle import Oracle, best_rate
from stopwise.process.rewards import Moments
from stopwise.process.state import DecisionProblem, State

# The value scale allows for at least this share of the prior's regret: if the oracle has every design, and if not.
_LEAST_REGRET, _LEAST_REGRET_AMONG_SOME = 0.002, 0.05
_STATE_SHARE = 0.3  # of a typical reward, which the value scale gains if the state changes what can be earned
_RESOLUTION = 0.01  # the share of a typical sd below which the inputs no longer tell amounts apart
_LEAST_SPREAD = 0.01  # a typical sd is at least this share of a typical reward
_TINY = 1e-12


class Martingales(NamedTuple):
    """Posterior means whose changes have mean zero, and weights for those changes, in B states."""

    rates: Tensor  # what the oracle earns at one stage, in each of its K states, [B, K]
    regrets: Tensor  # how much less each option earns there: its J designs, and stopping, [B, K (J + 1)]
    weights: Tensor  # of the regrets' changes, in each of a few control variates, [B, n, K (J + 1)]


class RewardOutlook(NamedTuple):
    """What the rewards promise in B states, in the objective's unit."""

    baseline: Tensor  # what the oracle is expected to earn after the next experiment, [B]
    value_scale: Tensor  # the order of the regret against that, [B]
    features: Tensor  # [B, F]
    leaders: Moments  # of the two options that net most now, [B, 2]
    martingales: Martingales


class RewardBaseline(nn.Module):
    """The critic's baseline, value scale and inputs for a problem with rewards.

    Attributes:
        typical: under the prior, the regret of one stage, the sd of a reward, and the oracle's rate, [3].
    """

    typical: Tensor

    def __init__(self, decision_problem: DecisionProblem) -> None:
        super().__init__()
        self.oracle = Oracle(decision_problem.model, decision_problem.cost, decision_problem.horizon)
        rates, options = self._by_oracle(State(decision_problem, 1, seed=0))
        regret = _likely_regret(rates[..., None] - options.mean)[0].mean()
        spread = options.sd[..., :-1].mean() + _LEAST_SPREAD * options.mean.abs().mean() + _TINY
        self.register_buffer("typical", torch.stack([regret, spread, rates.mean()]))

    def _by_oracle(self, state: State) -> tuple[Tensor, Moments]:
        """In the oracle's states: its expected rates [B, K], and what each option nets, [B, K, J + 1]."""
        posterior, rates, options = state.posterior_rewards, [], []
        for nets in self.oracle.by_state(posterior.theta):
            rates.append(posterior.mean(best_rate(nets)[:, None], state.rows).float() / posterior.unit)
            options.append(torch.stack(posterior.moments(nets, state.rows)) / posterior.unit)
        return torch.cat(rates, 1), Moments(*pad(torch.stack(options, 2), (0, 1)))

    def _options_now(self, state: State) -> Moments:
        """What each option nets in the state itself, [B, J + 1]. A forbidden design is no better than stopping."""
        designs = self.oracle.designs.expand(len(state), -1, -1)
        mean, sd = state.posterior_rewards(designs, state.physical, state.stage, state.rows)
        both = torch.stack([mean + state.decision_problem.price(designs, state.physical[:, None], state.stage), sd])
        if state.constraints.exist:
            both = both.where(state.constraints.permit(designs, state.rows), 0)
        return Moments(*pad(both.nan_to_num(0, 0, 0), (0, 1)))

    def outlook(self, state: State) -> RewardOutlook:
        (prior_regret, spread, prior_rate), oracle = self.typical, self.oracle
        rates, options = self._by_oracle(state)
        is_plain = oracle.is_stationary and not state.constraints.exist
        now = Moments(options.mean[:, 0], options.sd[:, 0]) if is_plain else self._options_now(state)
        best, places = now.mean.topk(2)
        leaders = Moments(best, now.sd.gather(1, places))

        regrets = rates[..., None] - options.mean
        by_state, shares = _likely_regret(regrets)
        least = _LEAST_REGRET if oracle.has_every_design else _LEAST_REGRET_AMONG_SOME
        regret, left = by_state.mean(1) + least * prior_regret + _TINY, state.horizon - state.stage
        # A good policy learns as it goes, so its regret grows far more slowly than the number of stages.
        value_scale = math.sqrt(left) * (regret * (regret + prior_regret) / 2).sqrt()
        if not is_plain:
            value_scale = value_scale + math.sqrt(left) * _STATE_SHARE * (spread + prior_rate)

        amounts = torch.cat([regret[:, None], best[:, :1] - best[:, 1:], leaders.sd], 1)
        levels = torch.cat([rates.mean(1, keepdim=True), best], 1)
        time = torch.full_like(regret, math.log(left))[:, None]
        features = torch.cat([self._compressed(amounts), (levels / spread).asinh(), time], 1)
        # The final regret moves with the present one, by a factor that is larger where less is left to learn.
        factors = torch.stack([torch.ones_like(regret), value_scale / regret, (regret / spread).log()], 1)
        martingales = Martingales(rates, regrets.flatten(1), factors[..., None] * shares.flatten(1)[:, None])
        return RewardOutlook(rates @ oracle.stages_from(state.stage + 1), value_scale, features, leaders, martingales)

    def design_features(self, outlook: RewardOutlook, candidates: Candidates, rows: Tensor | slice) -> Tensor:
        """How each candidate's reward compares with that of the best other option, [B, C, F]."""
        spread, net, sd = self.typical[1], candidates.cost, candidates.hints[..., -1]
        best, best_sd = outlook.leaders.mean[rows], outlook.leaders.sd[rows]
        rival = (net > best.mean(1, keepdim=True)).long()
        margin, rival_sd = net - best.gather(1, rival), best_sd.gather(1, rival)
        distance = margin / (sd + _RESOLUTION * spread)
        surprise = sd * normal_loss(distance.abs()).clamp(min=0)  # what knowing this reward would add to one choice
        amounts = self._compressed(torch.stack([sd, rival_sd, surprise], -1))
        return torch.cat([amounts, torch.stack([distance, margin / spread, net / spread], -1).asinh()], -1)

    def _compressed(self, amounts: Tensor) -> Tensor:
        return (amounts / (_RESOLUTION * self.typical[1])).asinh()

    def noise(self, martingales: Martingales) -> tuple[Tensor, Tensor]:
        """From whole episodes [B, N, ...]: each reading's change to the baseline [B, N], and control variates.

        The first of those is that change again, for where stops or constraints keep it from being earned.
        """
        rates, regrets, weights = martingales
        later = torch.stack([self.oracle.stages_from(stage + 1) for stage in range(rates.shape[1])])
        change = (_steps(rates) * later).sum(-1)
        return change, torch.cat(
            [change[..., None], (weights * _steps(regrets)[:, :, None]).sum(-1)], -1
        ) / self.typical[1]


def _steps(values: Tensor) -> Tensor:
    return pad(values.diff(dim=1), (0, 0, 0, 1))


def _likely_regret(regrets: Tensor) -> tuple[Tensor, Tensor]:
    """A smooth minimum [...] of the options' regrets [..., J], and the weights that make it.

    The minimum itself is the value of perfect information, but it has a kink that the critic would have to undo.
    """
    regrets = regrets.clamp(min=_TINY)
    shares = (-2 * regrets.log()).softmax(-1)
    return (shares * regrets).sum(-1), shares
