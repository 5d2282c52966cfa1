"""What a campaign is told."""

from dataclasses import dataclass
from typing import Any

from stopwise._utils.deferred import Deferred
from stopwise.beliefs.posterior import Posterior


@dataclass(frozen=True)
class Advice(Deferred):
    """Where a campaign stands, and what to do next.

    Attributes:
        stop: whether to stop; `reason` says why, and is None otherwise.
        design: the next design by name, or None on STOP.
        expected_gain: what going on is expected to bring, net of its costs, in the goal's unit.
        information, cost: gained so far, in nats, and spent so far, in the goal's unit.
        stage: the number of experiments so far.
        posterior: as from `stopwise.posterior`.
        warnings: reasons for doubt, each naming any rows that it concerns.
        unreliable: whether one of them is that stopwise's own figures may be wrong: the posterior, the belief that
            the policy decided on, or the evidence for STOP.
        goal: its name. The fields below are None under goals that lack them.
        action, chance_wrong: the action that is best now, and the chance that another is in truth better.
        expected_payoff: what stopping now earns, before costs.
        targets: each `sd` and its `target`, by name.
    """

    stop: bool
    reason: str | None
    design: dict[str, float | str] | None
    expected_gain: float
    information: float
    cost: float
    stage: int
    posterior: Posterior
    warnings: list[str]
    unreliable: bool
    goal: str
    action: str | None
    expected_payoff: float | None
    chance_wrong: float | None
    targets: dict[str, dict[str, float]] | None

    def as_dict(self) -> dict[str, Any]:
        """The advice as plain data, as `stopwise next --json` prints it."""
        intervals = self.posterior.interval(0.9)
        posterior: dict[str, dict[str, Any]] = {
            name: {
                "mean": mean.tolist(),
                "sd": self.posterior.sd[name].tolist(),
                "interval": [end.tolist() for end in intervals[name]],
            }
            for name, mean in self.posterior.mean.items()
        }
        for name, table in self.posterior.probabilities.items():
            posterior[name]["probabilities"] = {str(value): chance.tolist() for value, chance in table.items()}
        modes = {name: [mode._asdict() for mode in each] for name, each in self.posterior.separate_modes.items()}
        return {"format_version": 1} | self.__getstate__() | {"posterior": posterior, "separate_modes": modes}
