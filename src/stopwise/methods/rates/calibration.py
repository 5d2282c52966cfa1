"""Finds the shifts of the multipliers under which recorded episodes hold the rates, and says what a sample shows."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from stopwise._utils.errors import StopwiseError
from stopwise._utils.randomness import generator
from stopwise.goals.rates import RatedDecision, truth_in_words
from stopwise.methods.rates.designer import Evidence, LagrangianCritic
from stopwise.methods.rates.episodes import Sample

CONFIDENCE = 0.99  # of a reported interval
_CRITICAL = 2.75  # Student's t at that confidence, for the fewest replicates

# Newton's method on the logarithms of the errors, and the searches for when these move in steps.
_NEWTON_STEPS = 1.0, 1.0, 0.7, 0.7, 0.5, 0.5  # the share of each step that is taken
_JACOBIAN_EVERY, _JACOBIAN_SPAN = 3, 0.3  # steps, and a share of the reach
_RIDGE, _SWEEPS = 0.02, 40
_SMALL_ERROR = 0.05  # An error below this share of its aim looks the same to Newton's method.
_ASCENT_STEPS, _FALL = 50, 0.2  # A multiplier with slack falls by this share of what it would rise.
_FAR = 1.1  # times an aim
_TRIALS, _FIRST_RADIUS, _LAST_RADIUS = 80, 0.15, 0.01  # The radii are shares of a shift's range.
_PENALTY = 10.0  # on an error that passes its aim, for each share of that aim, as a multiple of the scale
_CLOSE = 0.3  # standard errors, within which an error has met its aim

# The search for multipliers which prove that the rates are out of reach.
_PROOF_STEPS, _BISECTIONS = 80, 10
_SURE = 3.5  # standard errors
_WIDEST_RELAXATION = 12.0  # in log odds


class Errors(NamedTuple):
    """Estimates of the probabilities of R rates' errors."""

    mean: Tensor
    error: Tensor  # the standard error
    largest_weight: int  # of an episode
    episodes: int

    @classmethod
    def of(cls, terms: Tensor, sample: Sample) -> "Errors":
        """From each of the sample's episodes' weight if it erred, and otherwise 0, [B, R]."""
        means = terms.unflatten(0, (sample.replicates, -1)).double().mean(1)
        return cls(means.mean(0), (means.var(0) / len(means)).sqrt(), sample.sources, sample.episodes)

    @classmethod
    def pooled(cls, parts: Sequence["Errors"]) -> "Errors":
        episodes = sum(each.episodes for each in parts)
        mean = torch.stack([each.mean * each.episodes for each in parts]).sum(0) / episodes
        error = torch.stack([each.error * each.episodes for each in parts]).norm(dim=0) / episodes
        return cls(mean, error, parts[0].largest_weight, episodes)

    def spread(self, times: float = 1.0) -> Tensor:
        """The standard error on `times` as many episodes. As in Wilson's interval, it allows for unseen errors."""
        unseen = _CRITICAL * self.largest_weight / (times * self.episodes)
        return (self.error.square() / times + unseen**2).sqrt()

    def interval(self) -> tuple[Tensor, Tensor]:
        half_width = _CRITICAL * self.spread()
        return (self.mean - half_width).clamp(0, 1), (self.mean + half_width).clamp(0, 1)


