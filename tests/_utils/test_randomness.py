"""Seeded blocks and advice beside other threads, which use the global generators and the default precision."""

import contextlib
import threading
import time
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import distributions as dist

import stopwise
from stopwise._utils.randomness import derive_seed, seeded
from stopwise._utils.torch_runtime import callers_default, own_default

ONES, HALVES = torch.ones(20), torch.full((20,), 0.5)
DRAWS = {
    "scalars": lambda: [
        each.sample((30,))
        for each in (
            *(kind(1.0, 2.0) for kind in (dist.Normal, dist.LogNormal, dist.Uniform, dist.Cauchy, dist.Laplace)),
            *(kind(1.0, 2.0) for kind in (dist.Gamma, dist.Beta, dist.Weibull, dist.Gumbel, dist.VonMises)),
            *(kind(1.0, 2.0) for kind in (dist.Pareto, dist.InverseGamma, dist.Kumaraswamy, dist.FisherSnedecor)),
            *(kind(0.3) for kind in (dist.Bernoulli, dist.Geometric, dist.ContinuousBernoulli, dist.Poisson)),
            *(kind(3.0) for kind in (dist.Exponential, dist.StudentT, dist.Chi2, dist.HalfNormal, dist.HalfCauchy)),
            *(kind(9, 0.4) for kind in (dist.Binomial, dist.NegativeBinomial)),
        )
    ],
    "vectors": lambda: [
        each.sample((30,))
        for each in (
            *(kind(ONES) for kind in (dist.Categorical, dist.OneHotCategorical, dist.Dirichlet)),
            dist.Multinomial(5, ONES),
            dist.MultivariateNormal(ONES, torch.eye(20)),
            dist.MixtureSameFamily(dist.Categorical(ONES), dist.Normal(ONES.cumsum(0), 1.0)),
            dist.LKJCholesky(3),
        )
    ],
    "functions": lambda: [
        *(torch.rand(3), torch.randn(40, dtype=torch.float64), torch.randint(9, (30,)), torch.randperm(30)),
        *(torch.rand(3, generator=None), torch.normal(0.0, 1.0, (5,)), HALVES.bernoulli(), ONES.multinomial(4)),
        *(torch.rand_like(ONES), torch.randn_like(ONES, dtype=torch.float64), torch.rand_like(input=ONES)),
        *(torch.randint_like(ONES, 9), torch.randint_like(ONES, 3, 9), torch.randint_like(ONES, low=2, high=7)),
        *(torch.empty(9).log_normal_(), torch.empty(9).geometric_(0.2), torch.empty(30).bernoulli_(0.5)),
    ],
    "weights": lambda: [*torch.nn.Linear(4, 3).parameters(), torch.nn.init.orthogonal_(torch.empty(4, 4))],
    "a generator of its own": lambda: [torch.rand(3, generator=torch.Generator().manual_seed(1)), torch.rand(3)],
}


@pytest.mark.parametrize("kind", DRAWS)
@pytest.mark.parametrize("stream", ["screening", "updates"])
def test_a_stream_is_that_of_the_global_generator_seeded_alike(kind, stream):
    torch.manual_seed(derive_seed(stream, 3))
    expected = DRAWS[kind]()
    before = torch.get_rng_state()
    with seeded(stream, 3):
        with seeded("nested"):
            torch.rand(5)
        found = DRAWS[kind]()
    assert all(ours.dtype == theirs.dtype and ours.equal(theirs) for ours, theirs in zip(found, expected, strict=True))
    assert torch.get_rng_state().equal(before)


def test_training_runs_under_no_mode():
    with seeded(0, "updates", 1), seeded("lookahead"):
        assert not torch.overrides.has_torch_function((ONES,))
    with seeded("lookahead"):
        assert torch.overrides.has_torch_function((ONES,))


@contextlib.contextmanager
def rig():
    """A thread that draws from both global generators all the while. It must get their plain streams."""
    np.random.seed(7), torch.manual_seed(7)
    drawn, done = [], threading.Event()

    def stimuli():
        while not done.is_set():
            drawn.append((np.random.normal(), float(torch.rand(()))))
            time.sleep(1e-4)

    thread = threading.Thread(target=stimuli)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
    drawn.append((np.random.normal(), float(torch.rand(()))))
    numpys, torchs = np.random.RandomState(7), torch.Generator().manual_seed(7)
    assert len(drawn) > 10
    assert drawn == [(numpys.normal(), float(torch.rand((), generator=torchs))) for _ in drawn]


