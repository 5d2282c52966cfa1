"""Inspecting a lot for a buyer who judges it by their own prior (Iqbal and Rainforth, arXiv:2610.22032, B.2)."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Bernoulli, Binomial, Normal

from stopwise.model.problem import PhysicalState, Problem, Values
from stopwise.model.spaces import Choice

ZONES, ITEMS = 16, 8  # The zones lie on a ring, and an inspection looks at this many items in one.
BASE_RATE, SPREAD = 0.02, 4.5  # The defect rate falls from its peak as exp(-distance² / SPREAD).
GOOD, BAD = (0.08, 0.02, 0.02, 0.12), (0.16, 0.025, 0.12, 1.0)  # The peak rate's normal prior: mean, sd and cuts.

# The buyer is less hopeful than the seller, and mostly suspects every fourth zone.
BUYER_GOOD, BUYER_SUSPICION, SUSPECTS = 0.4, 0.9, [0, 4, 8, 12]
BUYER_ACCEPTS_FROM = 0.8

_RATE_NODES, _RATE_REACH = 8, 5.0  # The buyer's Gauss-Legendre rule for each kind of lot, out to this many sds.
_LAST_LEVEL, _LEAST_CHANCE = 1e-7, 1e-30


class LotInspection(Problem):
    """An experiment counts the defects in one zone. The seller loses 1 if the buyer's verdict on the lot is wrong.

    The parameter `severity` is the normal score of the peak defect rate among lots of the same kind.
    """

    prior = {"good": Bernoulli(0.6), "weak_zone": Choice(range(ZONES)), "severity": Normal(0.0, 1.0)}
    designs = {"zone": Choice(range(ZONES))}
    initial_state = {"log_odds": math.log(BUYER_GOOD / (1 - BUYER_GOOD)), "latest_zone": 0.0} | {
        f"{kind}_{zone}": 0.0 for kind in ("defective", "sound") for zone in range(ZONES)
    }
    grid_nodes = 2, ZONES, 16
    default_horizon = 30

    def __init__(self) -> None:
        self._buyers_logs = _buyers_model()

    def quantities(self, theta: Values) -> Values:
        good, bad = (_truncated_normal(theta["severity"], *kind) for kind in (GOOD, BAD))
        return {"peak_rate": torch.where(theta["good"] == 1, good, bad)}

    def likelihood(self, theta: Values, design: Values, state: PhysicalState) -> dict[str, Binomial]:
        rate = _defect_rate(self.quantities(theta)["peak_rate"], theta["weak_zone"], design["zone"])
        return {"defects": Binomial(ITEMS, rate)}

    def advance(self, state: PhysicalState, design: Values) -> Values:
        return {"latest_zone": design["zone"]}

    def remember(self, state: PhysicalState, outcome: Values) -> Values:
        """The counts in each zone, and the buyer's log odds on a good lot."""
        defects, counts = outcome["defects"], dict[str, torch.Tensor]()
        is_here = [state["latest_zone"] == zone for zone in range(ZONES)]
        for kind, found in ("defective", defects), ("sound", ITEMS - defects):
            counts |= {f"{kind}_{zone}": state[f"{kind}_{zone}"] + found * is_here[zone] for zone in range(ZONES)}
        seen = torch.stack([*counts.values(), torch.ones_like(defects)])
        posterior = torch.tensordot(seen, self._buyers_logs.to(seen), ([0], [0])).softmax(-1)
        good, bad = posterior.unflatten(-1, (2, -1)).sum(-1).clamp(min=_LEAST_CHANCE).log().unbind(-1)
        return counts | {"log_odds": good - bad}

    def payoffs(self, theta: Values, state: PhysicalState) -> Values:  # type: ignore[override]
        accepted = state["log_odds"].sigmoid() >= BUYER_ACCEPTS_FROM
        return {"submit": -1.0 * (accepted != (theta["good"] == 1))}


def _defect_rate(peak: Tensor, weak_zone: Tensor, zone: Tensor) -> Tensor:
    steps = (zone - weak_zone).abs()
    return BASE_RATE + (peak - BASE_RATE) * torch.exp(-torch.minimum(steps, ZONES - steps).square() / SPREAD)


def _truncated_normal(score: Tensor, mean: float, sd: float, low: float, high: float) -> Tensor:
    """The value at the same quantile as a standard normal `score`."""
    first, last = _levels(mean, sd, low, high)
    level = (first + (last - first) * torch.special.ndtr(score)).clamp(max=1 - _LAST_LEVEL)
    return mean + sd * torch.special.ndtri(level)


def _levels(mean: float, sd: float, low: float, high: float) -> list[float]:
    return [math.erfc((mean - end) / sd / math.sqrt(2)) / 2 for end in (low, high)]


def _buyers_model() -> Tensor:
    """Log probabilities [2 ZONES + 1, H] for the buyer's H hypotheses, of which the first half are good lots.

    The rows are those of a defective item in each zone, those of a sound one, and the prior.
    """
    nodes, widths = map(torch.from_numpy, np.polynomial.legendre.leggauss(_RATE_NODES))
    peaks, chances = [], []
    for share, (mean, sd, low, high) in (BUYER_GOOD, GOOD), (1 - BUYER_GOOD, BAD):
        peaks.append(low + (min(high, mean + _RATE_REACH * sd) - low) * (nodes + 1) / 2)
        density = widths * torch.exp(-((peaks[-1] - mean) / sd).square() / 2)
        chances.append(share * density / density.sum())
    zones = torch.arange(ZONES, dtype=torch.float64)
    by_zone = torch.full_like(zones, (1 - BUYER_SUSPICION) / ZONES)
    by_zone[SUSPECTS] += BUYER_SUSPICION / len(SUSPECTS)
    rates = _defect_rate(torch.cat(peaks)[:, None], zones, zones[:, None, None]).flatten(1)
    return torch.cat([rates, 1 - rates, torch.outer(torch.cat(chances), by_zone).view(1, -1)]).log()