class Calibration:
    """The errors of one sample, as a function of further shifts [R] of the designer's log multipliers."""

    def __init__(self, designer: LagrangianCritic, sample: Sample) -> None:
        self.objective, self.sample, self.scale = designer.objective, sample, float(designer.scale)
        self.log_multipliers = designer.log_multipliers + designer.shifts

    def stops(self, shifts: Tensor) -> Tensor:
        """The row of `sample.stops` at which each episode stops, [B]."""
        stops = self.sample.stops
        rows = (stops.gain + stops.slopes @ shifts <= 0).nonzero()[:, 0]
        return rows.new_zeros(self.sample.episodes).scatter_reduce(
            0, stops.episode[rows], rows, "amin", include_self=False
        )

    def terms(self, shifts: Tensor) -> Tensor:
        """Each episode's weight where it errs, [B, R]."""
        rows, stops = self.stops(shifts), self.sample.stops
        multipliers = (self.log_multipliers + shifts).double().exp()
        return _terms(self.objective, stops.evidence.rows(rows), stops.weights[rows], multipliers)

    def errors(self, shifts: Tensor) -> Errors:
        return Errors.of(self.terms(shifts), self.sample)

    def next_shifts(self, shifts: Tensor, aims: Tensor) -> Tensor:
        """The shifts to go on from. If they leave an error far over its aim, the other multipliers hardly fall.

        Otherwise a policy that stops too soon could trade one error for another for ever, and never run longer.
        """
        errors = self.errors(shifts)
        is_far = (errors.mean - _CRITICAL * errors.spread() > _FAR * aims).any()
        return shifts.where(shifts > 0, _FALL * shifts) if is_far else shifts

    def solve(self, aims: Tensor, low: Tensor, high: Tensor, ridge: float = _RIDGE) -> Tensor:
        """Shifts from `low` to `high` at which each error meets its aim, or its shift is at a bound.

        This is a projected Newton's method. The ridge turns it into dual ascent where the errors do not respond. A
        larger one stands for a response that the sample does not show, and so shortens the shifts.
        """

        def excess(shifts: Tensor) -> Tensor:
            return _excess(self.terms(shifts).mean(0), aims)

        def derivatives(shifts: Tensor) -> Tensor:
            columns = []
            for step in torch.diag(_JACOBIAN_SPAN * (high - low) / 2):
                above, below = torch.minimum(shifts + step, high), torch.maximum(shifts - step, low)
                columns.append((excess(above) - excess(below)) / (above - below).sum())
            return torch.stack(columns, 1)

        shifts, identity = torch.zeros_like(low), torch.eye(len(low))
        for turn, share in enumerate(_NEWTON_STEPS):
            if turn % _JACOBIAN_EVERY == 0:
                response = ridge * identity - derivatives(shifts)
            shifts = _bounded_step(response, share * (excess(shifts) - (ridge - _RIDGE) * shifts), shifts, low, high)
        return shifts

    def within(self, aims: Tensor, low: Tensor, high: Tensor) -> Tensor:
        """Shifts from `low` to `high` that hold the aims and waste least.

        With discrete readings the errors move in steps, so that Newton's method may end on either side of one, and
        pass some aim on both. Dual ascent that rises far faster than it falls then finds where all hold, and a random
        search takes up what slack it can.
        """
        shifts, random = self.solve(aims, low, high), generator("calibration")
        tolerance, prices = _CLOSE * self.errors(shifts).spread(), self.log_multipliers.exp() / self.scale
        least, best = math.inf, shifts

        def tried(shifts: Tensor) -> Tensor:
            """The errors. What a policy gives up, against one that meets every aim, is the price of its slack."""
            nonlocal least, best
            errors = self.terms(shifts).mean(0)
            unused, passed = (aims - errors - tolerance).clamp(min=0), (errors - aims - tolerance).clamp(min=0)
            if (waste := float((prices * unused + _PENALTY * passed / aims).sum())) <= least:
                least, best = waste, shifts
            return errors

        enough = float(prices @ tolerance.float())
        for _ in range(_ASCENT_STEPS):
            excess = _excess(tried(shifts), aims)
            if least <= enough:
                return best
            shifts = (shifts + excess.where(excess > 0, _FALL * excess)).clamp(low, high)
        for radius in torch.logspace(math.log10(_FIRST_RADIUS), math.log10(_LAST_RADIUS), _TRIALS):
            # Half of each step moves all the multipliers together, which trades the errors against the cost.
            step = torch.randn(len(best), generator=random) + torch.randn(1, generator=random)
            tried((best + radius * (high - low) * step).clamp(low, high))
        return best


