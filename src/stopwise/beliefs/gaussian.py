"""The exact posterior of a linear-Gaussian model: a Gaussian prior, and Gaussian readings that are linear in it.

The update is the Kalman filter's, in square-root form, which stays accurate under a vague prior and precise readings.
Each update also tests the model's linearity where the posterior lies. An episode in which that test fails, or which
has a censored reading, is no longer Gaussian, and particles take it over.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple, Self

import torch
from torch import Tensor

from stopwise._utils.errors import StopwiseError
from stopwise._utils.randomness import generator, scrambled_ranks
from stopwise.beliefs.base import BeliefState, InferenceMethod, Pilot, Table, Tabulator, blocks
from stopwise.beliefs.linear import Linearisation, NotLinearGaussianError, function_slopes, linear_model
from stopwise.beliefs.particles import Particles
from stopwise.model.history import History
from stopwise.model.model import Model, add_log_likelihoods
from stopwise.model.outcomes.censoring import EXACT, MISSING
from stopwise.model.outcomes.densities import HALF_LOG_TWO_PI
from stopwise.model.priors.parameters import Parameter

_TEST_SDS = 3.0  # Linearity is tested this far from the posterior mean.
_TEST_DIRECTIONS = 64  # The stages take turns among this many random directions.
_FUNCTION_TOLERANCE = 1e-3  # A function may depart from its linear form by this share of its posterior sd.
_HISTORY_POINTS = 128  # A real history's whole likelihood is compared with the Gaussian at this many points.
_HISTORY_TOLERANCE = 0.02, 1e-3  # They may differ by this many nats, plus this share of the squared distance in sds.
_FEWEST_PARTICLES = 2048
_POINTS_FOR_MOMENTS = 4  # With this many points for each dimension, their first two moments are made exact.

# Means of functions that are not linear come from quasi-Monte Carlo points.
_TABLE_POINTS = {torch.float32: 1024, torch.float64: 32_768}
_EXTRA_WIDTH = 1.2  # They are spread 1 + this / D times as widely as the posterior, and weighted, to reach its tails.
_TABLE_REACH = 5.0  # Beyond the prior's usual range, where a function may be undefined, they stay within this many sds.


class Gaussian(InferenceMethod):
    """The exact update for a normal prior and normal outcomes whose means are linear in the parameters."""

    noise_free = True

    def from_prior(
        self,
        model: Model,
        count: int,
        seed: int,
        dtype: torch.dtype = torch.float32,
        device: torch.device | None = None,
    ) -> "GaussianBeliefState":
        return self._kind()(model, count, seed, dtype, device)

    def _kind(self) -> type["GaussianBeliefState"]:
        return GaussianBeliefState

    def width(self, model: Model) -> int:
        return 4 * (model.parameters.size + 1) ** 2

    def refined(self, model: Model) -> "Gaussian":
        return self

    def fitted(self, model: Model, pilot: Pilot) -> "Gaussian":
        if cause := obstacle(model, pilot.stages):
            raise StopwiseError(
                "belief=gaussian needs a normal prior, and normal outcomes whose means are linear in the parameters "
                f"and whose noise does not depend on them, but {cause}. Use belief=auto."
            )
        return self

    def unreliable_warning(self, share: float) -> str:
        return (
            f"The model is not linear-Gaussian everywhere, and the particles that took over collapsed for {share:.0%} "
            "of the posteriors. Use belief=particles, with a larger belief.count."
        )


class StrictGaussian(Gaussian):
    """For real readings. It marks a posterior that is not Gaussian as unreliable, so that its caller can fall back."""

    def _kind(self) -> type["GaussianBeliefState"]:
        return _StrictBeliefState


def obstacle(model: Model, stages: int) -> str | None:
    """Why the Gaussian update is not exact for this model over so many stages, or None if it seems to be."""
    try:
        linear_model(model).probe(stages)
    except NotLinearGaussianError as error:
        return str(error)
    if model.earlier and StrictGaussian().start(model, 1, 0).unreliable.any():
        return f"{model.earlier.file_name} has a censored reading, or a row at which the model is not linear"
    return None


class LinearFunctions(NamedTuple):
    """F linear functions under B Gaussian posteriors: each is its mean plus its loadings times D standard normals."""

    means: Tensor  # [B, F]
    loadings: Tensor  # [B, F, D]
    exact: Tensor  # Whether the posterior is Gaussian, and the functions are linear where it lies, [B].
    independent: Tensor  # Whether they are also known to be independent of each other, [B].


class Predictive(NamedTuple):
    """An experiment's n readings are `mean + factor @ u` for a standard normal u. They move the mean by `u @ moves`."""

    mean: Tensor  # [n]
    factor: Tensor  # [n, n]
    moves: Tensor  # [n, D]


