"""Second opinions on a STOP, from a far stronger search than any policy's."""

from stopwise.search.candidates import Candidates
from stopwise.search.effort import AUDIT
from stopwise.search.search import search
from stopwise.situation import Situation

_RESOLUTION = 1e-3  # in the objective's unit. A smaller margin is within the estimate's error


def best_missed(situation: Situation, clearly: float) -> Candidates:
    """Each episode's best experiment, [B, 1], with a positive score if it is worth over `clearly` times its cost."""
    return search(situation, AUDIT, score=lambda each, rows: each.gain + clearly * each.cost - _RESOLUTION).best()
