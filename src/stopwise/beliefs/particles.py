"""Posteriors as weighted particles: sequential Monte Carlo with tempering, resampling and MCMC moves."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Self

import torch
from torch import Tensor

from stopwise._utils.errors import require_count
from stopwise._utils.randomness import even_points, generator, seeded
from stopwise.beliefs.base import BeliefState, InferenceMethod, Pilot, Table, Tabulator, blocks, weights_of
from stopwise.beliefs.mcmc import Swarm, cholesky, move, scored, weighted_moments
from stopwise.model.history import History
from stopwise.model.model import Model, add_log_likelihoods
from stopwise.model.outcomes.densities import IMPOSSIBLE
from stopwise.model.priors.parameters import Parameter
from stopwise.model.symmetries import has_symmetries, images, is_group

# Particles under a problem's symmetries, which map the posterior onto itself and leave the likelihood as it is.


class Mirrors:
    def __init__(self, model: Model) -> None:
        self.model, self.is_group = model, is_group(model)

    def fold(self, swarm: Swarm) -> Callable[[Tensor], Tensor] | None:
        """Send each particle to its image nearest the best one, so that moves have one mode to fit and not many.

        Returns the test of whether coordinates are still on that side, as the moves must keep them. Only a whole
        group can be folded and spread out again without changing the posterior.
        """
        if not self.is_group:
            return None
        best = (swarm.log_prior + swarm.earlier + swarm.latest).argmax(1)
        reference = swarm.coordinates.take_along_dim(best[:, None, None], 2)

        def distances(options: Tensor) -> Tensor:
            return (options - reference).square_().sum(2)

        def admits(coordinates: Tensor) -> Tensor:
            own, *others = distances(self._options(coordinates))
            return own <= functools.reduce(torch.minimum, others, own)

        options = self._options(swarm.coordinates)
        self._place(swarm, options, distances(options).min(0).indices)
        return admits

    def spread(self, swarm: Swarm, random: torch.Generator) -> None:
        """Send each particle to a random one of its images, itself included."""
        options = self._options(swarm.coordinates)
        picks = torch.randperm(options.shape[-1], generator=random).to(options.device) % len(options)
        self._place(swarm, options, picks[None])

    def _options(self, coordinates: Tensor) -> Tensor:
        """The particles [B, D, P] and their images, [1 + m, B, D, P]."""
        return torch.stack([coordinates, *(image.mT for image in images(self.model, coordinates.mT))])

    def _place(self, swarm: Swarm, options: Tensor, picks: Tensor) -> None:
        chosen = options.take_along_dim(picks[None, :, None], 0)[0]
        log_prior = self.model.parameters.log_density(chosen.mT)
        inside = log_prior.isfinite()  # rounding can carry a particle at a bound across it
        swarm.coordinates.copy_(chosen.where(inside[:, None], swarm.coordinates))
        swarm.log_prior.copy_(log_prior.where(inside, swarm.log_prior))


# Integrating nuisance parameters η out, given draws of the parameters of interest φ.


_INNER = 32
_WIDEN = 1.3
NEIGHBOURHOOD = 512  # posterior draws among which to look for a value's neighbours
_NEIGHBOURS = 48
_SETTLING_STEPS = 1, 6  # of MCMC, with the stragglers dropped before each run
_STRAGGLING = 6.0  # nats below a group's best particle, plus one for each dimension


def conditional_gaussian(covariance: Tensor, wanted: int) -> tuple[Tensor, Tensor]:
    """The slope [B, η, φ] of E[η | φ] and a factor [B, η, η] of Cov(η | φ), where φ is the first `wanted` entries."""
    factor = cholesky(covariance)
    slope = torch.linalg.solve_triangular(
        factor[:, :wanted, :wanted], factor[:, wanted:, :wanted], upper=False, left=False
    )
    return slope, factor[:, wanted:, wanted:]


def log_marginal_likelihood(
    model: Model, history: History, draws: Tensor, mean: Tensor, covariance: Tensor, prior_draws: Tensor
) -> Tensor:
    """ln p(history | φ) at the φ of posterior draws [B, M, D], [B, M].

    It is importance sampling over η. The proposal mixes the posterior's Gaussian fit given φ with the prior, which
    keeps the weights bounded where that fit is poor. Each draw's own η is one of the samples: an estimate can then
    be too high, but never absurdly low.
    """
    space, wanted = model.parameters, model.parameters.interest_size
    nuisance = space.nuisance
    noise = torch.special.ndtri(even_points(_INNER - 1, space.size - wanted)).to(draws)
    from_prior = prior_draws[: _INNER // 4, wanted:]
    share = len(from_prior) / (len(from_prior) + _INNER)
    results = []
    for rows in blocks(len(draws), draws.shape[1] * _INNER * space.size):
        interest, own = draws[rows, :, None, :wanted], draws[rows, :, None, wanted:]
        slope, factor = conditional_gaussian(covariance[rows], wanted)
        factor = _WIDEN * factor
        centre = mean[rows, None, None, wanted:] + (interest - mean[rows, None, None, :wanted]) @ slope.mT[:, None]
        samples = torch.cat([own, centre + (noise @ factor.mT)[:, None], from_prior.expand(*own.shape[:2], -1, -1)], 2)
        whitened = torch.linalg.solve_triangular(factor[:, None], (samples - centre).mT, upper=False)
        log_scale = factor.diagonal(dim1=1, dim2=2).log().sum(1) + 0.5 * noise.shape[1] * math.log(2 * math.pi)
        log_gaussian = -0.5 * whitened.square().sum(2) - log_scale[:, None, None]
        parts = samples.split([each.size for each in nuisance], -1)
        log_prior = sum(each.log_density(part) for each, part in zip(nuisance, parts, strict=True))
        assert isinstance(log_prior, Tensor)
        log_weights = log_prior - torch.logaddexp(math.log(1 - share) + log_gaussian, math.log(share) + log_prior)
        theta = model.values(torch.cat([interest.expand(-1, -1, samples.shape[2], -1), samples], -1))
        add_log_likelihoods(log_weights, model, theta, history.rows(rows))
        results.append(log_weights.nan_to_num(IMPOSSIBLE, neginf=IMPOSSIBLE).logsumexp(2) - math.log(samples.shape[2]))
    return torch.cat(results)


def nuisance_given(
    model: Model, history: History, draws: Tensor, interest: Tensor, count: int, random: torch.Generator
) -> Tensor:
    """Draws [B, G, count, η] from p(η | φ, history) at each φ of `interest` [B, G, w], given joint draws [B, P, D].

    The η of the draws nearest in φ start an MCMC with φ held fixed, so no shape is assumed.
    """
    _, groups, wanted = interest.shape
    if not (history.stage or model.inherits):  # parameters are independent under the prior
        picks = (even_points(count, 1)[:, 0] * draws.shape[1]).long()
        ordered = draws[:, draws[0, :, wanted].argsort(stable=True)]
        return ordered[:, None, picks, wanted:].expand(-1, groups, -1, -1)
    starts = _neighbours(draws, interest)
    starts = starts[:, :, torch.arange(count) % starts.shape[2]]
    coordinates = torch.cat([interest[:, :, None].expand(-1, -1, count, -1), starts], -1).flatten(0, 1).mT
    history = history.rows(torch.arange(len(history)).repeat_interleave(groups))
    swarm, power = scored(coordinates, model, history), coordinates.new_ones(len(coordinates))
    for steps in _SETTLING_STEPS:
        swarm = _without_stragglers(swarm, _STRAGGLING + starts.shape[-1])
        move(swarm, model, history, power, steps, random, held=wanted)
    return swarm.coordinates[:, wanted:].mT.unflatten(0, (-1, groups))


def _neighbours(draws: Tensor, interest: Tensor) -> Tensor:
    """The η [B, G, m, η] of the draws nearest to each φ, carried there along their own regression on φ."""
    wanted = interest.shape[-1]
    spread = draws[..., :wanted].std(1, keepdim=True).clamp(min=1e-12)
    offsets = (draws[:, None, :, :wanted] - interest[:, :, None]) / spread[:, None]
    nearest = offsets.square().sum(-1).argsort(dim=-1, stable=True)[..., :_NEIGHBOURS, None]
    offsets, nuisance = offsets.take_along_dim(nearest, 2), draws[:, None, :, wanted:].take_along_dim(nearest, 2)
    centred = offsets - offsets.mean(2, keepdim=True)
    gram = centred.mT @ centred + 1e-2 * torch.eye(wanted).to(centred)
    return nuisance - offsets @ torch.linalg.solve(gram, centred.mT @ (nuisance - nuisance.mean(2, keepdim=True)))


def _without_stragglers(swarm: Swarm, margin: float) -> Swarm:
    """Replace particles that are far less probable than their swarm's best by copies of the others."""
    density = (swarm.log_prior + swarm.earlier + swarm.latest).nan_to_num(-math.inf, neginf=-math.inf)
    kept = density >= density.amax(1, keepdim=True) - margin
    order = (~kept).byte().argsort(dim=1, stable=True)
    return swarm.take(order.gather(1, torch.arange(kept.shape[1], device=kept.device) % kept.sum(1, keepdim=True)))


