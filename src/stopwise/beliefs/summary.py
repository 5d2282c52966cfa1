"""The posterior as a user reads it: by name, in the parameters' own units."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from stopwise._utils.errors import StopwiseError, listed, require_count, require_option
from stopwise._utils.notebooks import html_output, html_table, optional_library
from stopwise._utils.randomness import generator
from stopwise._utils.torch_runtime import own_default
from stopwise.beliefs.base import BeliefState
from stopwise.beliefs.gaussian import is_gaussian
from stopwise.beliefs.importance import importance_sample, is_degenerate, sobol_levels
from stopwise.beliefs.particles import ParticleBeliefState
from stopwise.model.derived import Derived
from stopwise.model.history import History
from stopwise.model.model import Model, add_log_likelihoods
from stopwise.model.outcomes.densities import log_prob
from stopwise.model.priors.parameters import Parameter
from stopwise.model.symmetries import period_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_QUANTILE_DRAWS, _MANY_DRAWS = 8192, 32_768  # for modes and samples, and for covariances and densities
_LEAST_RESULTANT = 1e-6  # an angle with a shorter mean resultant length has no mean direction

# Heavy tails, which few particles reach.
_ROUGH_SD = 0.02  # the relative standard error from which an sd is estimated again, on importance samples
_TAIL_SAMPLES = 32_768
_LEAST_SD_SHARE = 0.7  # if those give less than this share of the particles' sd, they have missed a far mode

# Discrete parameters.
_MOST_VALUES, _SHOWN_VALUES = 200, 6  # that are listed in `probabilities`, and in words
_NEGLIGIBLE = 1e-9  # the total probability of the values that may go unlisted

# Separate modes of a marginal.
_SLICES = 100  # the draws are cut into slices of equal probability, whose widths show the density
_LEAST_MODE = 4  # the fewest slices that make a mode
_VALLEY = 5.0  # two modes are separate if the density between them is this many times lower than at both

# The random search for the joint mode.
_STARTS = 2048
_ROUNDS, _STEPS = 40, 256
_LONGEST, _SHORTEST = 1.0, 1e-3  # a step's length, as a multiple of the difference between two draws

# Marginal densities.
_POINTS = 101
_WINDOW = 0.02  # the probability to either side over which a density is averaged; it is less in the tails


class Mode(NamedTuple):
    """One of several separate modes of a marginal."""

    mean: float
    sd: float
    probability: float


class PosteriorSummary:
    """A posterior, or a batch [...] of them. Values are tensors of shape [..., *the parameter's shape].

    Attributes:
        mean, sd: by the name of each parameter, and of each of the problem's `quantities`.
            An angle's mean is its mean direction, and its sd the root mean square of its distance from that.
        information: the KL divergence from the prior, in nats, for the parameters of interest.
        probabilities: for each discrete parameter with at most 200 values in play, each value's probability.
        periods: for each angle, after which it repeats.
        collapsed: whether the particles collapsed, in which case all of this is unreliable.
    """

    def __init__(self, posteriors: BeliefState, history: History, batch: torch.Size) -> None:
        self._history = history
        self._posteriors, self._batch, self._space = posteriors, batch, posteriors.model.parameters
        self.information = self._shaped(_information(posteriors))
        self.collapsed = self._shaped(posteriors.unreliable)
        self.mean: dict[str, Tensor] = {}
        self.sd: dict[str, Tensor] = {}
        self.probabilities: dict[str, dict[float | str, Tensor]] = {}
        self.periods: dict[str, Tensor] = {}
        for parameter in sorted(self._space.parameters, key=lambda each: self._space.names.index(each.name)):
            self._summarise(parameter)
        self._quantities = Derived(posteriors.model, "quantities")
        if self._quantities.shapes:
            self._summarise_quantities()

    def _summarise_quantities(self) -> None:
        hook, parts = self._quantities, []

        def tabulate(coordinates: Tensor) -> Tensor:
            values = hook(hook.theta(coordinates)).values()
            return torch.cat([each.reshape(*each.shape[:2], -1) for each in values], 2).mT

        for values, weights in self._posteriors.tables(tabulate):
            mean = values @ weights[..., None]
            sd = ((values - mean).square() @ weights[..., None]).sqrt()
            corrected = self._corrected_for_tails(
                mean[..., 0], sd[..., 0], values.mT, weights, lambda each: tabulate(each).mT
            )
            parts.append(torch.stack(corrected, -1))
        moments = torch.cat(parts).split([shape.numel() for shape in hook.shapes.values()], 1)
        for (name, shape), both in zip(hook.shapes.items(), moments, strict=True):
            self.mean[name], self.sd[name] = (each.reshape(self._batch + shape) for each in both.unbind(-1))

    def _summarise(self, parameter: Parameter) -> None:
        name, (coordinates, weights) = parameter.name, self._posteriors.marginal(parameter)
        values, weights = parameter.value(coordinates), weights.reshape(weights.shape + (1,) * len(parameter.shape))
        if (period := period_of(self._posteriors.model, parameter)) is None:
            mean = (weights * values).sum(1)
        else:
            mean = _circular_mean(values, weights, period, parameter.value((parameter.lower + parameter.upper) / 2))
            values, self.periods[name] = unwrapped(values, mean[:, None], period), period
        sd = (weights * (values - mean[:, None]).square()).sum(1).sqrt()
        if period is None and not parameter.discrete:
            mean, sd = self._corrected_for_tails(
                mean, sd, values, weights, lambda each: parameter.value(dict(self._space.split(each))[parameter])
            )
        self.mean[name], self.sd[name] = self._shaped(mean), self._shaped(sd)
        if parameter.discrete and (table := _value_probabilities(values, weights)):
            choice = self._posteriors.model.priors.choices.get(name)
            labels = dict(zip(choice.values, choice.names, strict=True)) if choice and choice.names else {}
            self.probabilities[name] = {labels.get(value, value): self._shaped(each) for value, each in table.items()}

    def _corrected_for_tails(
        self, mean: Tensor, sd: Tensor, values: Tensor, weights: Tensor, function: Callable[[Tensor], Tensor]
    ) -> tuple[Tensor, Tensor]:
        """A mean and an sd [B, ...], from importance samples wherever a single posterior's particles give them roughly.

        `values` [B, m, ...] are the `function` of the belief's own coordinates, which have these `weights`.
        """
        if self._batch or not isinstance(self._posteriors, ParticleBeliefState):
            return mean, sd
        error = _sampled_moments(values, weights)[2]
        if not (error > _ROUGH_SD).any() or self._tail_sample is None:
            return mean, sd
        coordinates, weights = self._tail_sample
        new_mean, new_sd, new_error = _sampled_moments(function(coordinates), weights)
        is_better = (error > _ROUGH_SD) & (new_error < error) & (new_sd > _LEAST_SD_SHARE * sd)
        return new_mean.to(mean).where(is_better, mean), new_sd.to(sd).where(is_better, sd)

    @cached_property
    def _tail_sample(self) -> tuple[Tensor, Tensor] | None:
        """Importance samples and their weights, unless they fail, as they do in many dimensions."""
        levels, rows = sobol_levels(_TAIL_SAMPLES, self._space.size), torch.zeros(1, dtype=torch.long)
        try:
            coordinates, weights = importance_sample(self._posteriors, self._history, rows, levels)
        except StopwiseError:  # the model may refuse parameters that are far beyond the posterior
            return None
        return None if is_degenerate(weights) else (coordinates, weights)

    @cached_property
    @own_default()
    def mode(self) -> dict[str, Tensor]:
        """The parameters at which the joint density, in their own units, is highest."""
        values = self._space.values(_joint_mode(self._posteriors, self._history), torch.float64)
        return {name: self._shaped(values[name]) for name in self._space.names}

    @cached_property
    def covariance(self) -> Tensor:
        """The parameters' covariance [..., D, D], in the prior's order and with each vector's entries in turn."""
        draws = self._unwrapped_draws(_MANY_DRAWS)
        table = torch.cat([draws[name].reshape(*draws[name].shape[:2], -1) for name in self._space.names], 2)
        sd = torch.cat([self.sd[name].reshape(len(table), -1) for name in self._space.names], 1)
        scaled = torch.nn.functional.normalize(table - table.mean(1, keepdim=True), dim=1, eps=1e-300) * sd[:, None]
        return self._shaped(scaled.mT @ scaled)

    def density(self, name: str) -> tuple[Tensor, Tensor]:
        """Rising values of one parameter or quantity, and its marginal density at each, [..., *shape, points] both."""
        if name not in self.mean or name in self.probabilities:
            continuous = [each for each in self.mean if each not in self.probabilities]
            raise StopwiseError(f"{name!r} has no density: choose among {continuous}, or read `probabilities`.")
        values, densities = _marginal_density(self._unwrapped_draws(_MANY_DRAWS)[name].movedim(1, -1))
        return self._shaped(values), self._shaped(densities)

    def _unwrapped_draws(self, count: int) -> dict[str, Tensor]:
        values = self._draws(count)
        for name, period in self.periods.items():
            values[name] = unwrapped(values[name], self.mean[name].reshape(values[name][:, :1].shape), period)
        return values

    @cached_property
    def separate_modes(self) -> dict[str, list[Mode]]:
        """For a single posterior, the modes of each continuous parameter, or entry of one, that has several."""
        found: dict[str, list[Mode]] = {}
        unimodal = self._space.names if is_gaussian(self._posteriors) else []
        if self._batch or (unimodal and not self._quantities.shapes):
            return found
        for name, draws in self._draws(_QUANTILE_DRAWS).items():
            if name in unimodal or any(each.name == name and each.discrete for each in self._space.parameters):
                continue
            columns = draws.reshape(_QUANTILE_DRAWS, -1).T
            periods = self.periods[name].expand(draws.shape[2:]).flatten().tolist() if name in self.periods else None
            for index, column in enumerate(columns):
                if modes := _separate_modes(column, periods[index] if periods else None):
                    found[f"{name}[{index}]" if draws.dim() > 2 else name] = modes
        return found

    def _shaped(self, values: Tensor) -> Tensor:
        return values.reshape(self._batch + values.shape[1:])

    def _draws(self, count: int) -> dict[str, Tensor]:
        values = self._space.values(self._posteriors.draw(count), torch.float64)
        return {name: values[name] for name in self._space.names} | self._quantities(values)

    def interval(self, level: float = 0.9) -> dict[str, tuple[Tensor, Tensor]]:
        """The central interval (low, high) that holds this share of each parameter's probability.

        An angle's interval runs through its mean, and so may pass the end of the prior's range.
        """
        if not (isinstance(level, Real) and 0 < level < 1):
            raise StopwiseError(f"level={level!r} must lie between 0 and 1: write 0.9 for a 90% interval.")
        count = self._posteriors.interval_draws
        low = int((1 - level) / 2 * count)
        ordered = {name: draws.sort(1).values for name, draws in self._unwrapped_draws(count).items()}
        return {
            name: (self._shaped(draws[:, low]), self._shaped(draws[:, -1 - low])) for name, draws in ordered.items()
        }

    def sample(self, count: int, seed: int = 0) -> dict[str, Tensor]:
        """Draws by parameter name, [count, ..., *shape]. The same seed gives the same draws."""
        pool = max(require_count("count", count, 1), _QUANTILE_DRAWS)
        picks = torch.randperm(pool, generator=generator("sample", seed))[:count]
        return {
            name: self._shaped(draws[:, picks]).movedim(len(self._batch), 0)
            for name, draws in self._draws(pool).items()
        }

    def plot(self, *names: str) -> "Figure":
        """A corner plot of the first six numbers among the parameters and quantities, or among those named."""
        from stopwise.plots.posterior import marginals_of, plot_posterior

        if self._batch:
            raise StopwiseError(
                f"plot() draws one posterior, and this is a batch {list(self._batch)}: give one history."
            )
        for name in names:
            require_option("name", name, self.mean)
        return plot_posterior(marginals_of(drawn_columns(self, names)), self._title())

    def to_arviz(self, draws: int = 4000, seed: int = 0) -> Any:
        """Draws as ArviZ holds them, in one chain: an `InferenceData`, or from ArviZ 1.0 on a `DataTree`."""
        arviz = optional_library("arviz", "to_arviz()")
        sample = self._unwrapped_sample(require_count("draws", draws, 1), seed)
        chain = {name: each[None].numpy() for name, each in sample.items()}
        return arviz.from_dict(chain if arviz.__version__.startswith("0.") else {"posterior": chain})

    def _unwrapped_sample(self, count: int, seed: int = 0) -> dict[str, Tensor]:
        sample = self.sample(count, seed)
        return sample | {name: unwrapped(sample[name], self.mean[name], each) for name, each in self.periods.items()}

    def _title(self) -> str:
        stage = self._history.stage
        return f"Posterior after {stage} experiment{'s' * (stage != 1)}"

    def _repr_html_(self) -> str | None:
        if self._batch:
            return None
        notes = [f"Information gained: {self.information:.3f} nats."]
        notes += ["Warning: the inference failed, so these figures are unreliable."] * bool(self.collapsed)
        return html_output(marginals_table(self, self._title()), notes=notes)

    def __repr__(self) -> str:
        if self._batch:
            return f"<stopwise posteriors, batch {list(self._batch)}>"
        parts = [f"{name} = {self._in_words(name)}" if not mean.dim() else name for name, mean in self.mean.items()]
        return f"<stopwise posterior: {', '.join(parts)}; {self.information:.3f} nats>"

    def _in_words(self, name: str) -> str:
        if name in self.probabilities:
            return likeliest({value: float(chance) for value, chance in self.probabilities[name].items()})
        if name in self.separate_modes:
            return "separate modes at " + modes_in_words(self.separate_modes[name])
        return f"{self.mean[name]:.4g} ± {self.sd[name]:.2g}"


def model_of(posterior: PosteriorSummary) -> Model:
    return posterior._posteriors.model


def drawn_columns(
    posterior: PosteriorSummary, names: Sequence[str] = ()
) -> dict[str, tuple[np.ndarray, Sequence[str] | None]]:
    """For a figure: the draws of each number by its label, with the names of its values if it is a named choice."""
    sample, choices = posterior._unwrapped_sample(_QUANTILE_DRAWS), model_of(posterior).priors.choices
    return {
        name + f"[{index}]" * (sample[name].dim() > 1): (column, choices[name].names if name in choices else None)
        for name in names or sample
        for index, column in enumerate(sample[name].reshape(_QUANTILE_DRAWS, -1).T.double().numpy())
    }


def marginal_rows(posterior: PosteriorSummary) -> list[list[str]]:
    """For each number, its label and then its mean, sd and 90% interval, or one phrase where those would mislead."""
    rows = []
    for name, ends in posterior.interval(0.9).items():
        columns = [each.flatten().tolist() for each in (posterior.mean[name], posterior.sd[name], *ends)]
        for index, (mean, sd, low, high) in enumerate(zip(*columns, strict=True)):
            label = f"{name}[{index}]" if posterior.mean[name].dim() else name
            digits = int(np.clip(np.log10(abs(mean) / sd + 1) + 3, 4, 15)) if sd > 0 else 4  # enough to show the sd
            cells = [f"{mean:.{digits}g}", f"{sd:.3g}", f"{low:.{digits}g} to {high:.{digits}g}"]
            if chances := posterior.probabilities.get(name):
                cells = [likeliest({value: float(chance.flatten()[index]) for value, chance in chances.items()})]
            elif modes := posterior.separate_modes.get(label):
                cells = [f"separate modes at {modes_in_words(modes)}"]
            rows.append([label, *cells[:-1], cells[-1] + " (an angle)" * (name in posterior.periods)])
    return rows


def marginals_table(posterior: PosteriorSummary, caption: str) -> str:
    return html_table(caption, marginal_rows(posterior), ["", "mean", "sd", "90% interval"])


def _information(posteriors: BeliefState) -> Tensor:
    """The KL divergence from the belief that the episodes started from.

    A belief state subtracts its origin's information, which is right only on average. Without nuisance parameters, the
    difference is the change in the expected log likelihood of what was inherited, and is added here.
    """
    model = posteriors.model
    if posteriors.origin is None or model.parameters.has_nuisance:
        return posteriors.information

    def inherited_fit(each: BeliefState) -> Tensor:
        draws = each.draw(_QUANTILE_DRAWS)
        return add_log_likelihoods(torch.zeros_like(draws[..., 0]), model, model.values(draws), model.start(1)).mean(1)

    return (posteriors.information + inherited_fit(posteriors.origin) - inherited_fit(posteriors)).clamp(min=0)


def likeliest(chances: dict[Any, float]) -> str:
    """A discrete parameter's likeliest values, in words."""
    shown = sorted(sorted(chances, key=lambda value: -chances[value])[:_SHOWN_VALUES])
    rest = f" or others ({1 - sum(chances[value] for value in shown):.0%})" if len(shown) < len(chances) else ""
    return " or ".join(f"{value} ({chances[value]:.0%})" for value in shown) + rest


def _sampled_moments(values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The mean, the sd and the sd's relative standard error [B, ...], of samples [B, m, ...] with weights [B, m]."""
    weights = weights.reshape(weights.shape[:2] + (1,) * (values.dim() - 2))
    mean = (weights * values).sum(1)
    squares = (values - mean[:, None]).square()
    variance = (weights * squares).sum(1)
    return mean, variance.sqrt(), (weights * (squares / variance[:, None] - 1)).norm(dim=1) / 2


def _circular_mean(values: Tensor, weights: Tensor, period: Tensor, middle: Tensor) -> Tensor:
    """The mean direction [B, ...] of weighted values [B, m, ...], within half a period of the prior's `middle`."""
    angles = (values - middle) * (2 * math.pi / period)
    sine, cosine = (weights * angles.sin()).sum(1), (weights * angles.cos()).sum(1)
    return middle + sine.atan2(cosine).where(sine.hypot(cosine) > _LEAST_RESULTANT, 0) * (period / (2 * math.pi))


def unwrapped(values: Tensor, centre: Tensor, period: Tensor) -> Tensor:
    """The same angles, within half a period of the centre."""
    return values - period * ((values - centre) / period).round()


def _value_probabilities(values: Tensor, weights: Tensor) -> dict[float, Tensor] | None:
    """Each value's probability [B, ...], for values and weights [B, m, ...], unless there are too many to list."""
    values, weights = torch.broadcast_tensors(values, weights)
    distinct = values[weights > _NEGLIGIBLE / weights.shape[1]].unique().tolist()
    if len(distinct) > _MOST_VALUES:
        return None
    return {
        int(value) if value == int(value) else float(f"{value:.7g}"): (weights * (values == value)).sum(1)
        for value in distinct
    }


def _separate_modes(draws: Tensor, period: float | None) -> list[Mode]:
    """The modes of one number's draws, if a deep valley lies between them; else none."""
    ordered = draws.sort().values
    if period is not None:  # cut the circle where it is emptiest
        quantiles = ordered[:: len(ordered) // _SLICES]
        gaps = quantiles.diff(append=quantiles[:1] + period)
        cut = quantiles[gaps.argmax()] + gaps.max() / 2
        ordered = ordered.where(ordered > cut, ordered + period).sort().values
    size = len(ordered) // _SLICES
    widths = ordered[::size].diff()
    peaks = widths.unfold(0, _LEAST_MODE, 1).mean(1)
    cuts = []
    for valley in _valleys(widths, peaks, 0, len(widths)):
        cuts.append(valley * size + int(ordered[valley * size : (valley + 1) * size + 1].diff().argmax()) + 1)
    parts = ordered.tensor_split(cuts) if cuts else []
    return [Mode(float(part.mean()), float(part.std()), len(part) / len(ordered)) for part in parts]


def _valleys(widths: Tensor, peaks: Tensor, start: int, end: int) -> list[int]:
    """The slices from `start` to `end` that lie in valleys, given the mean widths `peaks` of runs of slices."""
    first, last = start + _LEAST_MODE, end - _LEAST_MODE
    if first >= last:
        return []
    densest_before = peaks[start : last - _LEAST_MODE].cummin(0).values
    densest_after = peaks[first + 1 : last + 1].flip(0).cummin(0).values.flip(0)
    depths = widths[first:last] / torch.maximum(densest_before, densest_after)
    deepest = first + int(depths.argmax())
    if not _VALLEY < depths.max() < math.inf:
        return []
    return [*_valleys(widths, peaks, start, deepest), deepest, *_valleys(widths, peaks, deepest + 1, end)]


def modes_in_words(modes: list[Mode]) -> str:
    return listed([f"{mode.mean:.4g} ± {mode.sd:.2g} ({mode.probability:.0%})" for mode in modes])


@torch.no_grad()
def _joint_mode(posteriors: BeliefState, history: History) -> Tensor:
    """The MAP estimate [B, D], by a random search from the best of many draws, along differences between draws."""
    if is_gaussian(posteriors):
        return posteriors.mean
    model, random = posteriors.model, generator("mode")
    draws = posteriors.draw(_STARTS)

    def best_of(points: Tensor) -> Tensor:
        theta = model.values(points)
        total = add_log_likelihoods(torch.zeros_like(points[..., 0]), model, theta, history)
        for each in model.parameters.parameters:
            total += log_prob(each.prior, theta[each.name]).reshape(*total.shape, -1).sum(-1)
        total = total.masked_fill(total.isnan() | model.parameters.log_density(points).isinf(), -math.inf)
        return points.take_along_dim(total.argmax(1)[:, None, None], 1)

    best = best_of(draws)
    for _ in range(_ROUNDS):
        first, second = torch.randint(_STARTS, (2, _STEPS), generator=random)
        lengths = _LONGEST * (_SHORTEST / _LONGEST) ** torch.rand(_STEPS, 1, generator=random)
        changed = (torch.rand(_STEPS, draws.shape[2], generator=random) < 0.5) | (
            torch.arange(_STEPS)[:, None] % 2 == 0
        )
        best = best_of(torch.cat([best, best + lengths * changed * (draws[:, first] - draws[:, second])], 1))
    return best[:, 0]


def _marginal_density(draws: Tensor) -> tuple[Tensor, Tensor]:
    """From evenly spread draws [..., M]: quantiles [..., P], and the density at each, from the gap between others."""
    ordered, count = draws.sort(-1).values, draws.shape[-1]
    levels = torch.special.ndtr(torch.linspace(-3, 3, _POINTS, dtype=torch.float64))
    reach = (0.4 * torch.minimum(levels, 1 - levels)).clamp(max=_WINDOW)
    low, middle, high = ((count * (levels + side * reach)).long() for side in (-1, 0, 1))
    return ordered[..., middle], (high - low) / count / (ordered[..., high] - ordered[..., low])