class GaussianBeliefState(BeliefState):
    """The coordinates are `mean + factor @ z`, for a standard normal z. Both are kept in double precision.

    While no reading has tied two parameters together, the factor is held as its diagonal [B, D], and a reading updates
    only the parameter that it depends on.

    Attributes:
        exact: whether each posterior is Gaussian, [B].
    """

    def __init__(self, model: Model, count: int, seed: int, dtype: torch.dtype, device: torch.device | None) -> None:
        super().__init__(model, count, dtype, device)
        linear, self._seed = linear_model(model), seed
        mean, factor = linear.prior_mean.to(device), linear.prior_factor.to(device)
        is_diagonal = not factor.tril(-1).any()
        self._mean = mean.expand(count, -1)
        self._factor = factor.diagonal().expand(count, -1) if is_diagonal else factor.expand(count, -1, -1)
        self._independent = torch.full_like(self.unreliable, is_diagonal)
        self.exact = torch.ones_like(self.unreliable)
        self._particles: BeliefState | None = None
        self._rotations: Tensor | None = None
        self._measure_from_here()
        self._publish_moments()

    def _measure_from_here(self) -> None:
        """Measure information from the present posterior, which all episodes share."""
        self._start_mean, self._start_factor = self._mean[:1], self._triangular(slice(1))
        identity = torch.eye(self._mean.shape[1]).to(self._mean)
        self._start_whitening = torch.linalg.solve_triangular(self._start_factor[0], identity, upper=False)
        self._entropy_fall = self._mean.new_zeros(self.count)

    def _publish_moments(self) -> None:
        like, factor = self.information, self._factor
        self.mean = self._mean.to(like)
        self.covariance = (
            torch.diag_embed(factor.square().to(like)) if factor.dim() == 2 else (factor @ factor.mT).to(like)
        )

    def as_prior(self, model: Model, count: int) -> Self:
        """The KL from a Gaussian is known exactly, so it is measured from there and needs no origin."""
        clone = super().as_prior(model, count)
        clone.origin = None
        clone._measure_from_here()
        if self._particles is not None:
            clone._particles = self._particles.as_prior(model, count)
        return clone

    def take(self, rows: Tensor) -> Self:
        clone = super().take(rows)
        clone._mean, clone._factor, clone._entropy_fall = self._mean[rows], self._factor[rows], self._entropy_fall[rows]
        clone.exact, clone._independent = self.exact[rows], self._independent[rows]
        clone._rotations = None if self._rotations is None else self._rotations[rows]
        clone._particles = None if self._particles is None or clone.exact.all() else self._particles.take(rows)
        return clone

    def decorrelate(self, seed: int) -> None:
        """Each episode gets its own random rotation of the tables' points."""
        size = self._mean.shape[1]
        noise = torch.randn(self.count, size, size, generator=generator(seed, "rotations"), dtype=torch.float64)
        rotations, triangles = torch.linalg.qr(noise)
        self._rotations = (rotations * triangles.diagonal(dim1=1, dim2=2).sign()[:, None]).to(self._mean)

    # The update.

    def _update(self, history: History) -> None:
        stage = history.stage - 1
        self.step_information = self.log_evidence = torch.zeros_like(self.information)
        if stage not in history.ignored:
            try:
                self.exact = self.exact & self._condition(history, stage)
            except NotLinearGaussianError:
                self.exact = torch.zeros_like(self.exact)
        self._publish_moments()
        if not self.exact.all():
            self._fall_back(history)
        self._require_finite(history)

    def _condition(self, history: History, stage: int) -> Tensor:
        """Condition on one stage's readings, and return whether that was exact, [B]."""
        linear = linear_model(self.model)
        experiment = history.designs[:, stage, None], history.physical[:, stage], stage
        forms = linear.at(*experiment)
        form, readings = Linearisation(*(part[:, 0] for part in forms)), history.observations[:, stage]
        kinds = history.censoring.get(stage)
        missing = torch.zeros_like(form.holds) if kinds is None else kinds == MISSING
        used = form.holds if kinds is None else form.holds & (kinds == EXACT)
        if form.is_correlated:  # The whitening is that of all the readings together.
            used = used & used.all(1, keepdim=True)

        # A reading that is not used becomes a row of zeros, which changes nothing.
        residuals = readings - form.offset - (form.slopes * self._mean[:, None]).sum(-1)
        whitened = form.whitened(torch.cat([form.slopes, residuals[..., None]], -1)).where(used[..., None], 0)
        log_noise = (form.sd.log() + HALF_LOG_TWO_PI).where(used, 0).sum(1)
        before = self._test_points(stage)
        self._kalman_update(whitened[..., :-1], whitened[..., -1], log_noise)

        points = torch.cat([before, self._test_points(stage + 1), self._mean[:, None]], 1)
        return (missing | used & linear.holds_at(forms, points, *experiment)[:, 0]).all(1)

    def _kalman_update(self, slopes: Tensor, residuals: Tensor, log_noise: Tensor) -> None:
        """For readings with unit noise, their slopes [B, n, D], and their residuals from the prediction [B, n]."""
        has_nuisance, wanted = self.model.parameters.has_nuisance, self.model.parameters.interest_size
        before = (self._mean, self._triangular(size=wanted)) if has_nuisance else None
        self._independent = self._independent & ((slopes != 0).sum(-1) <= 1).all(-1)
        if self._factor.dim() == 2 and not self._independent.all():
            self._factor = torch.diag_embed(self._factor)

        # In terms of z, the readings raise the precision along orthogonal directions from 1 to 1 + signal.
        loadings = self.loadings(slopes)
        pull = (loadings * residuals[..., None]).sum(1)
        if self._factor.dim() == 2:
            signal = loadings.square().sum(1)
            shift = pull / (1 + signal)
            self._mean, self._factor = self._mean + self._factor * shift, self._factor * (1 + signal).rsqrt()
        else:
            signal, directions = principal_directions(loadings)
            along, moved = (directions @ pull[..., None]) / (1 + signal[..., None]), self._factor @ directions.mT
            shift, shrinkage = (directions * along).sum(1), 1 - (1 + signal).rsqrt()
            self._mean = self._mean + (moved @ along)[..., 0]
            self._factor = torch.baddbmm(self._factor, moved * shrinkage[:, None], directions, alpha=-1)

        entropy_fall, distance = signal.log1p().sum(1) / 2, shift.square().sum(1)
        misfit = (residuals - (loadings * shift[:, None]).sum(-1)).square().sum(1)
        self._entropy_fall = self._entropy_fall + entropy_fall
        surprise = self._surprise()
        if before is None:
            information, step = (
                surprise + self._entropy_fall,
                entropy_fall + (distance - (signal / (1 + signal)).sum(1)) / 2,
            )
        else:
            after = self._mean, self._triangular(size=wanted)
            information = _divergence(*after, self._start_mean, self._start_factor[:, :wanted, :wanted])
            step = _divergence(*after, *before)
        log_evidence = -(misfit + distance) / 2 - entropy_fall - log_noise
        found = torch.stack([information, step, surprise, log_evidence]).to(self.information)
        self.information, self.step_information, self.prior_surprise, self.log_evidence = found

    def _surprise(self) -> Tensor:
        whitening = self._start_whitening
        if self._factor.dim() == 2:
            trace = self._factor.square() @ whitening.square().sum(0)
        else:
            trace = (whitening @ self._factor).square().sum((1, 2))
        return (trace + ((self._mean - self._start_mean) @ whitening.T).square().sum(1) - len(whitening)) / 2

    def _test_points(self, turn: int) -> Tensor:
        """Two points [B, 2, D] on opposite sides of each posterior."""
        return self._placed(_test_steps(self._mean.shape[1])[turn % _TEST_DIRECTIONS].to(self._mean))

    def _fall_back(self, history: History) -> None:
        """Let particles follow the whole batch, and use their figures where the posterior is not Gaussian."""
        if self._particles is None:
            usual = Particles().suited_to(self.model)
            method = type(usual)(max(_FEWEST_PARTICLES, usual.sizes(self.model)[0]))
            self._particles = method.follow(self.model, history, self._seed, self.information.dtype)
        else:
            self._particles.update(history)
        for name in "information", "step_information", "prior_surprise", "log_evidence", "mean", "covariance":
            setattr(self, name, where_exact(self.exact, getattr(self, name), getattr(self._particles, name)))
        self.unreliable = self._particles.unreliable & ~self.exact

    # Closed forms.

    def loadings(self, slopes: Tensor, rows: slice | Tensor = slice(None)) -> Tensor:
        """The slopes with respect to z [R, m, D], of linear functions with these slopes [R or 1, m, D]."""
        factor = self._factor[rows]
        return slopes * factor[:, None] if factor.dim() == 2 else slopes @ factor

    def predictive(self, history: History) -> Predictive | None:
        """The distribution of a single episode's latest readings before they are taken in, if it is Gaussian."""
        stage = history.stage - 1
        try:
            forms = linear_model(self.model).at(history.designs[:, stage, None], history.physical[:, stage], stage)
        except NotLinearGaussianError:
            return None
        if not (self.exact.all() and forms.holds.all()):
            return None
        offset, slopes, noise, _ = (part[0, 0] for part in forms)
        loadings = self.loadings(slopes[None])
        factor = _cholesky_of(torch.cat([loadings[0], noise if forms.is_correlated else noise[:, 0].diag()], 1)[None])[
            0
        ]
        moves = self._placed(torch.linalg.solve_triangular(factor, loadings[0], upper=False))[0] - self._mean
        return Predictive(offset + slopes @ self._mean[0], factor, moves)

    def linear_functions(self, tabulator: Tabulator) -> LinearFunctions | None:
        """The distribution of the tabulator's functions, or None if they are not linear."""
        if (slopes := function_slopes(tabulator, self.model)) is None:
            return None
        slopes, steps = slopes.to(self._mean), _test_steps(self._mean.shape[1])[0].to(self._mean)
        values = tabulator(self._placed(torch.cat([0 * steps[:1], steps])))
        means, loadings = values[..., 0], self.loadings(slopes[None])
        error = (values[..., 1:] - means[..., None] - loadings @ steps.T).abs().amax((1, 2))
        exact = self.exact & (error <= _FUNCTION_TOLERANCE * loadings.abs().amax((1, 2)))
        share_nothing = bool(((slopes != 0).sum(0) <= 1).all())
        return LinearFunctions(means, loadings, exact, exact & self._independent & share_nothing)

    def _placed(self, normals: Tensor, rows: slice | Tensor = slice(None)) -> Tensor:
        """The coordinates [R, M, D] at values [M, D] of z."""
        factor = self._factor[rows]
        return self._mean[rows, None] + (normals * factor[:, None] if factor.dim() == 2 else normals @ factor.mT)

    def _triangular(self, rows: slice | Tensor = slice(None), size: int | None = None) -> Tensor:
        """The Cholesky factor [R, size, size] of the covariance of the first `size` coordinates, by default all."""
        factor = self._factor[rows, :size]
        return torch.diag_embed(factor) if factor.dim() == 2 else _cholesky_of(factor)

    # Draws, for whatever has no closed form.

    def _or_particles(self, own: Tensor, rows: slice | Tensor, theirs: Callable[[BeliefState], Tensor]) -> Tensor:
        own, exact = own.to(self.information), self.exact[rows]
        return own if self._particles is None or exact.all() else where_exact(exact, own, theirs(self._particles))

    def draw(self, count: int, rows: slice | Tensor = slice(None)) -> Tensor:
        factor = self._triangular(rows).to(self.information)
        draws = self._mean[rows, None].to(factor) + _normal_points(count, factor.shape[1]).to(factor) @ factor.mT
        return self._or_particles(draws, rows, lambda particles: particles.draw(count, rows))

    def draw_rejuvenated(self, count: int, history: History, rows: Tensor) -> Tensor:
        draws = self.draw(count, rows)
        return self._or_particles(draws, rows, lambda particles: particles.draw_rejuvenated(count, history, rows))

    def draw_nuisance(self, interest: Tensor, count: int, history: History, rows: Tensor) -> Tensor:
        wanted, mean, factor = interest.shape[2], self._mean[rows, None], self._triangular(rows)
        deviations = (interest - mean[..., :wanted]).mT
        known = torch.linalg.solve_triangular(factor[:, :wanted, :wanted], deviations, upper=False)
        centres = mean[..., wanted:] + (factor[:, wanted:, :wanted] @ known).mT
        spread = _normal_points(count, factor.shape[1] - wanted).to(factor) @ factor[:, wanted:, wanted:].mT
        draws = centres[:, :, None] + spread[:, None]
        return self._or_particles(
            draws, rows, lambda particles: particles.draw_nuisance(interest, count, history, rows)
        )

    def marginal(self, parameter: Parameter) -> tuple[Tensor, Tensor]:
        space, count = self.model.parameters, _POINTS_FOR_MOMENTS * parameter.size
        if self._particles is None:
            axes = dict(space.split(torch.eye(space.size).to(self._mean)))[parameter]
            factor = _cholesky_of(self.loadings(axes.T[None]))
            normals = _normal_points(count, parameter.size).to(factor)
            own = ((self._mean @ axes)[:, None] + normals @ factor.mT).to(self.information)
        else:
            own = dict(space.split(self.draw(max(_FEWEST_PARTICLES, _POINTS_FOR_MOMENTS * space.size))))[parameter]
        return own, torch.full_like(own[..., 0], 1 / own.shape[1])

    def below(self, coordinates: Tensor) -> Tensor:
        sd = self._factor if self._factor.dim() == 2 else self._factor.norm(dim=2)
        chances = torch.special.ndtr((coordinates - self._mean) / sd)
        return self._or_particles(chances, slice(None), lambda particles: particles.below(coordinates))

    def tables(self, tabulator: Tabulator, stepped: bool = False) -> Iterator[Table]:
        like, count = self.information, _TABLE_POINTS[self.information.dtype]
        normals, weights = (each.to(like) for each in _weighted_points(count, self._mean.shape[1]))
        lowest, highest = (end.to(like) for end in self.model.parameters.reach())
        for rows in blocks(self.count, normals.numel()):
            factor, mean = self._triangular(rows), self._mean[rows, None].to(like)
            factor = (factor if self._rotations is None else factor @ self._rotations[rows]).to(like)
            reach = _TABLE_REACH * factor.norm(dim=2)[:, None]
            points = (mean + normals @ factor.mT).clamp(lowest.minimum(mean - reach), highest.maximum(mean + reach))
            shares = weights.expand(len(points), -1)
            if self._particles is not None:
                points = where_exact(self.exact[rows], points, self._particles.draw(count, rows))
                shares = shares.where(self.exact[rows, None], 1 / count)
            yield Table(tabulator(points).to(like), shares)