MAX_PARTICLES = 1_000_000
_LEAST_EFFECTIVE = 0.4  # resample before the effective share of the particles falls below this
_LEAST_MOVED = 0.05  # when fewer than this share move, the particles are copies of a few: they have collapsed
_FRESH_MOVES = 5
_PRIOR_SURPLUS = 8  # draws from the prior, of which one is kept, evenly along the first coordinate
_MAX_ROUNDS = 100  # of tempering, for one reading


class Particles(InferenceMethod):
    """`count` particles, with `moves` MCMC steps after each resampling. None scales either with the dimension."""

    def __init__(self, count: int | None = None, moves: int | None = None) -> None:
        self.count = count if count is None else require_count("belief.count", count, 8, MAX_PARTICLES)
        self.moves = moves if moves is None else require_count("belief.moves", moves, 0, 1000)

    def sizes(self, model: Model) -> tuple[int, int]:
        dimensions = model.parameters.size
        count = 128 * max(4, dimensions) if self.count is None else self.count
        return count, max(3, dimensions + 1) if self.moves is None else self.moves

    def blank(
        self,
        model: Model,
        count: int,
        seed: int,
        dtype: torch.dtype = torch.float32,
        device: torch.device | None = None,
    ) -> BeliefState:
        return ParticleBeliefState(model, *self.sizes(model), count, seed, dtype, device)

    def width(self, model: Model) -> int:
        return self.sizes(model)[0] * (model.parameters.size + 4)

    def refined(self, model: Model) -> "Particles":
        count, moves = self.sizes(model)
        return Particles(min(2 * count, MAX_PARTICLES), moves)

    def fitted(self, model: Model, pilot: Pilot) -> "Particles":
        return Particles(*self.sizes(model))

    def trouble(self, share: float) -> str:
        return (
            f"The particles collapsed in {share:.0%} of the posteriors: they became copies of a few, so information "
            f"and intervals are unreliable there. Raise belief.count (now {self.count}) or belief.moves "
            f"(now {self.moves})."
        )


