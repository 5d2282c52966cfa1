"""Posteriors as weighted particles, by sequential Monte Carlo (SMC).

This is iterated batch importance sampling (Chopin, 2002), with adaptive tempering (Jasra et al., 2011). Each reading's
likelihood is brought in by powers that keep the effective sample size up. Between two powers, the particles are
resampled systematically, and rejuvenated by the MCMC moves of `mcmc.py`. `HamiltonianParticles` uses those of `hmc.py`
instead, for models with many parameters and a differentiable likelihood.
"""

import copy
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, Self

import torch
from torch import Tensor

from stopwise._utils.errors import require_count
from stopwise._utils.randomness import even_points, generator, seeded
from stopwise._utils.statistics import all_finite
from stopwise.beliefs.base import BeliefState, InferenceMethod, Pilot, Table, Tabulator, blocks, weights_of
from stopwise.beliefs.gradients import LogPosterior, NoGradientError, probe
from stopwise.beliefs.hmc import QUARTER_TURN, Chains
from stopwise.beliefs.mcmc import Population, evaluated, move, weighted_moments
from stopwise.beliefs.nuisance import NEIGHBOURHOOD, log_marginal_likelihood, nuisance_given
from stopwise.model.history import History
from stopwise.model.model import Model, latest_log_likelihood
from stopwise.model.outcomes.densities import IMPOSSIBLE
from stopwise.model.priors.parameters import Parameter
from stopwise.model.symmetries import has_symmetries, images, is_group

_MOST_PARTICLES = 1_000_000
_PARTICLES_PER_DIMENSION = 128
_LEAST_EFFECTIVE = 0.4  # resample before the effective sample size falls below this share of the particles
_SURELY_ENOUGH = 0.999  # a near miss of that share is left to the general test, so that rounding cannot decide
_LEAST_MOVED = 0.05  # if a smaller share moves, the particles are copies of a few: they have collapsed
MAX_ROUNDS = 100  # of tempering, for one reading
_BISECTIONS = 6  # in the search for the next temperature
_MOVED_AT_ONCE = 2**16  # particles, so that the temporaries of a move stay in the cache
_REJUVENATING_MOVES = 5  # MCMC steps in `draw_rejuvenated`
_PRIOR_SURPLUS = 8  # before any reading, it stratifies its draws by keeping one in this many sorted prior draws

# Gradient moves.
_GRADIENTS_FROM = 12  # coordinates; with fewer, a policy's particles mix as well for less without them
_HAMILTONIAN_PARTICLES = 2048  # they mix well, so the default count stops growing with the dimension here
_HAMILTONIAN_MOVES = 4
FEWEST_PER_DIMENSION = 8  # particles, with which they can precondition their own moves


class Particles(InferenceMethod):
    """`count` particles, with `moves` MCMC steps after each resampling. None scales either with the dimension."""

    def __init__(self, count: int | None = None, moves: int | None = None) -> None:
        self.count = count if count is None else require_count("belief.count", count, 8, _MOST_PARTICLES)
        self.moves = moves if moves is None else require_count("belief.moves", moves, 0, 1000)

    def sizes(self, model: Model) -> tuple[int, int]:
        dimensions = model.parameters.size
        count = _PARTICLES_PER_DIMENSION * max(4, dimensions) if self.count is None else self.count
        return count, max(3, dimensions + 1) if self.moves is None else self.moves

    def from_prior(
        self,
        model: Model,
        count: int,
        seed: int,
        dtype: torch.dtype = torch.float32,
        device: torch.device | None = None,
    ) -> BeliefState:
        return self._state_class()(model, *self.sizes(model), count, seed, dtype, device)

    def _state_class(self) -> type["ParticleBeliefState"]:
        return ParticleBeliefState

    def width(self, model: Model) -> int:
        return self.sizes(model)[0] * (model.parameters.size + 4)

    def refined(self, model: Model) -> "Particles":
        count, moves = self.sizes(model)
        return type(self)(min(2 * count, _MOST_PARTICLES), moves)

    def fitted(self, model: Model, pilot: Pilot) -> "Particles":
        return self.suited_to(model)

    def suited_to(self, model: Model) -> "Particles":
        """With its sizes filled in, and with gradient moves if they serve the model better."""
        hamiltonian, dimensions = HamiltonianParticles(self.count, self.moves), model.parameters.size
        count, moves = hamiltonian.sizes(model)
        if dimensions >= _GRADIENTS_FROM and count >= FEWEST_PER_DIMENSION * dimensions and suits_gradients(model):
            return HamiltonianParticles(count, moves)
        return Particles(*self.sizes(model))

    def unreliable_warning(self, share: float) -> str:
        return (
            f"The particles collapsed in {share:.0%} of the posteriors: they became copies of a few, so information "
            f"and intervals are unreliable there. Raise belief.count (now {self.count}) or belief.moves "
            f"(now {self.moves})."
        )


