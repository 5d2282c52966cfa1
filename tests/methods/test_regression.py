import copy

import pytest
import torch

from stopwise.methods.tuned.designer import Critic, regress_critic
from stopwise.policy.networks import PaddedHistory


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