class _StrictBeliefState(GaussianBeliefState):
    _history: History | None = None

    def _update(self, history: History) -> None:
        self._history = history
        super()._update(history)

    def _fall_back(self, history: History) -> None:
        self.unreliable = ~self.exact

    def as_prior(self, model: Model, count: int) -> Self:
        clone = super().as_prior(model, count)
        clone._history = model.start(count) if model.earlier else None
        return clone

    def take(self, rows: Tensor) -> Self:
        clone = super().take(rows)
        clone._history = None if self._history is None else self._history.rows(rows)
        return clone

    def unresolved(self, cells: float) -> Tensor:
        """Also test all the readings where the posterior is now, which may be far from where each was tested."""
        if self._history is None or self.unreliable.any():
            return self.unreliable
        linear, normals = linear_model(self.model), _normal_points(_HISTORY_POINTS, self._mean.shape[1])
        normals = torch.cat([0 * normals[:1], normals * torch.linspace(1, 2, len(normals))[:, None]]).to(self._mean)
        points, distances = self._placed(normals), normals.square().sum(1)
        standard = torch.linalg.solve_triangular(linear.prior_factor, (points - linear.prior_mean).mT, upper=False)
        log_ratio = (distances - standard.square().sum(1)) / 2  # of the prior to the Gaussian posterior
        add_log_likelihoods(log_ratio, self.model, self.model.values(points), self._history)
        nats, share = _HISTORY_TOLERANCE
        return ~((log_ratio - log_ratio[:, :1]).abs() <= nats + share * distances).all(1)