class HamiltonianParticles(Particles):
    """Particles with gradient moves. After each resampling they run until they have mixed, or `moves` trajectories."""

    def sizes(self, model: Model) -> tuple[int, int]:
        most = max(_HAMILTONIAN_PARTICLES, FEWEST_PER_DIMENSION * model.parameters.size)
        return self.count or min(
            super().sizes(model)[0], most
        ), _HAMILTONIAN_MOVES if self.moves is None else self.moves

    def _state_class(self) -> type["ParticleBeliefState"]:
        return HamiltonianBeliefState


def suits_gradients(model: Model) -> bool:
    """Symmetries make many modes, between which differential evolution can jump and gradient moves cannot."""
    return not has_symmetries(model) and probe(model).differentiable


class ParticleBeliefState(BeliefState):
    """Unless decorrelated, all episodes use the same random numbers, so that none depends on its place in the batch.

    The information is E[ln likelihood] - ln evidence, with the evidence estimated from the weights.
    """

    integrates_nuisance = True  # False saves much work, and makes the information that about all the parameters

    def __init__(
        self,
        model: Model,
        size: int,
        moves: int,
        count: int,
        seed: int,
        dtype: torch.dtype,
        device: torch.device | None,
    ) -> None:
        super().__init__(model, count, dtype, device)
        self.size, self.moves, self.seed = size, moves, seed
        with seeded(seed, "particles"):
            first = model.parameters.sample(size).to(self.information)
        self._prior_draws, self._decorrelated = first, False
        self._symmetries = _Symmetries(model) if has_symmetries(model) else None
        self._order: Tensor | None = None  # of the particles along the first coordinate
        self._prior_entropy = -model.parameters.log_density(first[:, : model.parameters.interest_size]).mean()
        self.log_weights = first.new_full((count, size), -math.log(size))
        self.particles = Population(
            first.T.repeat(count, 1, 1),
            model.parameters.log_density(first).repeat(count, 1),
            torch.zeros_like(self.log_weights),
            torch.zeros_like(self.log_weights),
        )
        self._total_log_evidence = torch.zeros_like(self.information)
        self.mean, self.covariance = weighted_moments(self.particles.coordinates, self.log_weights.exp())

    def decorrelate(self, seed: int) -> None:
        with seeded(seed, "scatter"):
            draws = self.model.truths(self.count * self.size).to(self.information)
        coordinates = draws.unflatten(0, (self.count, self.size)).mT.contiguous()
        self.particles = evaluated(coordinates, self.model, self.model.start(self.count))
        # Draws given earlier rows can lie just past a hard edge of their likelihood.
        ruled_out = self.particles.earlier < self.particles.earlier.amax(1, keepdim=True) + IMPOSSIBLE / 2
        self.log_weights = (IMPOSSIBLE * ruled_out).to(coordinates).log_softmax(1)
        self.mean, self.covariance = weighted_moments(coordinates, self.log_weights.exp())
        self._order, self._decorrelated = None, True

    def take(self, rows: Tensor) -> Self:
        clone = super().take(rows)
        clone.particles, clone.log_weights = self.particles.rows(rows), self.log_weights[rows]
        clone._total_log_evidence = self._total_log_evidence[rows]
        clone._order = None if self._order is None else self._order[rows]
        return clone

    def copy(self) -> Self:
        """Only the particles and their weights are ever overwritten, so the rest is shared."""
        clone = copy.copy(self)
        clone.particles = Population(*(part.clone() for part in self.particles.parts()))
        clone.log_weights = self.log_weights.clone()
        return clone

    def _update(self, history: History) -> None:
        self._reweight(history)
        self._summarise(history)

    def _reweight(self, history: History) -> None:
        """Bring the particles and the evidence up to date with the history's last reading."""
        particles = self.particles
        particles.earlier.add_(particles.latest)
        if self.count == 1:
            particles.latest.copy_(latest_log_likelihood(self.model, particles.coordinates.mT, history))
        else:
            for rows in blocks(self.count, self.size):
                particles.latest[rows] = latest_log_likelihood(
                    self.model, particles.coordinates[rows].mT, history.rows(rows)
                )
        if not all_finite(particles.latest):
            self.log_evidence = particles.latest.sum(1)
            self._require_finite(history)
        self._temper(history)
        self._total_log_evidence = self._total_log_evidence + self.log_evidence

    def _moments(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        return weighted_moments(self.particles.coordinates, weights)

    def _summarise(self, history: History) -> None:
        particles, parameters = self.particles, self.model.parameters
        weights, previous = weights_of(self.log_weights), self.information
        self.mean, self.covariance = self._moments(weights)
        if parameters.has_nuisance and self.integrates_nuisance:
            draws = self.draw(max(64, self.size // 16))
            fit = log_marginal_likelihood(self.model, history, draws, self.mean, self.covariance, self._prior_draws)
            self.information = fit.mean(1) - self._total_log_evidence
            self.step_information = self.information - previous  # equal to the step's own KL on average
            log_prior = parameters.log_density(draws[..., : parameters.interest_size]).mean(1)
        else:
            self.information = (weights * (particles.earlier + particles.latest)).sum(1) - self._total_log_evidence
            self.step_information = (weights * particles.latest).sum(1) - self.log_evidence
            log_prior = (weights * particles.log_prior).sum(1)
        self.prior_surprise = -log_prior - self._prior_entropy
        self._require_finite(history)

    def _temper(self, history: History) -> None:
        """Bring the latest likelihood in by powers that leave enough effective particles, moving them in between."""
        if self.count == 1 and self._took_whole_reading():
            return
        self.log_evidence, self.unreliable = torch.zeros_like(self.information), self.unreliable.clone()
        rows = torch.arange(self.count, device=self.log_weights.device)
        remaining = torch.ones_like(self.information)
        for round_number in range(MAX_ROUNDS + 1):
            log_weights, latest = self.log_weights[rows], self.particles.latest[rows]
            best = latest.amax(1, keepdim=True)
            step = remaining if round_number == MAX_ROUNDS else largest_step(log_weights, latest - best, remaining)
            log_weights = torch.addcmul(log_weights, step[:, None], latest - best)
            total = log_weights.logsumexp(1)
            self.log_evidence[rows] += total + step * best[:, 0]
            self.log_weights[rows] = log_weights - total[:, None]
            if round_number == MAX_ROUNDS:
                self.unreliable[rows] = True
            rows, remaining = rows[step < remaining], (remaining - step)[step < remaining]
            if not len(rows):
                return
            for block in blocks(len(rows), self.size, _MOVED_AT_ONCE):
                self._rejuvenate(rows[block], 1 - remaining[block], history, round_number)

    def _took_whole_reading(self) -> bool:
        """Take in the latest likelihood at full power, if that needs no resampling. It is a campaign's usual case."""
        best = self.particles.latest.amax(1)
        log_weights = self.log_weights + (self.particles.latest - best)
        total = log_weights.logsumexp(1)
        log_weights -= total
        if float(weights_of(log_weights).square_().sum()) * _LEAST_EFFECTIVE * self.size > _SURELY_ENOUGH:
            return False
        self.log_evidence, self.log_weights = total + best, log_weights
        return True

    def _rejuvenate(self, rows: Tensor, power: Tensor, history: History, round_number: int) -> None:
        """Resample these episodes' particles, and move them under the posterior with the latest reading at `power`."""
        own = [int(rows[0])] if self._decorrelated else []
        random = generator(self.seed, history.stage, round_number, *own)
        particles = self.particles.rows(rows).take(systematic_resampling(self.log_weights[rows], self.size, random))
        moved = self._move(particles, rows, history, power, random)
        self.particles.assign(rows, particles)
        self._order = None
        self.log_weights[rows] = -math.log(self.size)
        self.unreliable[rows] |= moved < _LEAST_MOVED

    def _move(
        self, particles: Population, rows: Tensor, history: History, power: Tensor, random: torch.Generator
    ) -> Tensor:
        """Move these episodes' resampled particles in place. Returns the share that moved in each."""
        admits = self._symmetries.fold(particles) if self._symmetries else None
        moved = move(
            particles, self.model, history.rows(rows), power, self.moves, random, 0, admits, self._decorrelated
        )
        if self._symmetries:
            self._symmetries.unfold(particles, random)
        return moved

    def draw(self, count: int, rows: slice | Tensor = slice(None)) -> Tensor:
        """Systematic resampling along the first coordinate, which stratifies that one."""
        if self._order is None:
            self._order = self.particles.coordinates[:, 0].argsort(dim=1, stable=True)
        coordinates, order = self.particles.coordinates[rows], self._order[rows]
        picks = order.gather(1, _quantile_index(self.log_weights[rows].gather(1, order), even_points(count, 1)[:, 0]))
        return coordinates.gather(2, picks[:, None].expand(-1, coordinates.shape[1], -1)).mT

    def draw_rejuvenated(self, count: int, history: History, rows: Tensor) -> Tensor:
        """Resampled particles, moved apart by MCMC. Many of these follow the posterior better than plain copies."""
        if not (history.stage or self.model.inherits):
            with seeded(self.seed, "afresh"):
                draws = self.model.parameters.sample(_PRIOR_SURPLUS * count).to(self.mean)
            return draws[draws[:, 0].argsort()][_PRIOR_SURPLUS // 2 :: _PRIOR_SURPLUS].expand(len(rows), -1, -1)
        parts = []
        for block in blocks(len(rows), count, _MOVED_AT_ONCE):
            some = rows[block]
            particles = self.particles.rows(some).take(
                _quantile_index(self.log_weights[some], even_points(count, 1)[:, 0])
            )
            random = generator(self.seed, "afresh", history.stage)
            move(particles, self.model, history.rows(some), self.mean.new_ones(len(some)), _REJUVENATING_MOVES, random)
            parts.append(particles.take(particles.coordinates[:, 0].argsort(dim=1, stable=True)).coordinates.mT)
        return torch.cat(parts)

    def draw_nuisance(self, interest: Tensor, count: int, history: History, rows: Tensor) -> Tensor:
        parts = [
            nuisance_given(
                self.model,
                history.rows(rows[block]),
                self.draw(min(self.size, NEIGHBOURHOOD), rows[block]),
                interest[block],
                count,
                generator(self.seed, "nuisance", history.stage),
            )
            for block in blocks(len(rows), interest.shape[1] * max(count, NEIGHBOURHOOD // 4), _MOVED_AT_ONCE)
        ]
        return torch.cat(parts)

    def tables(self, tabulator: Tabulator, stepped: bool = False) -> Iterator[Table]:
        for rows in blocks(self.count, self.size * self.model.parameters.size):
            values = tabulator(self.particles.coordinates[rows].mT).to(self.information)
            yield Table(values, weights_of(self.log_weights[rows]))

    def marginal(self, parameter: Parameter) -> tuple[Tensor, Tensor]:
        return dict(self.model.parameters.split(self.particles.coordinates.mT))[parameter], self.log_weights.exp()

    def below(self, coordinates: Tensor) -> Tensor:
        return (self.log_weights.exp()[:, None] * (self.particles.coordinates < coordinates[..., None])).sum(2)


class HamiltonianBeliefState(ParticleBeliefState):
    """Each episode is moved by itself, so that not even its rounding depends on the others.

    Attributes:
        step_sizes: as each episode has adapted its own, [B].
    """

    interval_draws = 32_768  # enough to use every particle, since some of many parameters' tails would be far off

    def __init__(self, model: Model, *arguments: Any) -> None:
        super().__init__(model, *arguments)
        self.probe, self.step_sizes = probe(model), torch.full_like(self.information, QUARTER_TURN)

    def take(self, rows: Tensor) -> Self:
        clone = super().take(rows)
        clone.step_sizes = self.step_sizes[rows]
        return clone

    def copy(self) -> Self:
        clone = super().copy()
        clone.step_sizes = self.step_sizes.clone()
        return clone

    def holding(self, particles: Population, log_evidence: Tensor) -> Self:
        """A copy with other, equally weighted particles, and the evidence [B] of all that they have taken in.

        Its moments and information are out of date until `catch_up` is called.
        """
        clone = self.copy()
        clone.particles, clone.size, clone._order = particles, particles.latest.shape[1], None
        clone.log_weights = torch.full_like(particles.latest, -math.log(clone.size))
        clone._total_log_evidence, clone.integrates_nuisance = log_evidence, True
        return clone

    def catch_up(self, history: History, stage: int) -> None:
        """Take in the readings from `stage` on, and summarise only after the last. No step's information is kept."""
        for done in range(stage, history.stage):
            self._reweight(history.until(done + 1))
        self._summarise(history)
        self.step_information = torch.zeros_like(self.information)
        if self.origin is not None:
            self.information = self.information - self.origin.information
            self.prior_surprise = self.prior_surprise - self.origin.prior_surprise

    def _moments(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        mean = (self.particles.coordinates * weights[:, None]).sum(2)
        centred = self.particles.coordinates - mean[..., None]
        return mean, torch.stack([(each * weight) @ each.T for each, weight in zip(centred, weights, strict=True)])

    def _move(
        self, particles: Population, rows: Tensor, history: History, power: Tensor, random: torch.Generator
    ) -> Tensor:
        state, shares = random.get_state(), []
        for index, row in enumerate(rows.tolist()):
            if not self._decorrelated:
                random.set_state(state)
            one = Population(*(part[index : index + 1] for part in particles.parts()))
            share, self.step_sizes[row] = self._move_one(one, row, history, float(power[index]), random)
            shares.append(share)
        return power.new_tensor(shares)

    def _move_one(
        self, particles: Population, row: int, history: History, power: float, random: torch.Generator
    ) -> tuple[float, float]:
        """Move one episode's particles in place. Returns the share that moved, and the adapted step size."""
        history, step_size = history.rows(slice(row, row + 1)), float(self.step_sizes[row])
        target = LogPosterior(self.model, history, self.probe, power)
        try:
            chains = Chains(target, target.priors.unconstrained(particles.coordinates[0]), step_size, random)
            share = chains.mix(self.moves)
        except NoGradientError:  # the probe has not seen these rows, and a censored one may have no gradient
            steps = self.model.parameters.size + 1
            return float(move(particles, self.model, history, self.mean.new_tensor([power]), steps, random)), step_size
        moved = target.priors.constrained(chains.point.position)[0], *chains.point.terms
        for part, new in zip(particles.parts(), moved, strict=True):
            part[0] = new
        return share, chains.step_size

    def draw_two_sets(self, count: int) -> Tensor:
        """There are few particles, so the sets come from different halves of them, and share none."""
        half, levels = self.size // 2, [even_points(each, 1)[:, 0] for each in (count, 2 * count)]
        first = _quantile_index(self.log_weights[:1, :half].log_softmax(1), levels[0])
        second = _quantile_index(self.log_weights[:1, half:].log_softmax(1), levels[1]) + half
        return self.particles.coordinates[0].T[torch.cat([first[0], second[0]])]

    def draw_rejuvenated(self, count: int, history: History, rows: Tensor) -> Tensor:
        if not (history.stage or self.model.inherits):
            return super().draw_rejuvenated(count, history, rows)
        if count <= self.size * _LEAST_EFFECTIVE:  # few of them are copies
            return self.draw(count, rows)
        parts = []
        for row in rows.tolist():
            picks = _quantile_index(self.log_weights[row, None], even_points(count, 1)[:, 0])
            particles = self.particles.rows(rows.new_tensor([row])).take(picks)
            self._move_one(particles, row, history, 1.0, generator(self.seed, "afresh", history.stage))
            parts.append(particles.take(particles.coordinates[:, 0].argsort(dim=1, stable=True)).coordinates.mT)
        return torch.cat(parts)


def systematic_resampling(log_weights: Tensor, count: int, random: torch.Generator) -> Tensor:
    """`count` particles [B, count] in proportion to their weights [B, P], at evenly spaced levels."""
    return _quantile_index(log_weights, (torch.arange(count) + torch.rand((), generator=random)) / count)


def _quantile_index(log_weights: Tensor, levels: Tensor) -> Tensor:
    """The particles [B, m] at which the cumulative weights reach the levels [m]."""
    cumulative = weights_of(log_weights).cumsum(1)
    return torch.searchsorted(cumulative, levels.to(cumulative) * cumulative[:, -1:]).clamp_(
        max=cumulative.shape[1] - 1
    )


def largest_step(log_weights: Tensor, likelihood: Tensor, remaining: Tensor) -> Tensor:
    """About the largest power of the likelihood, up to `remaining`, that keeps enough particles effective."""

    def enough(rows: Tensor | slice, power: Tensor) -> Tensor:
        trial = torch.addcmul(log_weights[rows], power[:, None], likelihood[rows])
        weights = weights_of(trial.sub_(trial.amax(1, keepdim=True)).clamp_(min=-30))
        return weights.sum(1).square() >= _LEAST_EFFECTIVE * weights.shape[1] * weights.square().sum(1)

    step, rows = remaining.clone(), ~enough(slice(None), remaining)
    if rows.any():
        high = remaining[rows].log()
        low = torch.minimum(high - 4, -likelihood[rows].median(1).values.abs().clamp(min=1).log() - 4)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            fits = enough(rows, middle.exp())
            low, high = middle.where(fits, low), high.where(fits, middle)
        step[rows] = ((low + high) / 2).exp()
    return step


class _Symmetries:
    """A problem's symmetries, which map the posterior onto itself, as in label switching."""

    def __init__(self, model: Model) -> None:
        self.model, self.is_group = model, is_group(model)

    def fold(self, particles: Population) -> Callable[[Tensor], Tensor] | None:
        """Send each particle to its image nearest the best one, so that moves have one mode to fit and not many.

        Returns the test of whether coordinates are still on that side, as the moves must keep them. Only a whole
        group can be folded and spread out again without changing the posterior.
        """
        if not self.is_group:
            return None
        best = (particles.log_prior + particles.earlier + particles.latest).argmax(1)
        reference = particles.coordinates.take_along_dim(best[:, None, None], 2)

        def distances(orbits: Tensor) -> Tensor:
            return (orbits - reference).square_().sum(2)

        def admits(coordinates: Tensor) -> Tensor:
            own, *others = distances(self._orbits(coordinates))
            return own <= functools.reduce(torch.minimum, others, own)

        orbits = self._orbits(particles.coordinates)
        self._place(particles, orbits, distances(orbits).min(0).indices)
        return admits

    def unfold(self, particles: Population, random: torch.Generator) -> None:
        """Send each particle to a random one of its images, itself included."""
        orbits = self._orbits(particles.coordinates)
        picks = torch.randperm(orbits.shape[-1], generator=random).to(orbits.device) % len(orbits)
        self._place(particles, orbits, picks[None])

    def _orbits(self, coordinates: Tensor) -> Tensor:
        """The particles [B, D, P] and their images, [1 + m, B, D, P]."""
        return torch.stack([coordinates, *(image.mT for image in images(self.model, coordinates.mT))])

    def _place(self, particles: Population, orbits: Tensor, picks: Tensor) -> None:
        chosen = orbits.take_along_dim(picks[None, :, None], 0)[0]
        log_prior = self.model.parameters.log_density(chosen.mT)
        inside = log_prior.isfinite()  # rounding can carry a particle at a bound across it
        particles.coordinates.copy_(chosen.where(inside[:, None], particles.coordinates))
        particles.log_prior.copy_(log_prior.where(inside, particles.log_prior))
