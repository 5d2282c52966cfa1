"""What going on is worth where no single experiment pays: the campaign is simulated to its end, many times over."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from stopwise.goals.base import STOP
from stopwise.policies.designers import Proposal
from stopwise.randomness import seeded
from stopwise.situation import Situation

_FUTURES = 128, 512  # at first, and where those leave the sign open
_CLEARLY = 2.0  # standard errors
_FURTHEST = 400  # experiments ahead. Beyond them, the policy's own guess stands for the rest
_MOST_SPENT = 2.0  # times what is at stake, after which a future is given up
_THRESHOLDS = 0.0, 0.1, 0.2, 0.35, 0.5, 0.7  # of the policy's own guess, as shares of the stake, at which to give up


def value_of_going_on(situation: Situation, designs: Tensor, propose: Callable[[Situation], Proposal]) -> Tensor:
    """Of running the designs [B, d] and then those of `propose`, over stopping now, [B]."""
    values = []
    for row in situation.rows:
        for count in _FUTURES:
            earned = _best_rule(*_simulated(situation.take(row.repeat(count)), designs[row], propose))
            if earned.mean().abs() > _CLEARLY * earned.std() / math.sqrt(count):
                break
        values.append(earned.mean())
    return torch.stack(values)


def _simulated(futures: Situation, design: Tensor, propose: Callable[[Situation], Proposal]) -> tuple[Tensor, Tensor]:
    """After each experiment, [F, T]: what stopping earns, and the policy's guess at going on as a share of the stake.

    The true parameters are drawn from the present posterior. A future that has ended keeps its last values.
    """
    setting, model, count = futures.setting, futures.setting.model, len(futures)
    truths, start, stake = (
        futures.posteriors.draw(count, futures.rows[:1])[0],
        futures.reward[0],
        futures.standing.headroom[0],
    )
    going, designs, latest = futures.rows, design.expand(count, -1), torch.zeros_like(futures.spent)
    earned: list[Tensor] = []
    guesses: list[Tensor] = []
    while len(going) and len(earned) < _FURTHEST:
        with seeded("rollout", futures.stage):
            readings = model.observe(model.values(truths[going]), designs, futures.physical, futures.stage)
            futures.advance(model.extend(futures.history, designs, readings))
            futures.give(model.conditions.draw(len(futures)))
        latest = latest.index_put((going,), futures.reward - start)
        guess = torch.full_like(latest, -math.inf)
        on = futures.rows[:0]
        if futures.stage < setting.horizon:
            on = ((futures.duty > STOP) & (latest[going] > -_MOST_SPENT * stake)).nonzero()[:, 0]
        if len(going := going[on]):
            futures = futures.take(on)
            proposal = propose(futures)
            designs, guess[going] = futures.rules.obeyed(proposal.design), proposal.gain
        earned.append(latest)
        guesses.append(guess)
    earned[-1] = earned[-1] + guesses[-1].clamp(min=0)
    return torch.stack(earned, 1), torch.stack(guesses, 1) / stake


def _best_rule(earned: Tensor, guesses: Tensor) -> Tensor:
    """What each future earns [F] under the best simple rule for giving up: at a threshold, or at a fixed stage."""
    stages, options = torch.arange(earned.shape[1], device=earned.device), []
    for threshold in -math.inf, *_THRESHOLDS:
        end = (guesses > threshold).long().cumprod(1).sum(1, keepdim=True)
        by_limit = earned.gather(1, torch.minimum(stages, end))
        options.append(by_limit[:, by_limit.mean(0).argmax()])
    return max(options, key=lambda each: float(each.mean()))
