"""Adam in the eigenvectors of each matrix's gradient covariances: SOAP (Vyas et al., arXiv:2409.11321).

On small networks and exact data it gets far closer than Adam in the same time.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

_MOMENTUM, _MEMORY = 0.95, 0.99
_REFRESH_STEPS = 20  # between eigendecompositions
_TINY = 1e-30  # keeps gradients that are all zero from dividing by it


class Soap(torch.optim.Optimizer):
    def __init__(self, matrices: Sequence[Tensor]) -> None:
        super().__init__(matrices, {"lr": 0.0})
        self._moments, self._steps = [_Moments(each) for each in matrices], 0

    @torch.no_grad()
    def step(self, closure: Any = None) -> Any:
        (group,) = self.param_groups
        self._steps += 1
        unbiased = (1 - _MEMORY**self._steps) ** 0.5 / (1 - _MOMENTUM**self._steps)
        for matrix, moments in zip(group["params"], self._moments, strict=True):
            if self._steps > 1:  # the first gradient only sets the basis
                matrix.sub_(moments.direction(matrix.grad), alpha=group["lr"] * unbiased)
            moments.observe(matrix.grad, refresh=self._steps % _REFRESH_STEPS == 1)


class _Moments:
    def __init__(self, matrix: Tensor) -> None:
        self.mean, self.square = torch.zeros_like(matrix), torch.zeros_like(matrix)  # the square is in the basis
        self.rows, self.columns = (matrix.new_zeros(size, size) for size in matrix.shape)  # covariances

    def observe(self, gradient: Tensor, refresh: bool) -> None:
        self.rows.addmm_(gradient, gradient.T, beta=_MEMORY)
        self.columns.addmm_(gradient.T, gradient, beta=_MEMORY)
        if refresh:
            self.left, self.right = (torch.linalg.eigh(each.double())[1].float() for each in (self.rows, self.columns))

    def direction(self, gradient: Tensor) -> Tensor:
        self.mean.lerp_(gradient, 1 - _MOMENTUM)
        turned, mean = (self.left.T @ each @ self.right for each in (gradient, self.mean))
        self.square.lerp_(turned.square_(), 1 - _MEMORY)
        return self.left @ mean.mul_(self.square.add(_TINY).rsqrt_()).clamp_(-3, 3) @ self.right.T
