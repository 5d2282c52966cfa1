"""Least-squares steps for small stacks of layers, with the backward pass written out.

Training takes thousands of such steps, on networks so small that autograd's bookkeeping would double their time.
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


def _flat_gradients(network: nn.Module) -> Tensor:
    """One vector, of which each parameter's `grad` becomes a part."""
    parameters = list(network.parameters())
    sizes = [each.numel() for each in parameters]
    gradients = parameters[0].new_empty(sum(sizes))
    for parameter, part in zip(parameters, gradients.split(sizes), strict=True):
        parameter.grad = part.view_as(parameter)
    return gradients


@torch.no_grad()
def regress(
    layers: nn.Sequential,
    updater: torch.optim.Optimizer,
    inputs: Tensor,
    targets: Tensor,
    batches: Tensor,
    clip: float | None,
) -> Tensor:
    """One step down the mean squared error for each row of indices in `batches`. Returns the last step's error."""
    stack, gradients = _Stack(*layers), _flat_gradients(layers)
    for batch in batches:
        error = stack.forward(inputs.index_select(0, batch)) - targets.index_select(0, batch)[:, None]
        stack.backward(error * (2 / len(batch)))
        if clip is not None:
            gradients.mul_((clip / (torch.linalg.vector_norm(gradients) + 1e-6)).clamp_(max=1))
        updater.step()
    return error.square().mean()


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
    """The same for a critic, on standardised inputs and with weighted errors. Returns their mean over the steps."""
    state, candidate, joint = _Stack(*critic.state), _Stack(critic.candidate), _Stack(*critic.joint)
    _flat_gradients(critic)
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