def is_gaussian(posteriors: BeliefState) -> bool:
    """Whether all the posteriors are exactly Gaussian."""
    return isinstance(posteriors, GaussianBeliefState) and bool(posteriors.exact.all())


def linear_functions(posteriors: BeliefState, tabulator: Tabulator) -> LinearFunctions | None:
    """The exact distribution of the tabulator's functions, if they are linear and the belief is Gaussian."""
    return posteriors.linear_functions(tabulator) if isinstance(posteriors, GaussianBeliefState) else None


def where_exact(exact: Tensor, closed_form: Tensor, estimate: Tensor) -> Tensor:
    """The closed form [B, ...] where it is `exact` [B], and the estimate elsewhere."""
    return closed_form.where(exact.view(exact.shape + (1,) * (closed_form.dim() - exact.dim())), estimate)


def principal_directions(loadings: Tensor) -> tuple[Tensor, Tensor]:
    """The squared singular values [..., k] and the right singular vectors [..., k, D] of loadings [..., n, D]."""
    if loadings.shape[-2] == 1:
        signal = loadings.square().sum(-1)
        return signal, loadings * signal.clamp(min=torch.finfo(signal.dtype).tiny).rsqrt()[..., None]
    _, sizes, directions = torch.linalg.svd(loadings, full_matrices=False)
    return sizes.square(), directions


