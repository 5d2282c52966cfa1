"""A large, accurate set of particles from a small one, by gradient moves.

Following real readings one at a time takes many rounds of moves, and a few hundred particles are enough for that. The
posterior that is reported needs thousands, but only once. So chains are started at the small set, and every state that
they pass through is kept, as in waste-free SMC (Dau and Chopin, 2022). The evidence is estimated again, by bridge
sampling (Meng and Wong, 1996). The chains are checked against each other, and against independent replicate runs.
"""

import copy
import math

import torch
from torch import Tensor

from stopwise._utils.randomness import generator, seeded
from stopwise.beliefs.base import distribution_distances, parameters_above
from stopwise.beliefs.gradients import LogPosterior, Point
from stopwise.beliefs.hmc import QUARTER_TURN, Chains
from stopwise.beliefs.mcmc import Population, cholesky
from stopwise.beliefs.particles import MAX_ROUNDS, HamiltonianBeliefState, largest_step, systematic_resampling
from stopwise.model.history import History
from stopwise.model.outcomes.densities import HALF_LOG_TWO_PI

_STATES = 12  # that each chain contributes
_MOST_TRAJECTORIES = 6  # between two of them
_UNMIXED = 0.5  # the chains disagree if this share of a coordinate's variance lies between their means
_MOST_REWEIGHTING = 0.1  # nats; this leaves about four fifths of the particles effective

_REPLICATE_RUNS, _REPLICATE_PARTICLES = 2, 256
_REPLICATE_STATES = 4  # that each chain of a replicate run contributes

_BRIDGE_DRAWS = 2048  # from the posterior, and as many from its Gaussian fit
_BRIDGE_ITERATIONS = 30


class Enlargement:
    """Follows a small set of particles through a history, and gives the large set when it is asked for.

    The large set is made at a checkpoint, and later readings only reweight it, until they have told enough to call for
    the next checkpoint. So a long campaign that asks after every reading seldom pays for a new set. The checkpoints
    depend on the history alone, so it gets what a single request would.
    `tolerance` is the Kolmogorov-Smirnov distance from which a replicate run disagrees.
    """

    def __init__(self, start: HamiltonianBeliefState, size: int, tolerance: float) -> None:
        self._size, self._tolerance = size, tolerance
        self._small, self._stage = start.copy(), 0
        self._information = 0.0  # gained since the checkpoint
        self._large: HamiltonianBeliefState | None = None
        self._origin: HamiltonianBeliefState | None = None
        self._disagreements: list[str] = []

    def copy(self) -> "Enlargement":
        """A copy that goes on independently."""
        twin = copy.copy(self)
        twin._large = self._large and self._large.copy()
        return twin

    def note(self, small: HamiltonianBeliefState, stage: int) -> None:
        """Call this after each update. In a batch every stage is a checkpoint, so no episode affects another."""
        self._information += float(small.step_information[0])
        if self._information > _MOST_REWEIGHTING or small.count > 1:
            self._small, self._stage, self._large, self._information = small.copy(), stage, None, 0.0

    def posteriors(self, history: History) -> tuple[HamiltonianBeliefState, list[str]]:
        """The large set after the history, and the parameters about which its chains or the replicate runs disagree."""
        if self._large is None:
            self._large, self._disagreements = self._checked(history.until(self._stage))
        self._large.catch_up(history, self._stage)
        self._stage = history.stage
        large = self._large.copy()
        if not history.stage:
            large.information = torch.zeros_like(large.information)
        return large, self._disagreements

    def _checked(self, history: History) -> tuple[HamiltonianBeliefState, list[str]]:
        small = self._small
        if not (history.stage or small.model.inherits):  # the prior can be sampled directly
            return type(small)(
                small.model, self._size, small.moves, small.count, small.seed, small.mean.dtype, None
            ), []
        large, unmixed = _enlarged(small, history, self._size)
        if isinstance(origin := small.origin, HamiltonianBeliefState):  # information is measured from it
            if self._origin is None:
                origin, no_rows = origin.copy(), large.model.start(1)
                origin.model = large.model
                self._origin = _enlarged(origin, no_rows, self._size)[0]
                self._origin.catch_up(no_rows, 0)
            large.origin = self._origin
        return large, unmixed or _replicate_disagreements(large, history, self._tolerance)


