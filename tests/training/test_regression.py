import copy

import pytest
import torch

from stopwise.policies.networks import PaddedHistory
from stopwise.policies.searching_critic import Critic
from stopwise.training.regression import regress, regress_critic


@pytest.mark.parametrize("clip", [None, 0.1])
@pytest.mark.parametrize(("hidden", "activation"), [([8], "relu"), ([8, 5], "silu"), ([4, 4, 4], "tanh")])
def test_the_steps_are_autograds(hidden, activation, clip):
    torch.manual_seed(0)
    ours = PaddedHistory(hidden, activation).layers(3, 1)
    theirs, inputs, targets, batches = (
        copy.deepcopy(ours),
        torch.randn(40, 3),
        torch.randn(40),
        torch.randint(40, (5, 16)),
    )
    loss = regress(ours, torch.optim.SGD(ours.parameters(), 0.3), inputs, targets, batches, clip)
    updater = torch.optim.SGD(theirs.parameters(), 0.3)
    for batch in batches:
        updater.zero_grad()
        (expected := (theirs(inputs[batch])[:, 0] - targets[batch]).square().mean()).backward()
        torch.nn.utils.clip_grad_norm_(theirs.parameters(), clip or torch.inf)
        updater.step()
    assert torch.allclose(loss, expected, atol=1e-5)
    assert all(torch.allclose(*pair, atol=1e-5) for pair in zip(ours.parameters(), theirs.parameters(), strict=True))


@pytest.mark.parametrize("activation", ["relu", "silu", "tanh"])
def test_the_critics_steps_are_autograds(activation):
    torch.manual_seed(0)
    ours = Critic(PaddedHistory([8, 5], activation), 3, 2)
    theirs, batches = copy.deepcopy(ours), torch.randint(40, (5, 16))
    states, candidates, targets, weights = torch.randn(40, 3), torch.randn(40, 2), torch.randn(40), torch.rand(40)
    loss = regress_critic(ours, torch.optim.SGD(ours.parameters(), 0.3), states, candidates, targets, weights, batches)
    updater, losses = torch.optim.SGD(theirs.parameters(), 0.3), []
    for batch in batches:
        updater.zero_grad()
        error = theirs(theirs.state(states[batch]), candidates[batch, None])[:, 0] - targets[batch]
        losses.append((weights[batch] * error.square()).mean())
        losses[-1].backward()
        updater.step()
    assert torch.allclose(loss, torch.stack(losses).mean(), atol=1e-5)
    assert all(torch.allclose(*pair, atol=1e-5) for pair in zip(ours.parameters(), theirs.parameters(), strict=True))