class NumpyNormal(dist.Normal):
    def sample(self, sample_shape=()):
        return (
            self.loc + self.scale * torch.as_tensor(np.random.normal(size=self._extended_shape(sample_shape))).float()
        )


class Line(stopwise.Problem):
    designs = {"x": stopwise.Interval(0.0, 1.0)}

    def __init__(self, through_numpy=False):
        self.normal = NumpyNormal if through_numpy else dist.Normal
        self.prior = {"a": self.normal(0.0, 1.0), "sd": dist.Gamma(9.0, 9.0)}

    def likelihood(self, theta, design, state):
        return {"y": self.normal(theta["a"] * design["x"], theta["sd"])}


def all_advice(folder):
    policy = stopwise.load_policy(folder)
    campaign = stopwise.Campaign(policy)
    campaign.tell(x=0.5, y=0.4)
    posterior = stopwise.posterior(policy.problem, [[0.5]], [[0.4]])
    gain = policy.decide([[0.5]], [[0.4]]).expected_gain
    return campaign.ask().as_dict(), vars(campaign.forecast()), float(gain), float(posterior.mean["a"])


@pytest.mark.parametrize(("method", "through_numpy"), [("paper", False), ("greedy", True)])
@pytest.mark.slow_for("greedy-True")
def test_advice_and_another_thread_do_not_affect_each_other(method, through_numpy, tmp_path):
    if through_numpy and not isinstance(np.random.get_bit_generator().lock, type(threading.RLock())):
        pytest.skip("this NumPy's generator cannot be held")
    budget = {"iterations": 1, "episodes": 16} if method == "paper" else {}
    settings = {"horizon": 2, "cost": -0.01, "belief": {"particles": 300}, "progress": False} | budget
    stopwise.train(Line(through_numpy), method=method, **settings).save(tmp_path)
    alone = all_advice(tmp_path)
    with rig():
        assert all_advice(tmp_path) == alone


@pytest.mark.parametrize("reentrant", [True, False])
def test_another_thread_draws_in_the_middle_of_a_block(reentrant, monkeypatch):
    """With no custom distribution it does not wait. Nor does it under older NumPy, whose lock cannot be held."""
    if reentrant:
        monkeypatch.setattr(dist.Distribution, "__subclasses__", lambda: [], raising=False)
    else:
        monkeypatch.setattr(np.random, "get_bit_generator", lambda: SimpleNamespace(lock=threading.Lock()))
    np.random.seed(3), torch.manual_seed(3)
    drawn, go = [], threading.Event()
    thread = threading.Thread(target=lambda: go.wait() and drawn.extend([np.random.random(), float(torch.rand(()))]))
    thread.start()
    with seeded("screening"):
        go.set()
        thread.join(10)
        assert len(drawn) == 2
    drawn += [np.random.random(), float(torch.rand(()))]
    np.random.seed(3), torch.manual_seed(3)
    assert drawn == [draw() for _ in range(2) for draw in (np.random.random, lambda: float(torch.rand(())))]


@pytest.fixture
def restored_precision():
    yield
    torch.set_default_dtype(torch.float32)


def test_overlapping_calls_restore_the_callers_precision(restored_precision):
    torch.set_default_dtype(torch.float64)
    entered, may_leave, seen = threading.Event(), threading.Event(), []

    @own_default()
    def second_call():
        entered.set()
        may_leave.wait()
        seen.append(torch.get_default_dtype())
        with callers_default():
            seen.append(torch.get_default_dtype())

    thread = threading.Thread(target=second_call)
    with own_default():
        thread.start()
        entered.wait()
    may_leave.set()
    thread.join()
    assert [*seen, torch.get_default_dtype()] == [torch.float32, torch.float64, torch.float64]


def test_a_precision_that_is_set_during_a_call_stays(restored_precision):
    with own_default():
        thread = threading.Thread(target=torch.set_default_dtype, args=[torch.float64])
        thread.start()
        thread.join()
    assert torch.get_default_dtype() == torch.float64