class ParticleBeliefState(BeliefState):
    """Unless scattered, all episodes use the same random numbers, so that none depends on its place in the batch.

    The information is E[ln likelihood] - ln evidence, with the evidence estimated from the weights.
    """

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
        self._prior_draws, self._scattered = first, False
        self._mirrors = Mirrors(model) if has_symmetries(model) else None
        self._order: Tensor | None = None  # of the particles along the first coordinate
        self._prior_entropy = -model.parameters.log_density(first[:, : model.parameters.interest_size]).mean()
        self.log_weights = first.new_full((count, size), -math.log(size))
        self.swarm = Swarm(
            first.T.repeat(count, 1, 1),
            model.parameters.log_density(first).repeat(count, 1),
            torch.zeros_like(self.log_weights),
            torch.zeros_like(self.log_weights),
        )
        self._total_log_evidence = torch.zeros_like(self.information)
        self.mean, self.covariance = weighted_moments(self.swarm.coordinates, self.log_weights.exp())

    def scatter(self, seed: int) -> None:
        with seeded(seed, "scatter"):
            draws = self.model.truths(self.count * self.size).to(self.information)
        coordinates = draws.unflatten(0, (self.count, self.size)).mT.contiguous()
        self.swarm = scored(coordinates, self.model, self.model.start(self.count))
        # Draws given earlier rows can lie just past a hard edge of their likelihood.
        ruled_out = self.swarm.earlier < self.swarm.earlier.amax(1, keepdim=True) + IMPOSSIBLE / 2
        self.log_weights = (IMPOSSIBLE * ruled_out).to(coordinates).log_softmax(1)
        self.mean, self.covariance = weighted_moments(coordinates, self.log_weights.exp())
        self._order, self._scattered = None, True

    def take(self, rows: Tensor) -> Self:
        twin = super().take(rows)
        twin.swarm, twin.log_weights = self.swarm.rows(rows), self.log_weights[rows]
        twin._total_log_evidence = self._total_log_evidence[rows]
        twin._order = None if self._order is None else self._order[rows]
        return twin

    def _update(self, history: History) -> None:
        swarm, parameters = self.swarm, self.model.parameters
        swarm.earlier.add_(swarm.latest)
        self.log_evidence, self.unreliable = torch.zeros_like(self.information), self.unreliable.clone()
        for rows in blocks(self.count, self.size):
            theta = self.model.values(swarm.coordinates[rows].mT)
            swarm.latest[rows] = self.model.log_likelihood(theta, history.rows(rows), history.stage - 1)
        if not swarm.latest.isfinite().all():
            self.log_evidence = swarm.latest.sum(1)
            self._require_finite(history)
        self._temper(history)

        weights, previous = weights_of(self.log_weights), self.information
        self._total_log_evidence = self._total_log_evidence + self.log_evidence
        self.mean, self.covariance = weighted_moments(swarm.coordinates, weights)
        if parameters.has_nuisance:
            draws = self.draw(max(64, self.size // 16))
            fit = log_marginal_likelihood(self.model, history, draws, self.mean, self.covariance, self._prior_draws)
            self.information = fit.mean(1) - self._total_log_evidence
            self.step_information = self.information - previous  # equal to the step's own KL on average
            log_prior = parameters.log_density(draws[..., : parameters.interest_size]).mean(1)
        else:
            self.information = (weights * (swarm.earlier + swarm.latest)).sum(1) - self._total_log_evidence
            self.step_information = (weights * swarm.latest).sum(1) - self.log_evidence
            log_prior = (weights * swarm.log_prior).sum(1)
        self.prior_surprise = -log_prior - self._prior_entropy
        self._require_finite(history)

    def _temper(self, history: History) -> None:
        """Bring the latest likelihood in by powers that leave enough effective particles, moving them in between."""
        rows = torch.arange(self.count, device=self.log_weights.device)
        remaining = torch.ones_like(self.information)
        for round_number in range(_MAX_ROUNDS + 1):
            log_weights, latest = self.log_weights[rows], self.swarm.latest[rows]
            best = latest.amax(1, keepdim=True)
            step = remaining if round_number == _MAX_ROUNDS else _largest_step(log_weights, latest - best, remaining)
            log_weights = torch.addcmul(log_weights, step[:, None], latest - best)
            total = log_weights.logsumexp(1)
            self.log_evidence[rows] += total + step * best[:, 0]
            self.log_weights[rows] = log_weights - total[:, None]
            if round_number == _MAX_ROUNDS:
                self.unreliable[rows] = True
            rows, remaining = rows[step < remaining], (remaining - step)[step < remaining]
            if not len(rows):
                return
            for block in blocks(len(rows), self.size, 2**16):
                self._rejuvenate(rows[block], 1 - remaining[block], history, round_number)

    def _rejuvenate(self, rows: Tensor, power: Tensor, history: History, round_number: int) -> None:
        own = [int(rows[0])] if self._scattered else []
        random = generator(self.seed, history.stage, round_number, *own)
        levels = (torch.arange(self.size) + torch.rand((), generator=random)) / self.size
        swarm = self.swarm.rows(rows).take(_quantile_index(self.log_weights[rows], levels))
        admits = self._mirrors.fold(swarm) if self._mirrors else None
        moved = move(
            swarm, self.model, history.rows(rows), power, self.moves, random, admits=admits, scattered=self._scattered
        )
        if self._mirrors:
            self._mirrors.spread(swarm, random)
        self.swarm.assign(rows, swarm)
        self._order = None
        self.log_weights[rows] = -math.log(self.size)
        self.unreliable[rows] |= moved < _LEAST_MOVED

    def draw(self, count: int, rows: slice | Tensor = slice(None)) -> Tensor:
        """Systematic resampling along the first coordinate, which stratifies that one."""
        if self._order is None:
            self._order = self.swarm.coordinates[:, 0].argsort(dim=1, stable=True)
        coordinates, order = self.swarm.coordinates[rows], self._order[rows]
        picks = order.gather(1, _quantile_index(self.log_weights[rows].gather(1, order), even_points(count, 1)[:, 0]))
        return coordinates.gather(2, picks[:, None].expand(-1, coordinates.shape[1], -1)).mT

    def draw_afresh(self, count: int, history: History, rows: Tensor) -> Tensor:
        """Copies of the particles, moved apart, which follow the posterior better than the particles themselves."""
        if not (history.stage or self.model.inherits):
            with seeded(self.seed, "afresh"):
                draws = self.model.parameters.sample(_PRIOR_SURPLUS * count).to(self.mean)
            return draws[draws[:, 0].argsort()][_PRIOR_SURPLUS // 2 :: _PRIOR_SURPLUS].expand(len(rows), -1, -1)
        parts = []
        for block in blocks(len(rows), count, 2**16):
            some = rows[block]
            swarm = self.swarm.rows(some).take(_quantile_index(self.log_weights[some], even_points(count, 1)[:, 0]))
            random = generator(self.seed, "afresh", history.stage)
            move(swarm, self.model, history.rows(some), self.mean.new_ones(len(some)), _FRESH_MOVES, random)
            parts.append(swarm.take(swarm.coordinates[:, 0].argsort(dim=1, stable=True)).coordinates.mT)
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
            for block in blocks(len(rows), interest.shape[1] * max(count, NEIGHBOURHOOD // 4), 2**16)
        ]
        return torch.cat(parts)

    def tables(self, tabulator: Tabulator, stepped: bool = False) -> Iterator[Table]:
        for rows in blocks(self.count, self.size * self.model.parameters.size):
            values = tabulator(self.swarm.coordinates[rows].mT).to(self.information)
            yield Table(values, weights_of(self.log_weights[rows]))

    def marginal(self, parameter: Parameter) -> tuple[Tensor, Tensor]:
        return dict(self.model.parameters.split(self.swarm.coordinates.mT))[parameter], self.log_weights.exp()

    def below(self, coordinates: Tensor) -> Tensor:
        return (self.log_weights.exp()[:, None] * (self.swarm.coordinates < coordinates[..., None])).sum(2)


def _quantile_index(log_weights: Tensor, levels: Tensor) -> Tensor:
    cumulative = weights_of(log_weights).cumsum(1)
    return torch.searchsorted(cumulative, levels.to(cumulative) * cumulative[:, -1:]).clamp_(
        max=cumulative.shape[1] - 1
    )


def _largest_step(log_weights: Tensor, likelihood: Tensor, remaining: Tensor) -> Tensor:
    """About the largest power of the likelihood, up to `remaining`, that keeps enough particles effective."""

    def enough(rows: Tensor | slice, power: Tensor) -> Tensor:
        trial = torch.addcmul(log_weights[rows], power[:, None], likelihood[rows])
        weights = weights_of(trial.sub_(trial.amax(1, keepdim=True)).clamp_(min=-30))
        return weights.sum(1).square() >= _LEAST_EFFECTIVE * weights.shape[1] * weights.square().sum(1)

    step, rows = remaining.clone(), ~enough(slice(None), remaining)
    if rows.any():
        high = remaining[rows].log()
        low = torch.minimum(high - 4, -likelihood[rows].median(1).values.abs().clamp(min=1).log() - 4)
        for _ in range(6):
            middle = (low + high) / 2
            fits = enough(rows, middle.exp())
            low, high = middle.where(fits, low), high.where(fits, middle)
        step[rows] = ((low + high) / 2).exp()
    return step