def _cholesky_of(loadings: Tensor) -> Tensor:
    """The Cholesky factor [B, m, m] of loadings [B, m, D] times their transpose, without forming that product."""
    upper = torch.linalg.qr(loadings.mT, mode="r").R
    return upper.mT * upper.diagonal(dim1=1, dim2=2).sign()[:, None]


def _divergence(mean: Tensor, factor: Tensor, base_mean: Tensor, base_factor: Tensor) -> Tensor:
    """The KL [B] of Gaussians from base ones, over as many leading coordinates as their Cholesky factors have."""
    size = factor.shape[-1]
    columns = torch.cat([factor, (mean - base_mean)[:, :size, None]], 2)
    whitened = torch.linalg.solve_triangular(base_factor, columns, upper=False)
    return (whitened.square().sum((1, 2)) - size) / 2 - whitened.diagonal(dim1=1, dim2=2).log().sum(1)


@functools.cache
def _test_steps(size: int) -> Tensor:
    """Opposite pairs of values of z, [directions, 2, size]."""
    signs = 2.0 * torch.randint(2, (_TEST_DIRECTIONS, 1, size), generator=generator("test directions")) - 1
    return _TEST_SDS * torch.cat([signs, -signs], 1).double()


def _normal_scores(count: int, size: int) -> Tensor:
    ranks = scrambled_ranks(count, size)
    return torch.special.ndtri((ranks[:, ranks[0].argsort()].T.double() + 0.5) / count)


