import itertools

import pytest
import torch
from torch.distributions import Bernoulli, Beta, Binomial, Gamma, Independent, Laplace, Normal, Poisson

import stopwise
from stopwise.model.model import Model
from stopwise.problems.best_arm import BestArm
from stopwise.problems.wald import Wald
from stopwise.process.lattice import HistoryKeys, NotListable, gaussian_statistic, listed_readings


def model_of(likelihood, prior=None, **more):
    members = {"prior": {"p": prior or Beta(2.0, 3.0)}, "likelihood": lambda self, *given: likelihood(*given)}
    return Model(type("Study", (stopwise.Problem,), members | more)())


def classes(model, designs, readings, length):
    """How many keys all the histories of this length have."""
    rows = torch.tensor(list(itertools.product(itertools.product(designs, readings), repeat=length))).float()
    history = model.replay(rows[..., : model.designs.size], rows[..., 1:])
    return len(HistoryKeys(model)(history).unique())


def test_histories_merge_by_their_sufficient_statistics():
    assert classes(Model(Wald()), [0], [0, 1], 6) == 7
    assert classes(Model(BestArm(2)), [0, 1], [0, 1], 4) == 35  # four counts that add up to 4
    assert classes(model_of(lambda theta, *_: {"y": Binomial(3, theta["p"])}), [0], range(4), 3) == 10


def test_a_remembered_reading_and_a_used_option_keep_histories_apart():
    def coin(theta, *_):
        return {"y": Bernoulli(theta["p"])}

    last = {"initial_state": {"last": 0.0}, "remember": lambda self, state, outcome: {"last": outcome["y"]}}
    assert classes(model_of(coin, **last), [0], [0, 1], 4) == 8
    assert classes(model_of(coin, designs={"x": stopwise.Choice([0, 1], once=True)}), [0, 1], [0, 1], 1) == 4


def test_the_readings_are_listed():
    designs = {"n": stopwise.Choice([1, 4])}
    varying = model_of(lambda theta, design, _: {"y": Binomial(design["n"], theta["p"])}, designs=designs)
    assert listed_readings(varying, 2).tolist() == [[0], [1], [2], [3], [4]]
    pair = model_of(lambda theta, *_: {"y": Independent(Bernoulli(torch.stack([theta["p"]] * 2, -1)), 1)})
    assert listed_readings(pair, 2).tolist() == [[0, 0], [0, 1], [1, 0], [1, 1]]
    counts = listed_readings(model_of(lambda theta, *_: {"y": Poisson(theta["p"])}, Gamma(4.0, 2.0)), 2)[:, 0]
    assert counts.tolist() == list(range(len(counts)))
    assert len(counts) > 20


def test_the_gaussian_statistic_is_the_least_squares_estimate():
    model = model_of(lambda theta, _, state: {"y": Normal((1 + state["stage"]) * theta["p"] + state["stage"], 2.0)})
    found = gaussian_statistic(model, 3)
    assert found.precisions.tolist() == pytest.approx([1 / 4, 4 / 4, 9 / 4])
    assert float(found.of(torch.tensor([[1.0, 4.0]]))) == pytest.approx((1 + 2 * 3) / 5)
    history = found.history_with(model, torch.tensor([0.7]).double(), 3)
    assert float(found.of(history.observations[..., 0])) == pytest.approx(0.7)


@pytest.mark.parametrize(
    ("outcome", "cause"),
    [
        (lambda p, stage: Laplace(p, 1.0), "is a Laplace"),
        (lambda p, stage: Normal(p, p), "the sd of y"),
        (lambda p, stage: Normal(p ** (1 + stage), 1.0), "the same effect"),
    ],
)
def test_other_continuous_readings_have_no_statistic(outcome, cause):
    with pytest.raises(NotListable, match=cause):
        gaussian_statistic(model_of(lambda theta, _, state: {"y": outcome(theta["p"], state["stage"])}), 3)
