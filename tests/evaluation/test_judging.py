"""A belief's sampling errors must average out over the episodes, or the standard errors would hide them."""

import math

import pytest
from support import standard_error
from torch.distributions import Normal, Uniform

import stopwise
from stopwise.beliefs.independent import Independent
from stopwise.evaluation.scoring import score
from stopwise.goals.estimands import Estimands
from stopwise.model.model import Model
from stopwise.policy.policy import controller_of

MEAN_MAXIMUM = 1.5 / math.sqrt(math.pi)  # of three standard normals


class Three(stopwise.Problem):
    """Two experiments halve each variance."""

    prior = {name: Normal(0.0, 1.0) for name in "abc"}

    def likelihood(self, theta, design, state):
        return {f"y_{name}": Normal(theta[name], math.sqrt(2)) for name in "abc"}

    def payoffs(self, theta):
        return dict(theta)

    def quantities(self, theta):
        return {"product": theta["a"] * theta["b"]}


class Edged(stopwise.Problem):
    prior = {"a": Uniform(-4.0, 4.0)}

    def likelihood(self, theta, design, state):
        return {"y": Uniform(theta["a"] - 1, theta["a"] + 1)}


def study(problem, size, **options):
    return stopwise.train(problem, horizon=size, method="random", stopping="fixed", progress=False, **options)


def scored(policy, episodes, seed=0):
    return score(controller_of(policy), episodes, f"evaluation/{seed}", {}, lambda count: None)


def is_near(values, exact):
    return float(values.mean()) == pytest.approx(exact, abs=3.5 * standard_error(values))


@pytest.mark.parametrize("belief", [{"independent": 32}, {"particles": 256}], ids=str)
@pytest.mark.parametrize(
    ("goal", "exact"),
    [("decision", MEAN_MAXIMUM / math.sqrt(2)), (stopwise.Variance({"product": 1}), -0.75)],
    ids=["decision", "variance"],
)
@pytest.mark.slow
def test_utilities_lie_within_their_standard_errors(belief, goal, exact):
    policy = study(Three(), 2, goal=goal, belief=belief)
    for seed in range(4):
        assert is_near(scored(policy, 256, seed).utility, exact)


def test_a_policys_own_independent_belief_knows_the_variance_of_a_product():
    model = Model(Three())
    estimands = Estimands(model, ["product"], "goal.weights")
    moments, _ = estimands.moments(Independent(256).start(model, 1, seed=0))
    assert float(estimands.sd(moments.variances)) == pytest.approx(1, abs=0.02)


@pytest.mark.slow
def test_particles_are_judged_after_earlier_rows_with_hard_edges(tmp_path):
    """They leave a uniform posterior of width w = 1.3. One more reading gains w / 4 nats, and removes that share."""
    (tmp_path / "earlier.csv").write_text("y\n0.33\n-0.37\n")
    policy = study(Edged(), 1, goal="variance", belief="particles", earlier=tmp_path / "earlier.csv")
    scores = scored(policy, 512)
    assert float(scores.at_stop(scores.replay.information).mean()) == pytest.approx(1.3 / 4, abs=0.07)
    assert is_near(scores.utility, -(1.3**2) / 12 * (1 - 1.3 / 4))
