"""The default method's least-squares steps on its critic, with the backward pass written out.

It takes thousands of them, on a network so small that bookkeeping is much of their time. `benchmarks/speed.py` sets
them beside autograd under Lightning, which every other update uses.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn

from stopwise.policies.searching_critic import Critic

# The gradient before an activation, from the gradient after it, its input and its output.
_BACKWARD: dict[type[nn.Module], Callable[[Tensor, Tensor, Tensor], Tensor]] = {
    nn.ReLU: lambda gradient, before, after: torch.ops.aten.threshold_backward(gradient, after, 0),
    nn.SiLU: lambda gradient, before, after: torch.ops.aten.silu_backward(gradient, before),
    nn.Tanh: lambda gradient, before, after: torch.ops.aten.tanh_backward(gradient, after),
}


class _Stack:
    """Linear layers and activations, which remember their last pass. Their `grad`s must exist, and are overwritten."""

    def __init__(self, *layers: nn.Module) -> None:
        self.layers = [(each, dict(each.named_parameters())) for each in layers]

    def forward(self, inputs: Tensor) -> Tensor:
        self.values = [inputs]
        for layer, _ in self.layers:
            self.values.append(layer.forward(self.values[-1]))
        return self.values[-1]

    def backward(self, gradient: Tensor) -> Tensor:
        """Returns the gradient of the inputs, except that a linear first layer is not passed back through."""
        for depth, (layer, parameters) in reversed(list(enumerate(self.layers))):
            if not parameters:
                gradient = _BACKWARD[type(layer)](gradient, self.values[depth], self.values[depth + 1])
                continue
            torch.mm(gradient.T, self.values[depth], out=parameters["weight"].grad)
            if "bias" in parameters:
                torch.sum(gradient, 0, out=parameters["bias"].grad)
            if depth:
                gradient = gradient @ parameters["weight"]
        return gradient


@torch.no_grad()
def regress_critic(
    critic: Critic,
    updater: torch.optim.Optimizer,
    states: Tensor,
    candidates: Tensor,
    targets: Tensor,
    weights: Tensor,
    batches: Tensor,
) -> Tensor:
    """A step down the weighted squared error for each row of indices in `batches`. Returns its mean over the steps."""
    state, candidate, joint = _Stack(*critic.state), _Stack(critic.candidate), _Stack(*critic.joint)
    for parameter in critic.parameters():
        parameter.grad = torch.empty_like(parameter)
    total = targets.new_zeros(())
    for batch in batches:
        embedded = state.forward(states.index_select(0, batch))
        mixed = candidate.forward(candidates.index_select(0, batch)) + embedded[:, 1:]
        error = (embedded[:, :1] + joint.forward(mixed))[:, 0] - targets.index_select(0, batch)
        weighted = error * weights.index_select(0, batch)
        total += weighted @ error
        of_output = weighted[:, None] * (2 / len(batch))
        of_mixed = joint.backward(of_output)
        candidate.backward(of_mixed)
        state.backward(torch.cat([of_output, of_mixed], 1))
        updater.step()
    return total / batches.numel()
