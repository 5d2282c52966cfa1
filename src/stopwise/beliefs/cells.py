"""What posteriors on cells share: everything that follows from the marginals."""

import math
from typing import Self

import torch
from torch import Tensor

from stopwise.beliefs.axis import Axis
from stopwise.beliefs.base import Posteriors
from stopwise.model.history import History
from stopwise.model.model import Model
from stopwise.model.parameter import Parameter
from stopwise.problems.base import Values

LEAST_SD = 0.5  # in cells. Below it, sums over the nodes stop being accurate integrals


class CellPosteriors(Posteriors):
    """Subclasses keep `_marginals` up to date, and then call `_summarise`."""

    _sd_in_cells: Tensor

    def __init__(
        self, model: Model, axes: list[Axis], count: int, dtype: torch.dtype, device: torch.device | None
    ) -> None:
        super().__init__(model, count, dtype, device)
        self._lay_out(axes)
        like = self.information
        self._marginals = [axis.log_prior.exp().to(like)[None] for axis in axes]
        self._summarise(None)
        self._marginals = [marginal.expand(count, -1) for marginal in self._marginals]
        self.mean, self.covariance = self.mean.expand(count, -1), self.covariance.expand(count, -1, -1)
        self.blur, self._sd_in_cells = self.blur.expand(count, -1), self._sd_in_cells.expand(count, -1)
        self.unreliable = torch.zeros_like(like, dtype=torch.bool)
        self.prior_surprise = torch.zeros_like(like)

    def _lay_out(self, axes: list[Axis]) -> None:
        """Set whatever follows from the cells alone."""
        self.axes, self.shape = axes, [len(axis.centres) for axis in axes]
        like = self.information
        self._centres = [axis.centres.to(like) for axis in axes]
        self._tables = [
            torch.stack([axis.log_prior, axis.surprise, axis.widths, axis.cut_off], -1).to(like) for axis in axes
        ]

    def _log_likelihood(self, theta: Values, history: History, rank: int) -> Tensor:
        """Of the history's last reading."""
        return self.model.log_likelihood(theta, history, history.stage - 1, rank)

    def take(self, rows: Tensor) -> Self:
        twin = super().take(rows)
        twin._marginals, twin._sd_in_cells = [each[rows] for each in self._marginals], self._sd_in_cells[rows]
        return twin

    def _summarise(self, products: Tensor | None) -> Tensor:
        """Set the moments from the marginals and the lower triangle of E[u uᵀ], which independence makes None.

        Returns the mean log prior of the cells.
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
        log_prior, surprise, cell, cut_off = tables.unbind(-1)
        self.prior_surprise = surprise[:, : self.model.parameters.interest_size].sum(1)
        continuous = cell.new_tensor([not axis.exact for axis in self.axes])
        self._sd_in_cells = (variance.sqrt() / cell).where(continuous > 0, math.inf)
        self.unreliable = ((self._sd_in_cells < LEAST_SD) | (cut_off > 1e-3)).any(1)
        within_cells = cell.square() / 12
        resolved = self._sd_in_cells.isfinite() & (self._sd_in_cells >= LEAST_SD)
        self.blur = (within_cells / (variance + within_cells)).where(resolved, 0)
        self.covariance = torch.diag_embed(variance + within_cells)
        if products is not None:
            lower = (products - self.mean[:, :, None] * self.mean[:, None]).tril(-1)
            self.covariance += lower + lower.mT
        return log_prior.sum(1)

    def marginal(self, parameter: Parameter) -> tuple[Tensor, Tensor]:
        index = self.model.parameters.parameters.index(parameter)
        return self._centres[index][None, :, None], self._marginals[index]

    def below(self, coordinates: Tensor) -> Tensor:
        shares = []
        for index, (marginal, centres) in enumerate(zip(self._marginals, self._centres, strict=True)):
            covered = (coordinates[:, index, None].to(centres) - centres) / self._tables[index][:, 2] + 0.5
            shares.append((marginal * covered.clamp(0, 1)).sum(1))
        return torch.stack(shares, 1)
