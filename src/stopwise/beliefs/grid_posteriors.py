"""Posteriors on a tensor-product grid, in log space."""

import itertools
import math

import torch
from torch import Tensor

from stopwise.beliefs.base import CACHE_ELEMENTS, Posteriors, blocks
from stopwise.model.densities import IMPOSSIBLE
from stopwise.model.history import History
from stopwise.model.model import Model
from stopwise.model.parameter import Parameter
from stopwise.randomness import even_points

_LN2 = math.log(2)
LEAST_SD = 0.5  # in cells. Below it, sums over the nodes stop being accurate integrals


class Axis:
    """The cells along one parameter's coordinate: even, or widening outwards under a heavy-tailed prior."""

    def __init__(self, parameter: Parameter, nodes: int) -> None:
        low, high = float(parameter.low), float(parameter.high)
        unit = 1 / float(parameter.scale)
        self.exact = parameter.discrete and (high - low) / unit <= max(nodes, 64)
        if self.exact:  # a cell for each whole number
            first, last = (float(parameter.base_value(end)) for end in (parameter.low, parameter.high))
            self.edges = (torch.arange(first - 0.5, last + 1, dtype=torch.float64) - parameter.centre) * unit
        elif high - low > 14:
            self.edges = (
                2 * torch.linspace(math.asinh(low / 2), math.asinh(high / 2), nodes + 1, dtype=torch.float64).sinh()
            )
        else:
            self.edges = torch.linspace(low, high, nodes + 1, dtype=torch.float64)
        self.widths = self.edges.diff()
        self.centres = self.edges[:-1] + self.widths / 2
        # Midpoints are the most accurate rule where the density is smooth, but it may be infinite at a bound.
        density = parameter.log_density(self.centres[:, None])
        inside_ends = self.edges[[0, -2], None] + self.widths[[0, -1], None] * even_points(64, 1).T
        density[[0, -1]] = parameter.log_density(inside_ends[..., None]).logsumexp(-1) - math.log(64)
        self.log_prior = (density + self.widths.log()).log_softmax(0).clamp(min=IMPOSSIBLE)
        surprise = (self.widths.log() - self.log_prior).clamp(max=100)
        self.surprise = surprise - (self.log_prior.exp() * surprise).sum()
        self.cut_off = torch.zeros_like(self.centres)  # marks end cells beyond which the prior goes on
        self.cut_off[0], self.cut_off[-1] = float(parameter.lower < low), float(parameter.upper > high)


