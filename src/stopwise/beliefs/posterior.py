"""The posterior as a user reads it: by name, in the parameters' own units."""

import warnings
from typing import Any

import torch
from torch import Tensor

from stopwise.beliefs.base import Posteriors
from stopwise.beliefs.screening import follow
from stopwise.errors import StopwiseError, StopwiseWarning, require_count
from stopwise.model.histories import as_history
from stopwise.model.model import Model
from stopwise.precision import own_default
from stopwise.problems.base import Problem
from stopwise.randomness import generator

_QUANTILE_DRAWS = 8192
COLLAPSE = (
    "The particles collapsed, so this posterior is unreliable. The readings may contradict the model, or leave it "
    "only a sliver of the prior."
)


class Posterior:
    """A posterior, or a batch [...] of them. Values are tensors of shape [..., *the parameter's shape].

    Attributes:
        mean, sd: by parameter name.
        information: the KL divergence from the prior, in nats, for the parameters of interest.
        collapsed: whether the particles collapsed, in which case none of this can be trusted.
    """

    def __init__(self, posteriors: Posteriors, batch: torch.Size) -> None:
        self._posteriors, self._batch, self._space = posteriors, batch, posteriors.model.parameters
        self.information = self._shaped(posteriors.information)
        self.collapsed = self._shaped(posteriors.unreliable)
        self.mean: dict[str, Tensor] = {}
        self.sd: dict[str, Tensor] = {}
        for parameter in sorted(self._space.parameters, key=lambda each: self._space.names.index(each.name)):
            coordinates, weights = posteriors.marginal(parameter)
            values, weights = parameter.value(coordinates), weights.reshape(weights.shape + (1,) * len(parameter.shape))
            mean = (weights * values).sum(1)
            self.mean[parameter.name] = self._shaped(mean)
            self.sd[parameter.name] = self._shaped((weights * (values - mean[:, None]).square()).sum(1).sqrt())

    def _shaped(self, values: Tensor) -> Tensor:
        return values.reshape(self._batch + values.shape[1:])

    def _draws(self, count: int) -> dict[str, Tensor]:
        values = self._space.values(self._posteriors.draw(count), torch.float64)
        return {name: values[name] for name in self._space.names}

    def interval(self, level: float = 0.9) -> dict[str, tuple[Tensor, Tensor]]:
        """The central interval (low, high) that holds this share of each parameter's probability."""
        if not 0 < level < 1:
            raise StopwiseError(f"level={level!r} must lie between 0 and 1: write 0.9 for a 90% interval.")
        low = int((1 - level) / 2 * _QUANTILE_DRAWS)
        ordered = {name: draws.sort(1).values for name, draws in self._draws(_QUANTILE_DRAWS).items()}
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

    def __repr__(self) -> str:
        if self._batch:
            return f"<stopwise posteriors, batch {list(self._batch)}>"
        parts = [
            f"{name} = {mean:.4g} ± {self.sd[name]:.2g}" if not mean.dim() else name for name, mean in self.mean.items()
        ]
        return f"<stopwise posterior: {', '.join(parts)}; {self.information:.3f} nats>"


@own_default()
def posterior(problem: Problem, designs: Any, observations: Any) -> Posterior:
    """The posterior after designs [..., k, d] and observations [..., k, n], as arrays or tensors; k may be 0."""
    model = Model(problem).precise()
    history, batch = as_history(model, designs, observations)
    followed = follow(model, history, leave_out=False)
    if followed.improbable:
        message = (
            f"The readings at index {followed.improbable} are very improbable under the model, given the earlier "
            "ones, and may have dragged the posterior far off."
        )
        warnings.warn(message, StopwiseWarning, stacklevel=3)
    if followed.posteriors.unreliable.any():
        warnings.warn(COLLAPSE, StopwiseWarning, stacklevel=3)
    return Posterior(followed.posteriors, batch)
