from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import pytest
import torch

from stopwise._utils.errors import StopwiseError, StopwiseWarning
from stopwise.emulator.networks import evaluate
from stopwise.problems.transport import closed_form
from stopwise.problems.transport.surrogate import QUICK, Surrogate, fit_surrogate

pytestmark = pytest.mark.filterwarnings("error::stopwise.errors.StopwiseWarning")

TINY = replace(QUICK, stages=1, sources=10, steps=5)


@pytest.fixture(scope="module")
def surrogate() -> Surrogate:
    return fit_surrogate(QUICK)


@pytest.fixture
def unusual_defaults() -> Iterator[None]:
    threads, dtype = torch.get_num_threads(), torch.get_default_dtype()
    torch.set_num_threads(2)
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_num_threads(threads)
    torch.set_default_dtype(dtype)


def weights(surrogate: Surrogate) -> torch.Tensor:
    return torch.cat([tensor.flatten() for network in surrogate.networks for layer in network for tensor in layer])


@pytest.mark.slow
def test_has_a_network_for_each_time(surrogate: Surrogate) -> None:
    assert surrogate.times == (0.05, 0.1, 0.15, 0.2)
    for network in surrogate.networks:
        assert [len(bias) for _, bias in network] == [40, 80, 40, 20, 10, 1]


@pytest.mark.parametrize("stage", range(4))
@pytest.mark.slow
def test_is_accurate_wherever_the_sensor_can_go(surrogate: Surrogate, stage: int) -> None:
    line = 0.5 + 0.25 * (stage + 1) * torch.linspace(-1, 1, 21)
    source_x, source_y = torch.rand(2, 50, 1, 1, generator=torch.Generator().manual_seed(0))
    query = (line[:, None], line, source_x, source_y, (stage + 1) * closed_form.MEASUREMENT_INTERVAL)
    field = surrogate.concentration(*query)
    assert surrogate.test_mse[stage] < 1e-5
    assert (field - closed_form.concentration(*query)).square().mean() < 2e-5
    assert field.min() >= 0


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "shapes",
    [
        [(), (), (), ()],
        [(5000,), (5000,), (), (1,)],
        [(3, 1, 1), (3, 1, 1), (50, 1), (60,)],
        [(1, 7, 1), (1,), (400,), (2, 1, 1, 1)],
        [(0, 1), (0, 1), (3,), (3,)],
    ],
)
@pytest.mark.slow
def test_broadcasts_like_the_closed_form(surrogate: Surrogate, shapes: list[Any], dtype: torch.dtype) -> None:
    generator = torch.Generator().manual_seed(0)
    x, y, source_x, source_y = (torch.rand(shape, dtype=dtype, generator=generator) for shape in shapes)
    exact = closed_form.concentration(x, y, source_x, source_y, 0.1)
    field = surrogate.concentration(x.requires_grad_(), y, source_x, source_y, 0.1)
    assert (field.shape, field.dtype, field.requires_grad) == (exact.shape, exact.dtype, False)
    points = torch.stack(torch.broadcast_tensors(x, y, source_x, source_y), dim=-1).view(-1, 4).float()
    torch.testing.assert_close(field.flatten().float(), evaluate(surrogate.networks[1], points)[:, 0].clamp(min=0))


@pytest.mark.slow
def test_refuses_a_time_without_a_network(surrogate: Surrogate) -> None:
    middle = torch.tensor(0.5)
    with pytest.raises(StopwiseError, match="no network for time 0.25"):
        surrogate.concentration(middle, middle, middle, middle, 0.25)


@pytest.mark.slow
def test_warns_outside_the_fitted_region(surrogate: Surrogate) -> None:
    middle = torch.tensor(0.5)
    with pytest.warns(StopwiseWarning, match=r"sensor in \[0.25, 0.75\]"):
        surrogate.concentration(middle, middle + 0.3, middle, middle, 0.05)
    with pytest.warns(StopwiseWarning, match=r"source in \[0, 1\]"):
        surrogate.concentration(middle, middle, -middle, middle, 0.05)


def test_the_seed_alone_decides_the_weights(request: pytest.FixtureRequest) -> None:
    state = torch.get_rng_state()
    expected = weights(fit_surrogate(TINY))
    assert not torch.equal(weights(fit_surrogate(replace(TINY, seed=1))), expected)
    request.getfixturevalue("unusual_defaults")
    for mode in (torch.no_grad, torch.inference_mode, lambda: torch.autocast("cpu"), lambda: torch.device("meta")):
        with mode():
            fitted = fit_surrogate(TINY)
        assert torch.equal(weights(fitted), expected)
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.get_num_threads() == 2


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"steps": 0}, "steps"),
        ({"sources": 2.5}, "sources"),
        ({"max_move": float("nan")}, "max_move"),
        ({"test_share": 1.0}, "test_share"),
        ({"stages": 7}, "walls"),
        ({"learning_rate": 1e20}, "diverged"),
    ],
)
def test_refuses_bad_settings(change: dict[str, Any], message: str) -> None:
    with pytest.raises(StopwiseError, match=message):
        fit_surrogate(replace(TINY, **change))
