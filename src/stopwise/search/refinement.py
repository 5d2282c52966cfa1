"""One design's gain, on ever more importance samples and nodes, until two estimates agree."""

import torch
from torch import Tensor

from stopwise.acquisition.accuracy import LEAST_GAIN
from stopwise.search.assessor import Assessor
from stopwise.search.candidates import Candidates
from stopwise.search.effort import CAREFUL, REFINEMENTS
from stopwise.search.search import search
from stopwise.situation import Setting, Situation

_CLEARLY = 3.0  # errors from zero, at which the sign of a net gain is clear
_USUAL_ERROR = 0.1  # of a gain that has not been refined, with the belief's own
_USUAL_ERROR_OF_PARTICLES = 0.27  # in a decision, whose gain rests on their tails
_NEARLY_SETTLED = 1e-3  # a decision's gain, below which it comes from parameters too rare for the belief's draws
_CLOSE_ENOUGH = 0.025  # share of the gain, within which two estimates agree
_MATERIAL = 0.05  # share of the gain, from which an error that leaves the sign open is worth telling of
_UNCERTAIN = 0.1  # and that from which it is worth telling of anyway
_LEAST_ERROR = 1e-11  # in the objective's unit
_COST_TOLERANCE = 1e-3  # share of the cost, below which no error matters


def _may_have_wrong_sign(found: Candidates, usual_error: float = _USUAL_ERROR) -> Tensor:
    return found.net.abs() <= _CLEARLY * torch.maximum(found.error, usual_error * found.gain) + LEAST_GAIN


def is_close_call(found: Candidates, setting: Setting) -> Tensor:
    """Whether a search on the belief's own draws may have chosen wrongly between going on and stopping, or a design."""
    if not setting.objective.has_plateaus:
        return _may_have_wrong_sign(found)
    usual_error = _USUAL_ERROR if setting.belief.noise_free else _USUAL_ERROR_OF_PARTICLES
    return _may_have_wrong_sign(found, usual_error) | (found.gain < _NEARLY_SETTLED)


def is_uncertain(found: Candidates, stop: Tensor | None) -> Tensor:
    """Whether a refined estimate is too rough to rely on, or at odds with the decision to `stop`.

    A near tie is neither, since little hangs on it.
    """
    net, gain, error = found.net, found.gain, found.error
    is_rough = error > _negligible(found) + gain * torch.where(net.abs() <= _CLEARLY * error, _MATERIAL, _UNCERTAIN)
    return (
        is_rough if stop is None else is_rough | (((net <= 0) != stop) & (net.abs() > _LEAST_ERROR + _MATERIAL * gain))
    )


def _negligible(found: Candidates) -> Tensor:
    """The error that does not matter. A free experiment is run whatever its gain."""
    return (_LEAST_ERROR - _COST_TOLERANCE * found.cost).where(found.cost < 0, LEAST_GAIN)


def careful_search(situation: Situation, rows: Tensor) -> Candidates:
    """The best experiment in each of the episodes, [R, 1], refined until it is clear whether it pays."""
    best = search(situation, CAREFUL, rows).best()
    close = _may_have_wrong_sign(best)[:, 0]
    if close.any():
        finer = refined(situation, rows[close], best.design[close, 0], sign_only=True)
        best = Candidates(*(whole.index_put((close,), part) for whole, part in zip(best, finer, strict=True)))
    return best


def refined(situation: Situation, rows: Tensor, designs: Tensor, sign_only: bool = False) -> Candidates:
    """Designs [R, d] as candidates [R, 1]. The error is the last change, or the estimator's own if that is larger."""
    if situation.is_shared and len(rows) > 1 and (designs == designs[0]).all():
        return refined(situation, rows[:1], designs[:1], sign_only).rows(torch.zeros_like(rows))
    coarsest, *finer = REFINEMENTS
    found = Assessor(situation, rows, coarsest)(designs[:, None])
    for lane in range(len(rows)):  # one at a time, since the finest tables are large
        for accuracy in finer:
            latest = Assessor(situation, rows[lane, None], accuracy)(designs[lane, None, None])
            error = torch.maximum((latest.gain - found.gain[lane]).abs(), latest.error)
            for whole, part in zip(found, latest._replace(error=error), strict=True):
                whole[lane] = part[0]
            is_clear = sign_only and latest.net.abs() > _CLEARLY * error
            if is_clear or error <= _CLOSE_ENOUGH * latest.gain + _negligible(latest):
                break
    return found