def _enlarged(small: HamiltonianBeliefState, history: History, size: int) -> tuple[HamiltonianBeliefState, list[str]]:
    """About `size` particles for each posterior, and the parameters about which their chains disagree."""
    parts, evidences, between = [], [], []
    for row in range(small.count):
        target = LogPosterior(small.model, history.rows(slice(row, row + 1)), small.probe)
        random = generator(small.seed, "enlarge", history.stage)
        picks = systematic_resampling(small.log_weights[row, None], size // _STATES, random)[0]
        positions = target.priors.unconstrained(small.particles.coordinates[row][:, picks])
        states = _states(Chains(target, positions, float(small.step_sizes[row]), random), _STATES)
        draws = states.position.flatten(1)
        parts.append((target.priors.constrained(draws)[0], *states.terms.flatten(1)))
        evidences.append(_bridge_sampling(target, draws, states.log_density.flatten(), random))
        between.append(states.position.mean(1).var(1) / draws.var(1))
    particles = Population(*(torch.stack(each).to(small.mean) for each in zip(*parts, strict=True)))
    large = small.holding(particles, torch.stack(evidences).to(small.mean))
    return large, parameters_above(small.model, torch.stack(between).nan_to_num(1).amax(0), _UNMIXED)


def _replicate_disagreements(posteriors: HamiltonianBeliefState, history: History, tolerance: float) -> list[str]:
    """The parameters whose marginals differ from an independent run's by over `tolerance`.

    Those runs temper all the readings together, which takes far fewer rounds than one reading at a time.
    """
    for run in range(_REPLICATE_RUNS):
        rows = [slice(row, row + 1) for row in range(posteriors.count)]
        draws = torch.stack([_tempered_run(posteriors, history.rows(each), run) for each in rows])
        distances = distribution_distances(posteriors.draw(draws.shape[1]), draws)
        if names := parameters_above(posteriors.model, distances, tolerance):
            return names
    return []


def _tempered_run(like: HamiltonianBeliefState, history: History, run: int) -> Tensor:
    """Posterior draws [M, D] for a single history, by SMC with likelihood tempering from the priors' product."""
    target, random = LogPosterior(like.model, history, like.probe, 0.0, temper_all=True), generator("replicate", run)
    with seeded("replicate prior", run):
        point = target(target.priors.unconstrained(like.model.parameters.sample(_REPLICATE_PARTICLES).T))
    step_size = QUARTER_TURN
    for round_number in range(MAX_ROUNDS + 1):
        likelihood = point.terms[2, None].nan_to_num(-1e300)
        likelihood, remaining = likelihood - likelihood.max(), likelihood.new_tensor([1 - target.power])
        step = remaining
        if round_number < MAX_ROUNDS:
            step = largest_step(torch.zeros_like(likelihood), likelihood, remaining)
        target.power += float(step)
        picks = systematic_resampling(step * likelihood, _REPLICATE_PARTICLES, random)[0]
        chains = Chains(target, point.position[:, picks], step_size, random)
        if step == remaining:
            break
        chains.mix(like.moves)
        point, step_size = chains.point, chains.step_size
    return target.priors.constrained(_states(chains, _REPLICATE_STATES).position.flatten(1))[0].T


def _states(chains: Chains, count: int) -> Point:
    """`count` successive states [..., count, P] of the chains, after a first that is discarded."""
    points = []
    for _ in range(1 + count):
        chains.mix(_MOST_TRAJECTORIES)
        points.append(chains.point)
    return Point(*(torch.stack(each, -2) for each in zip(*points[1:], strict=True)))


def _bridge_sampling(target: LogPosterior, draws: Tensor, log_densities: Tensor, random: torch.Generator) -> Tensor:
    """The log evidence, from posterior draws [D, M] with their unnormalised log densities [M].

    The Gaussian is fitted to the earlier draws and bridged to the last ones, since a fit overrates its own data.
    """
    count = min(_BRIDGE_DRAWS, draws.shape[1] // 3)
    fitted, held_out = draws[:, :-count], draws[:, -count:]
    mean, factor = fitted.mean(1, keepdim=True), cholesky(torch.atleast_2d(fitted.cov()), jitter=1e-12)

    def log_gaussian(whitened: Tensor) -> Tensor:
        return -whitened.square().sum(0) / 2 - (factor.diagonal().log() + HALF_LOG_TWO_PI).sum()

    noise = torch.randn(held_out.shape, generator=random).to(draws)
    at_gaussian = target.log_density(mean + factor @ noise) - log_gaussian(noise)
    whitened = torch.linalg.solve_triangular(factor, held_out - mean, upper=False)
    at_posterior = log_densities[-count:] - log_gaussian(whitened)
    log_evidence, log_sigmoid = at_posterior.median(), torch.nn.functional.logsigmoid
    for _ in range(_BRIDGE_ITERATIONS):
        above, below = log_sigmoid(at_gaussian - log_evidence), log_sigmoid(log_evidence - at_posterior)
        log_evidence = log_evidence + above.logsumexp(0) - below.logsumexp(0)
    return log_evidence if math.isfinite(log_evidence) else at_posterior.median()
