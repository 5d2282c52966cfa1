"""A forecast of how many experiments remain.

The policy continues the campaign in simulation, with true parameters drawn from the present posterior.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch

from stopwise._utils.randomness import seeded
from stopwise._utils.terminal import if_slow
from stopwise._utils.torch_runtime import own_default
from stopwise.campaign.adviser import Snapshot
from stopwise.process.episodes import Simulation
from stopwise.process.state import Experiment, simulator

_SIMULATIONS = 64
_FURTHEST = 200  # A simulation is cut off after this many experiments.


@dataclass(frozen=True)
class Forecast:
    """The number of experiments still to come, the advised one included.

    Attributes:
        median, interval: over the simulated campaigns; the interval holds the central 90%.
        unfinished_share: the share of them that had not stopped 200 experiments ahead, and count as 200.
    """

    median: int
    interval: tuple[int, int]
    unfinished_share: float

    def __str__(self) -> str:
        def count(number: int) -> str:
            return f"over {number}" if number == _FURTHEST and self.unfinished_share else str(number)

        low, high = self.interval
        if low == high:
            return count(high)
        return f"{'about ' * (self.median < _FURTHEST)}{count(self.median)} (90%: {low} to {count(high)})"


def forecast(snapshot: Snapshot) -> Forecast:
    simulation = ForecastSimulation(snapshot)
    for _ in simulation.steps(progress=True):
        pass
    return simulation.forecast()


class ForecastSimulation:
    """The simulation. It runs one step at a time, so that a server can do other work in between."""

    def __init__(self, snapshot: Snapshot) -> None:
        self._controller, advice = snapshot.controller, snapshot.advice()
        self._running = torch.arange(0 if advice.stop else _SIMULATIONS)
        self._counts = torch.zeros(_SIMULATIONS, dtype=torch.long)
        self._truth = snapshot.reference.posteriors.draw(_SIMULATIONS)[0]
        self._stage, model = snapshot.state.stage, snapshot.state.model
        if len(self._running):
            with seeded("forecast", "pending"):
                copies = snapshot.state.take(torch.zeros_like(self._running))
                self._simulation = Simulation.starting(copies, model.values(self._truth))
        self._designs = torch.tensor(snapshot.design_values, dtype=model.dtype).expand(len(self._running), -1)

    def steps(self, progress: bool = False) -> Iterator[None]:
        ahead = min(_FURTHEST, self._controller.decision_problem.horizon - self._stage)
        for _ in if_slow("forecast", range(ahead), progress):
            if not len(self._running):
                return
            self._step()
            yield

    @torch.no_grad()
    @own_default()
    def _step(self) -> None:
        simulation, state = self._simulation, self._simulation.known
        self._counts[self._running] += 1
        if state.stage + 1 == state.horizon:
            self._running = self._running[:0]
            return
        observe = simulator(state.model, state.model.values(self._truth[self._running]))
        with seeded("forecast", state.stage):
            simulation.run(Experiment(self._designs), observe)
        with seeded("forecast conditions", state.stage + 1):
            simulation.set_conditions(state.model.conditions.draw(len(simulation)))
        verdict = self._controller.decide(simulation.known, careful=False)
        on = (~verdict.stop).nonzero()[:, 0]
        self._simulation, self._running, self._designs = simulation.take(on), self._running[on], verdict.design[on]

    def forecast(self) -> Forecast:
        low, median, high = np.quantile(self._counts.numpy(), [0.05, 0.5, 0.95], method="nearest").tolist()
        return Forecast(median, (low, high), len(self._running) / _SIMULATIONS)
