import math

import pytest
import torch
from scipy.integrate import quad

from stopwise.problems.transport.closed_form import concentration

SENSORS = [(0.43, 0.22), (0.5, 0.5), (0.75, 0.5), (0.25, 0.25), (0.9, 0.8)]
KNOWN_VALUES = {  # for a source at (0.43, 0.22)
    0.05: [0.57978, 0.14306, 0.06665, 0.18863, 0.00615],
    0.10: [0.61077, 0.27784, 0.21308, 0.19089, 0.07334],
    0.15: [0.52516, 0.30054, 0.30122, 0.12427, 0.19268],
    0.20: [0.42258, 0.23860, 0.27234, 0.06522, 0.22990],
}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("time", KNOWN_VALUES)
def test_matches_known_values(time: float, dtype: torch.dtype) -> None:
    x, y = torch.tensor(SENSORS, dtype=dtype).T
    assert concentration(x, y, x[0], y[0], time).tolist() == pytest.approx(KNOWN_VALUES[time], abs=1e-5)


@pytest.mark.parametrize("time", KNOWN_VALUES)
def test_matches_adaptive_quadrature(time: float) -> None:
    def puff(released: float, offset_x: float, offset_y: float) -> float:
        variance, drift = 0.05**2 + 2 * (time - released), 25 * (time**2 - released**2)
        return math.exp(-((offset_x - drift) ** 2 + (offset_y - drift) ** 2) / (2 * variance)) / (math.pi * variance)

    points = torch.rand(50, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    expected = [quad(puff, 0, time, args=(x - a, y - b), epsabs=1e-10)[0] for x, y, a, b in points.tolist()]
    x, y, source_x, source_y = points.T
    assert concentration(x, y, source_x, source_y, time).tolist() == pytest.approx(expected, abs=5e-6)