def _excess(errors: Tensor, aims: Tensor) -> Tensor:
    """About the logarithms of the errors over their aims, [R]."""
    return ((errors / aims + _SMALL_ERROR) / (1 + _SMALL_ERROR)).log().float()


def _terms(objective: RatedDecision, evidence: Evidence, weights: Tensor, multipliers: Tensor) -> Tensor:
    actions = objective.final_actions(evidence.shortfalls, evidence.log_ratios, multipliers)
    return weights[:, objective.truth_of] * objective.errors.T.float()[actions]


def _bounded_step(response: Tensor, excess: Tensor, shifts: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """The shifts that remove the excess [R] if it falls by `response` [R, R] times their change, within the bounds.

    Projected Gauss-Seidel iteration finds them, so a shift that stays at a bound leaves its own excess alone.
    """
    matrix, moved = response.tolist(), [0.0] * len(shifts)
    rows = list(enumerate(zip(matrix, excess.tolist(), (low - shifts).tolist(), (high - shifts).tolist(), strict=True)))
    for _ in range(_SWEEPS):
        for place, (row, wanted, least, most) in rows:
            left = wanted - sum(slope * change for slope, change in zip(row, moved, strict=True))
            moved[place] = min(max(moved[place] + left / max(row[place], _RIDGE), least), most)
    return shifts + torch.tensor(moved)


def nearest_errors(objective: RatedDecision, sample: Sample, tolerance: float = 1.0) -> Tensor | None:
    """The errors [R] nearest to the limits that any rule has at the ends of these episodes.

    It is None unless the episodes prove that every rule passes some limit by more than the factor `tolerance`.
    """
    stops = sample.stops
    last = stops.episode.new_zeros(sample.episodes).scatter_reduce(
        0, stops.episode, torch.arange(len(stops.gain)), "amax"
    )
    evidence, weights = stops.evidence.rows(last), stops.weights[last]
    evidence = evidence._replace(shortfalls=torch.zeros_like(evidence.shortfalls))

    def least_excess(allowed: Tensor) -> Errors:
        """By duality, the least factor by which some error passes its limit is the largest of these weighted means."""
        log_shares, best = torch.zeros_like(allowed), None
        for step in range(_PROOF_STEPS):
            shares = log_shares.softmax(0)
            ratios = _terms(objective, evidence, weights, shares / allowed) / allowed
            found = Errors.of(ratios @ shares[:, None], sample)
            best = found if best is None or found.mean > best.mean else best
            log_shares = log_shares + (ratios.mean(0) + _SMALL_ERROR).log() / math.sqrt(1 + step)
        assert best is not None
        return best

    found = least_excess(objective.allowed)
    if found.mean - _SURE * found.error <= tolerance:
        return None
    # The rates like the first upper limit are kept, as a type I error rate would be, and the others give way.
    first = next((rate for rate in objective.rates if rate.at_most), objective.rates[0])
    gives_way = torch.tensor(
        [(r.action, r.at_most is None) != (first.action, first.at_most is None) for r in objective.rates]
    )
    low, high = 0.0, _WIDEST_RELAXATION
    for _ in range(_BISECTIONS):
        relaxed = (objective.allowed.logit() + (low + high) / 2 * gives_way).sigmoid()
        low, high = ((low + high) / 2, high) if least_excess(relaxed).mean > 1 else (low, (low + high) / 2)
    return relaxed


def out_of_reach(objective: RatedDecision, errors: Tensor, opening: str) -> StopwiseError:
    """The refusal of rates, which says what the probabilities [R] of their errors can be brought to."""
    reached = [
        f"{rate.action} {100 * rate.probability(float(error)):.3g}% {truth_in_words(rate.truth)}"
        for rate, error in zip(objective.rates, errors, strict=True)
    ]
    return StopwiseError(f"{opening} is about: {'; '.join(reached)}. Raise the horizon, or loosen a rate.")