class GridPosteriors(Posteriors):
    """Each parameter keeps its own tensor dimension, so that a separable model is evaluated axis by axis.

    `log_weights` are in base 2 and not normalised, which saves passes over the grid.
    """

    def __init__(
        self, model: Model, axes: list[Axis], count: int, dtype: torch.dtype, device: torch.device | None
    ) -> None:
        super().__init__(model, count, dtype, device)
        self.axes, self.shape = axes, [len(axis.centres) for axis in axes]
        like = self.information

        def along(index: int, values: Tensor) -> Tensor:
            return values.reshape([1] + [-1 if other == index else 1 for other in range(len(axes))])

        self.theta = {
            parameter.name: along(index, parameter.value(axis.centres[:, None])).to(like.device, model.dtype)
            for index, (parameter, axis) in enumerate(zip(model.parameters.parameters, axes, strict=True))
        }
        wanted = model.parameters.interest_size
        log_priors = [along(index, axis.log_prior.to(like)) for index, axis in enumerate(axes)]
        self.log_weights = (sum(log_priors[1:], log_priors[0]) / _LN2).expand(count, *self.shape)
        self._log_total = torch.zeros_like(like)
        self._log_prior_of_interest = sum(log_priors[1:wanted], log_priors[0]).flatten()
        self._centres = [axis.centres.to(like) for axis in axes]
        self._tables = [
            torch.stack([axis.log_prior, axis.surprise, axis.widths, axis.cut_off], -1).to(like) for axis in axes
        ]
        self._marginals = [axis.log_prior.exp().to(like)[None] for axis in axes]
        self._summarise(None)
        self._marginals = [marginal.expand(count, -1) for marginal in self._marginals]
        self.mean, self.covariance = self.mean.expand(count, -1), self.covariance.expand(count, -1, -1)
        self.unreliable = torch.zeros_like(like, dtype=torch.bool)
        self.prior_surprise = torch.zeros_like(like)

    def update(self, history: History) -> None:
        previous, dimensions = self.log_weights, len(self.shape)
        if history.stage == 1:  # the prior is shared until the first reading
            self.log_weights = previous.new_empty(previous.shape)
        parts = []
        for rows in blocks(self.count, math.prod(self.shape), 2 * CACHE_ELEMENTS):
            likelihood = self.model.log_likelihood(self.theta, history.rows(rows), history.stage - 1, dimensions)
            parts.append(self._update_block(previous[rows], likelihood.to(previous), self.log_weights[rows]))
        peak, first, second, *sums = (torch.cat(each) for each in zip(*parts, strict=True))

        total = sums[0].sum(1)
        self._marginals = [each / total[:, None] for each in sums[:dimensions]]
        products = total.new_zeros(self.count, dimensions, dimensions)
        for (other, index), product in zip(
            itertools.combinations(range(dimensions), 2), sums[dimensions:], strict=True
        ):
            products[:, index, other] = product / total
        tables = self._summarise(products)
        self.log_evidence = peak * _LN2 + total.log() - self._log_total
        self._log_total = total.log()
        if self.model.parameters.has_nuisance:
            self.step_information, self.information = first, second
        else:
            self.step_information = first / total - self.log_evidence
            self.information = second * _LN2 / total - self._log_total - tables[..., 0].sum(1)
        self._require_finite(history)

    def _update_block(self, previous: Tensor, likelihood: Tensor, out: Tensor) -> list[Tensor]:
        """Bayes' rule for a few episodes, with every sum that needs the whole grid, while that is in the cache.

        Returns the peak that was taken off the log weights; the weighted sums of the log likelihood and of the log
        weights (with a nuisance, the two KL divergences themselves); each axis's marginal; and each pair's Σ w u v.
        """
        before = self._of_interest(_exp2(previous)) if self.model.parameters.has_nuisance else None
        log_weights = torch.add(previous, likelihood, alpha=1 / _LN2, out=out).flatten(1)
        peak = log_weights.amax(1)
        weights = _exp2(log_weights.sub_(peak[:, None]))
        cube = weights.view_as(out)
        sums = [_sum_except(cube, index) for index in range(len(self.shape))]
        for other, index in itertools.combinations(range(len(self.shape)), 2):
            sums.append(_sum_except(cube, other, index) @ self._centres[index] @ self._centres[other])
        if before is not None:
            after = self._of_interest(cube)
            return [
                peak,
                *((after * (after.log() - base)).sum(1) for base in (before.log(), self._log_prior_of_interest)),
                *sums,
            ]
        weighted = (likelihood.mul_(cube) if likelihood.shape == cube.shape else likelihood * cube).flatten(1)
        return [peak, weighted.sum(1), torch.mul(weights, log_weights, out=weighted).sum(1), *sums]

    def _of_interest(self, weights: Tensor) -> Tensor:
        marginal = weights.reshape(len(weights), len(self._log_prior_of_interest), -1).sum(2)
        return (marginal / marginal.sum(1, keepdim=True)).clamp_(min=1e-30)

    def _summarise(self, products: Tensor | None) -> Tensor:
        """Set the moments from the marginals and the lower triangle of E[u uᵀ], which independence makes None.

        Returns the tables' means.
        """
        pairs = list(zip(self._marginals, self._centres, strict=True))
        self.mean = torch.stack([(marginal * centres).sum(1) for marginal, centres in pairs], 1)
        variance = torch.stack(
            [
                (marginal * (centres - self.mean[:, i, None]).square()).sum(1)
                for i, (marginal, centres) in enumerate(pairs)
            ],
            1,
        )
        tables = torch.stack(
            [marginal @ table for marginal, table in zip(self._marginals, self._tables, strict=True)], 1
        )
        _, surprise, cell, cut_off = tables.unbind(-1)
        self.prior_surprise = surprise[:, : self.model.parameters.interest_size].sum(1)
        continuous = cell.new_tensor([not axis.exact for axis in self.axes])
        self._sd_in_cells = (variance.sqrt() / cell).where(continuous > 0, math.inf)
        self.unreliable = ((self._sd_in_cells < LEAST_SD) | (cut_off > 1e-3)).any(1)
        self.covariance = torch.diag_embed(variance + cell.square() / 12)
        if products is not None:
            lower = (products - self.mean[:, :, None] * self.mean[:, None]).tril(-1)
            self.covariance += lower + lower.mT
        return tables

    def draw(self, count: int, rows: slice = slice(None)) -> Tensor:
        """Invert the first axis's marginal, then each later axis's distribution given the earlier ones."""
        levels = even_points(count, len(self.shape)).to(self.mean)
        marginal, log_weights = self._marginals[0][rows], self.log_weights[rows]
        cell, value = self._invert(0, marginal, levels[:, 0].expand(len(marginal), -1))
        values = [value]
        for index in range(1, len(self.shape)):
            first_cells = self.shape[index - 1] * torch.arange(len(cell), device=cell.device)[:, None]
            log_weights = log_weights.flatten(0, 1).index_select(0, (first_cells + cell).flatten())
            peak = log_weights.flatten(1).amax(1).reshape([-1] + [1] * (log_weights.dim() - 1))
            weights = _sum_except(_exp2(log_weights - peak), 0)
            cell, value = self._invert(index, weights, levels[:, index].repeat(len(marginal))[:, None])
            values.append(value.view(-1, count))
        return torch.stack(values, -1)

    def _invert(self, index: int, weights: Tensor, levels: Tensor) -> tuple[Tensor, Tensor]:
        """The cells [R, m] and coordinates [R, m] at quantile levels [R, m] of weights [R, nodes] along an axis."""
        cumulative = weights.cumsum(1)
        target = levels * cumulative[:, -1:]
        cell = torch.searchsorted(cumulative, target).clamp_(max=weights.shape[1] - 1)
        excess = ((cumulative.gather(1, cell) - target) / weights.gather(1, cell)).clamp_(0, 1)
        return cell, self._centres[index][cell] + (0.5 - excess) * self._tables[index][cell, 2]

    def scrutinise(self, cells: float) -> Tensor:
        """A thin ridge or ring has wide marginals. Its width shows in the log weights' curvature along each axis."""
        doubtful = self.unreliable | (self._sd_in_cells < cells).any(1)
        for rows in blocks(self.count, math.prod(self.shape)):
            log_weights = self.log_weights[rows]
            weights = _exp2(log_weights)
            for index, (axis, size) in enumerate(zip(self.axes, self.shape, strict=True), 1):
                if not axis.exact and size > 2:
                    bend = (-_LN2 * log_weights.diff(2, index)).clamp_(max=30)  # a hard edge is not a ridge
                    curvature = (bend * weights.narrow(index, 1, size - 2)).flatten(1).sum(1) / weights.flatten(1).sum(
                        1
                    )
                    doubtful[rows] |= curvature > cells**-2
        return doubtful

    def marginal(self, parameter: Parameter) -> tuple[Tensor, Tensor]:
        index = self.model.parameters.parameters.index(parameter)
        return self._centres[index][None, :, None], self._marginals[index]

    def below(self, coordinates: Tensor) -> Tensor:
        shares = []
        for index, (marginal, centres) in enumerate(zip(self._marginals, self._centres, strict=True)):
            covered = (coordinates[:, index, None].to(centres) - centres) / self._tables[index][:, 2] + 0.5
            shares.append((marginal * covered.clamp(0, 1)).sum(1))
        return torch.stack(shares, 1)


def _exp2(log_weights: Tensor) -> Tensor:
    return torch.threshold(log_weights, -90, -math.inf).exp2_()  # 0 in place of denormal numbers, which are slow


def _sum_except(weights: Tensor, *kept: int) -> Tensor:
    """Sum weights [B, *axes] over all axes but the kept ones."""
    others = [axis + 1 for axis in range(weights.dim() - 1) if axis not in kept]
    return weights.sum(others) if others else weights