def _standardised(points: Tensor, weights: Tensor) -> Tensor:
    """Points [M, D], moved so that their weighted mean is 0 and their covariance the identity."""
    centred = points - weights @ points
    factor = torch.linalg.cholesky(centred.T @ (weights[:, None] * centred))
    return torch.linalg.solve_triangular(factor, centred.T, upper=False).T.contiguous()


@functools.lru_cache(maxsize=32)
def _normal_points(count: int, size: int) -> Tensor:
    """Evenly spread standard normal points [count, size], in order of their first coordinate.

    If there are enough of them, their first two moments are exact.
    """
    points = _normal_scores(count, size)
    return (
        _standardised(points, points.new_full((count,), 1 / count)) if count >= _POINTS_FOR_MOMENTS * size else points
    )


@functools.lru_cache(maxsize=8)
def _weighted_points(count: int, size: int) -> tuple[Tensor, Tensor]:
    """Points [count, size] and their weights [count] for a standard normal, by importance sampling from a wider one."""
    scores, width = _normal_scores(count, size), 1 + _EXTRA_WIDTH / size
    weights = ((1 - width**2) / 2 * scores.square().sum(1)).softmax(0)
    return _standardised(width * scores, weights) if count >= _POINTS_FOR_MOMENTS * size else width * scores, weights
