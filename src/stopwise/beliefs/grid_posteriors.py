"""Posteriors on a tensor-product grid, in log space."""

import math

import torch
from torch import Tensor

from stopwise.beliefs.base import IMPOSSIBLE, Posteriors, blocks, weights_of
from stopwise.problems.model import History, Model
from stopwise.problems.parameters import Parameter
from stopwise.randomness import even_points

_LEAST_SD = 0.5  # in cells. Below it, sums over the nodes stop being accurate integrals


class Axis:
    """The cells along one parameter's coordinate: even, or widening outwards under a heavy-tailed prior."""

    def __init__(self, parameter: Parameter, nodes: int) -> None:
        low, high = float(parameter.low), float(parameter.high)
        unit = 1 / float(parameter.scale)
        self.exact = parameter.discrete and (high - low) / unit <= max(nodes, 64)
        if self.exact:  # a cell for each whole number
            first, last = (float(parameter.value(end)) for end in (parameter.low, parameter.high))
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
    """Each parameter keeps its own tensor dimension, so that a separable model is evaluated axis by axis."""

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
        self.log_weights = sum(log_priors[1:], log_priors[0]).expand(count, *self.shape)
        self._log_prior_of_interest = sum(log_priors[1:wanted], log_priors[0]).flatten()
        self._centres = [axis.centres.to(like) for axis in axes]
        self._tables = [
            torch.stack([axis.log_prior, axis.surprise, axis.widths, axis.cut_off], -1).to(like) for axis in axes
        ]
        self._marginals = [axis.log_prior.exp().to(like).expand(count, -1) for axis in axes]
        self._summarise(like.new_zeros(count, len(axes), len(axes)), centred=True)
        self.prior_surprise = torch.zeros_like(like)

    def update(self, history: History) -> None:
        previous, dimensions = self.log_weights, len(self.shape)
        if history.stage == 1:  # the prior is shared until the first reading
            self.log_weights = previous.new_empty(previous.shape)
        self._marginals = [previous.new_empty(self.count, size) for size in self.shape]
        products = previous.new_zeros(self.count, dimensions, dimensions)
        self.log_evidence, self.information, self.step_information = previous.new_empty(3, self.count)
        for rows in blocks(self.count, math.prod(self.shape)):
            likelihood = self.model.log_likelihood(self.theta, history.rows(rows), history.stage - 1, dimensions)
            self._update_block(rows, previous[rows], likelihood.to(previous), products[rows])
        tables = self._summarise(products, centred=False)
        if not self.model.parameters.has_nuisance:
            self.information -= tables[..., 0].sum(1)
        self._require_finite(history)

    def _update_block(self, rows: slice, previous: Tensor, likelihood: Tensor, products: Tensor) -> None:
        """Bayes' rule for a few episodes. Every sum that needs the whole grid is taken here, while it is in cache."""
        before = self._of_interest(weights_of(previous)) if self.model.parameters.has_nuisance else None
        if likelihood.shape != previous.shape:
            likelihood = likelihood.expand_as(previous).clone()
        likelihood = likelihood.flatten(1)
        best = likelihood.amax(1, keepdim=True).clamp_(min=-1e30)
        likelihood.sub_(best).clamp_(min=IMPOSSIBLE)
        log_weights = self.log_weights[rows].flatten(1)
        torch.add(previous.flatten(1), likelihood, out=log_weights)
        peak = log_weights.amax(1, keepdim=True)
        weights = weights_of(log_weights.sub_(peak))
        total = weights.sum(1)
        self.log_evidence[rows] = (best + peak)[:, 0] + total.log()
        cube = weights.view_as(previous)
        if before is None:
            self.step_information[rows] = likelihood.mul_(weights).sum(1) / total - peak[:, 0] - total.log()
            self.information[rows] = torch.mul(weights, log_weights, out=likelihood).sum(1) / total - total.log()
        else:
            after = self._of_interest(cube)
            self.step_information[rows] = (after * (after.log() - before.log())).sum(1)
            self.information[rows] = (after * (after.log() - self._log_prior_of_interest)).sum(1)
        log_weights.sub_(total.log()[:, None])
        for index, centres in enumerate(self._centres):
            self._marginals[index][rows] = _sum_except(cube, index) / total[:, None]
            for other in range(index):
                pair = _sum_except(cube, other, index)
                products[:, index, other] = ((pair @ centres) * self._centres[other]).sum(1) / total

    def _of_interest(self, weights: Tensor) -> Tensor:
        marginal = weights.reshape(len(weights), len(self._log_prior_of_interest), -1).sum(2)
        return marginal / marginal.sum(1, keepdim=True)

    def _summarise(self, products: Tensor, centred: bool) -> Tensor:
        """Set the moments from the marginals and the lower triangle of E[u uᵀ]. Returns the tables' means."""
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
        self.sd_in_cells = (variance.sqrt() / cell).where(continuous > 0, math.inf)
        self.unreliable = ((self.sd_in_cells < _LEAST_SD) | (cut_off > 1e-3)).any(1)
        lower = products if centred else (products - self.mean[:, :, None] * self.mean[:, None]).tril(-1)
        self.covariance = lower + lower.mT + torch.diag_embed(variance + cell.square() / 12)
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
            weights = _sum_except(weights_of(log_weights - peak), 0)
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

    def marginal(self, parameter: Parameter) -> tuple[Tensor, Tensor]:
        index = self.model.parameters.parameters.index(parameter)
        return self._centres[index][None, :, None], self._marginals[index]

    def below(self, coordinates: Tensor) -> Tensor:
        shares = []
        for index, (marginal, centres) in enumerate(zip(self._marginals, self._centres, strict=True)):
            covered = (coordinates[:, index, None].to(centres) - centres) / self._tables[index][:, 2] + 0.5
            shares.append((marginal * covered.clamp(0, 1)).sum(1))
        return torch.stack(shares, 1)


def _sum_except(weights: Tensor, *kept: int) -> Tensor:
    """Sum weights [B, *axes] over all axes but the kept ones."""
    others = [axis + 1 for axis in range(weights.dim() - 1) if axis not in kept]
    return weights.sum(others) if others else weights
