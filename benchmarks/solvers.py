"""Two built-in problems as a user with only a solver would write them."""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.interpolate import RectBivariateSpline
from torch.distributions import Normal

import stopwise
from stopwise.problems.pharmacokinetic import Pharmacokinetic
from stopwise.problems.source_detection import NOISE_SD, SourceDetection
from stopwise.problems.transport import finite_volume


def compartments(theta, inputs):
    def rates(time, amounts):
        gut, blood = amounts
        return [-theta["ka"] * gut, theta["ka"] * gut - theta["ke"] * blood]

    course = solve_ivp(rates, (0, 24), [400.0, 0.0], t_eval=inputs["time"], rtol=1e-7, atol=1e-7)
    return {"concentration": course.y[1] / theta["V"]}


class SolvedPharmacokinetic(Pharmacokinetic):
    model = stopwise.Emulator(compartments, runs=1000)

    def likelihood(self, theta, design, state):
        mean = self.model(theta, design)["concentration"]
        return {"concentration": Normal(mean, (0.01 * mean**2 + 0.1).sqrt())}


def plume(theta, inputs):
    centres, fields = finite_volume.solve(theta["source_x"], theta["source_y"])
    values = np.empty(len(inputs["time"]))
    for time, field in zip(finite_volume.MEASUREMENT_TIMES, fields, strict=True):
        now = np.isclose(inputs["time"], time)
        values[now] = RectBivariateSpline(centres, centres, field).ev(inputs["x"][now], inputs["y"][now])
    return {"concentration": values}


class SolvedSource(SourceDetection):
    max_horizon = len(finite_volume.MEASUREMENT_TIMES)
    reach = stopwise.Interval(-0.5, 1.5)
    times = stopwise.Choice(finite_volume.MEASUREMENT_TIMES)
    model = stopwise.Emulator(plume, inputs={"x": reach, "y": reach, "time": times}, runs=640, points=1024)

    def likelihood(self, theta, design, state):
        inputs = {**self.advance(state, design), "time": finite_volume.MEASUREMENT_TIMES[state["stage"]]}
        return {"concentration": Normal(self.model(theta, inputs)["concentration"], NOISE_SD)}
