"""Episodes at the rates' truths, recorded so that their errors can be found again under shifted multipliers.

An equal number of episodes is drawn at each of K sources: the truths, and perhaps the prior. Every episode informs
every rate, through importance weights with the balance heuristic (Veach and Guibas, 1995). The weights come from the
likelihood alone, with an episode's own draw of the parameters that a truth leaves out. So the estimates are unbiased
whatever the errors of the policy's posteriors.

The readings within a replicate are spread evenly, by array-RQMC (L'Ecuyer, Lécot and Tuffin, 2008). Each episode keeps
its distribution, and standard errors come from the spread between replicates.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Bernoulli, Normal

from stopwise._utils.randomness import seeded
from stopwise.beliefs.base import blocks
from stopwise.methods.rates.designer import Appraisal, Evidence, LagrangianCritic
from stopwise.model.history import History
from stopwise.model.outcomes.quantiles import quantile
from stopwise.model.problem import Values
from stopwise.policy.stopping import Stopping
from stopwise.process.episodes import Simulation, join
from stopwise.process.state import Experiment, State

_BLOCK_EPISODES, _BLOCK_NUMBERS = 8192, 2**22
_FEWEST_REPLICATES = 32
_EXACT_QUANTILES = Normal, Bernoulli  # Other outcomes are drawn independently.
_GOLDEN = (math.sqrt(5) - 1) / 2
_LEAST_LEVEL = 1e-12


class Steps(NamedTuple):
    """The S states that some episodes passed through, stage by stage."""

    stage: Tensor
    episode: Tensor
    inputs: Tensor
    known: Evidence  # as the policy saw it
    informed: Evidence  # once the pending readings have come
    mean: Tensor  # of the posterior's coordinates, [S, D]
    sd: Tensor
    choices: Tensor  # the candidate that was run, and the critic's best, [S, 2]
    immediate: Tensor  # their costs and expected rewards, [S, 2]
    is_final: Tensor  # whether no experiment can follow


class Stops(NamedTuple):
    """The S states at which some episodes may stop, if the log multipliers shift by no more than a given reach.

    They come stage by stage, and each episode's last is sure to stop.
    """

    stage: Tensor
    episode: Tensor
    gain: Tensor  # from continuing
    slopes: Tensor  # of that gain by the log multipliers, [S, R]
    evidence: Evidence  # once the pending readings have come
    weights: Tensor  # each truth's likelihood over the mean of the sources', [S, T]
    utility: Tensor  # the best expected payoff, with the costs and rewards so far
    unreliable: Tensor


class Sample(NamedTuple):
    """Episodes, of which number e was drawn at source e mod `sources`, in independent runs of equal length."""

    stops: Stops
    episodes: int
    sources: int
    replicates: int
    steps: Steps | None


Choose = Callable[[Appraisal], Tensor]  # gives the candidates to run, [B]
GoesOn = Callable[[Tensor], Tensor]  # from the numbers of some episodes, [B]


@torch.no_grad()
def sample(
    designer: LagrangianCritic,
    stopping: Stopping,
    seed: int,
    count: int,
    stream: str,
    reach: Tensor | float = 0.0,
    choose: Choose | None = None,
    goes_on: GoesOn | None = None,
) -> Sample:
    """Simulate about `count` episodes under the designer's shifts, and under any within `reach` of them.

    `choose` takes the place of the critic's choice of designs. An episode that `goes_on` runs one more experiment even
    past its stop. That is for training, whose last source is the prior, and whose steps are kept.
    """
    objective, problem = designer.objective, designer.decision_problem
    # A second source lets a rare error be estimated from episodes in which it is common.
    sources = [*objective.truths, {}] if goes_on or len(objective.truths) == 1 else objective.truths
    rounds = max(_FEWEST_REPLICATES, count // len(sources))  # A round has an episode at each source.
    width = len(sources) * (problem.belief.width(problem.model) + objective.width + len(designer.candidates))
    together = max(1, min(_BLOCK_EPISODES // len(sources), _BLOCK_NUMBERS // width))
    in_replicate = min(together, rounds // _FEWEST_REPLICATES)
    replicates, size = rounds // in_replicate, in_replicate * len(sources)
    stops, steps = [], []
    for some in blocks(replicates, in_replicate, together):
        with seeded(stream, some.start):
            block = _Block(designer, stopping, seed, sources, torch.arange(size * some.start, size * some.stop), size)
            block.run(reach, choose, goes_on)
        stops += block.stops
        steps += block.steps
    all_steps = join(steps, torch.cat, 0) if steps else None
    return Sample(join(stops, torch.cat, 0), replicates * size, len(sources), replicates, all_steps)


class _Block:
    """Episodes that are simulated together.

    Attributes:
        episodes: the numbers of those that still run, [B].
        theta: their parameters at each source, [B, K, ...].
        log_likelihoods: their readings' at those parameters, [B, K].
        is_open: whether the policy may not have stopped yet, [B].
    """

    def __init__(
        self,
        designer: LagrangianCritic,
        stopping: Stopping,
        seed: int,
        sources: Sequence[Values],
        episodes: Tensor,
        replicate_size: int,
    ) -> None:
        self.replicate_size = replicate_size
        problem, count = designer.decision_problem, len(episodes)
        self.designer, self.stopping, self.model, self.episodes = designer, stopping, problem.model, episodes
        drawn = self.model.values(self.model.truths(count))
        self.theta = {
            name: torch.stack([source.get(name, value).to(value).expand_as(value) for source in sources], 1)
            for name, value in drawn.items()
        }
        self.simulation = Simulation.starting(State(problem, count, seed, simulated=True))
        self.log_likelihoods = torch.zeros(count, len(sources), dtype=torch.float64)
        self.is_open, self.earned = torch.ones(count, dtype=torch.bool), torch.zeros(count)
        self.stops: list[Stops] = []
        self.steps: list[Steps] = []

    def run(self, reach: Tensor | float, choose: Choose | None, goes_on: GoesOn | None) -> None:
        designer = self.designer
        for stage in range(designer.decision_problem.horizon):
            if self.model.conditions.size:
                self.simulation.set_conditions(self.model.conditions.draw(len(self.episodes)))
            appraisal = designer.appraise(self.simulation.known)
            blocked = appraisal.constraints.blocked
            (best, gain, slopes), informed = designer.continuation(appraisal), self._informed(appraisal)
            if not self.stopping.by_value:
                is_over = self.stopping.stops(gain, gain, torch.full_like(gain, stage)) | blocked
                gain, slopes = 1 - 2 * is_over.float(), torch.zeros_like(slopes)
            leeway = (reach * slopes.abs()).sum(1)
            self._record_stops(gain <= leeway, gain, slopes, informed)
            self.is_open &= gain > -leeway

            chosen, kept = choose(appraisal) if choose else best, self.is_open
            if goes_on:
                kept = (kept | goes_on(self.episodes)) & ~blocked
                choices = torch.stack([chosen, best], 1)
                immediate = appraisal.immediate.gather(1, choices)
                self._record_step(appraisal.inputs, appraisal.evidence, informed, choices, immediate, blocked)
            if not kept.any():
                return
            self.earned = self.earned + appraisal.immediate.gather(1, chosen[:, None])[:, 0]
            self._advance(appraisal.constraints.enforce(designer.candidates[chosen]), kept.nonzero()[:, 0])

        informed, ended = Evidence.of(self.simulation.informed), torch.ones_like(self.is_open)
        self._record_stops(ended, -ended.float(), torch.zeros(len(ended), len(designer.shifts)), informed)
        if goes_on:  # The last readings' worth is known only here.
            inputs, choices = torch.zeros(len(ended), self.steps[-1].inputs.shape[1]), torch.zeros(len(ended), 2)
            self._record_step(inputs, Evidence.of(self.simulation.known), informed, choices.long(), choices, ended)

    def _informed(self, appraisal: Appraisal) -> Evidence:
        simulation = self.simulation
        return appraisal.evidence if simulation.informed is simulation.known else Evidence.of(simulation.informed)

    def _advance(self, designs: Tensor, kept: Tensor) -> None:
        """Run one more experiment in the episodes `kept`, and forget the others."""
        if len(kept) < len(self.episodes):
            self.simulation, designs = self.simulation.take(kept), designs[kept]
            self.theta = {name: value[kept] for name, value in self.theta.items()}
            self.episodes, self.log_likelihoods = self.episodes[kept], self.log_likelihoods[kept]
            self.is_open, self.earned = self.is_open[kept], self.earned[kept]
        self.simulation.run(Experiment(designs), self._observe)
        history = self.simulation.informed.history
        latest = self.model.log_likelihood(self.theta, history, history.stage - 1)
        self.log_likelihoods = self.log_likelihoods + latest.nan_to_num(-math.inf, None, -math.inf)

    def _observe(self, history: History, experiment: Experiment) -> History:
        """Draw the readings, each at its episode's own source."""
        model, designs, source = self.model, experiment.design, self.episodes % self.log_likelihoods.shape[1]
        theta = {name: value[torch.arange(len(source)), source] for name, value in self.theta.items()}
        outcomes = model.predict(theta, designs, history.physical[:, -1], history.stage)
        readings, first = model.draw_readings(outcomes, designs, history.stage), next(iter(outcomes.values()))
        if type(first) in _EXACT_QUANTILES:
            readings[:, 0] = quantile(first, self._levels(source))
        return model.extend(history, designs, readings)

    def _levels(self, source: Tensor) -> Tensor:
        """Uniform levels [B] that are independent of the past, and spread evenly among episodes that are alike.

        The episodes of each replicate and source are sorted by their evidence, and get a randomly shifted sequence.
        """
        sources = self.log_likelihoods.shape[1]
        replicate = self.episodes // self.replicate_size
        cell = (replicate - replicate[0]) * sources + source
        shares = self.log_likelihoods.softmax(1)[:, 0]
        order = (2 * cell + shares).argsort()
        rank = torch.empty_like(order).index_put((order,), torch.arange(len(order)))
        shifts = torch.rand(int(cell.max()) + 1, dtype=torch.float64)
        return (shifts[cell] + _GOLDEN * rank.double()).frac().clamp(_LEAST_LEVEL, 1 - _LEAST_LEVEL)

    def _record_stops(self, may_stop: Tensor, gain: Tensor, slopes: Tensor, evidence: Evidence) -> None:
        rows, state = (may_stop & self.is_open).nonzero()[:, 0], self.simulation.informed
        sources, truths = self.log_likelihoods.shape[1], evidence.log_ratios.shape[1]
        weights = sources * self.log_likelihoods[rows].softmax(1)[:, :truths].float()
        place = torch.full_like(rows, state.stage), self.episodes[rows]
        utility, unreliable = (evidence.best + self.earned)[rows], state.posteriors.unreliable[rows]
        self.stops.append(Stops(*place, gain[rows], slopes[rows], evidence.rows(rows), weights, utility, unreliable))

    def _record_step(
        self, inputs: Tensor, known: Evidence, informed: Evidence, choices: Tensor, immediate: Tensor, is_final: Tensor
    ) -> None:
        posteriors, stage = (
            self.simulation.known.posteriors,
            torch.full_like(self.episodes, self.simulation.known.stage),
        )
        moments = posteriors.mean, posteriors.covariance.diagonal(dim1=1, dim2=2).clamp(min=0).sqrt()
        self.steps.append(Steps(stage, self.episodes, inputs, known, informed, *moments, choices, immediate, is_final))
