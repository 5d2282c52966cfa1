"""Least-squares steps for a small stack of layers, with the backward pass written out.

The paper's method takes 30,000 such steps on networks so small that autograd's bookkeeping would double their time.
"""

from collections.abc import Callable

import torch
from torch import Tensor, nn

# The gradient before an activation, from the gradient after it, its input and its output.
_BACKWARD: dict[type[nn.Module], Callable[[Tensor, Tensor, Tensor], Tensor]] = {
    nn.ReLU: lambda gradient, before, after: torch.ops.aten.threshold_backward(gradient, after, 0),
    nn.SiLU: lambda gradient, before, after: torch.ops.aten.silu_backward(gradient, before),
    nn.Tanh: lambda gradient, before, after: torch.ops.aten.tanh_backward(gradient, after),
}


@torch.no_grad()
def regress(
    layers: nn.Sequential,
    updater: torch.optim.Optimizer,
    inputs: Tensor,
    targets: Tensor,
    batches: Tensor,
    clip: float | None,
) -> Tensor:
    """One step down the mean squared error for each row of indices in `batches`. Returns the last step's error.

    `layers` alternate between linear ones and one kind of activation, and give one output.
    """
    linears = [(layer.weight, layer.bias) for layer in layers if isinstance(layer, nn.Linear)]
    activate, backward = layers[1].forward, _BACKWARD[type(layers[1])]
    parameters = [parameter for pair in linears for parameter in pair]
    gradients = inputs.new_empty(sum(parameter.numel() for parameter in parameters))
    for parameter, part in zip(parameters, gradients.split([each.numel() for each in parameters]), strict=True):
        parameter.grad = part.view_as(parameter)

    for batch in batches:
        before, after = [], [inputs.index_select(0, batch)]
        for weight, bias in linears[:-1]:
            before.append(torch.addmm(bias, after[-1], weight.T))
            after.append(activate(before[-1]))
        error = nn.functional.linear(after[-1], *linears[-1]).sub_(targets.index_select(0, batch)[:, None])
        gradient = error * (2 / len(batch))
        for depth, (weight, bias) in reversed(list(enumerate(linears))):
            torch.mm(gradient.T, after[depth], out=weight.grad)
            torch.sum(gradient, 0, out=bias.grad)
            if depth:
                gradient = backward(gradient @ weight, before[depth - 1], after[depth])
        if clip is not None:
            gradients.mul_((clip / (torch.linalg.vector_norm(gradients) + 1e-6)).clamp_(max=1))
        updater.step()
    return error.square().mean()
