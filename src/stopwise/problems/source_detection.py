"""A mobile sensor looks for the source of a contaminant in a wind (Cheng and Huan, arXiv:2509.21734)."""

from torch.distributions import Normal, Uniform

from stopwise._utils.errors import require_option
from stopwise.model.problem import PhysicalState, Problem, Values
from stopwise.model.spaces import Interval
from stopwise.problems.transport import closed_form, surrogate

NOISE_SD = 0.05


class SourceDetection(Problem):
    """Each experiment moves the sensor, then measures. `field` is "closed_form" or "surrogate"."""

    prior = {"source_x": Uniform(0.0, 1.0), "source_y": Uniform(0.0, 1.0)}
    designs = {"move_x": Interval(-0.25, 0.25), "move_y": Interval(-0.25, 0.25)}
    initial_state = {"x": 0.5, "y": 0.5}
    grid_nodes = 50
    exploration_scale = 0.05

    def __init__(self, field: str = "closed_form") -> None:
        require_option("problem.field", field, ["closed_form", "surrogate"])
        self._concentration = closed_form.concentration
        if field == "surrogate":
            networks = surrogate.load_surrogate(surrogate.FULL)
            self._concentration, self.max_horizon = networks.concentration, len(networks.times)

    def advance(self, state: PhysicalState, design: Values) -> Values:
        return {"x": state["x"] + design["move_x"], "y": state["y"] + design["move_y"]}

    def likelihood(self, theta: Values, design: Values, state: PhysicalState) -> dict[str, Normal]:
        sensor = self.advance(state, design)
        time = (state["stage"] + 1) * closed_form.MEASUREMENT_INTERVAL  # at time 0 the field is empty
        mean = self._concentration(sensor["x"], sensor["y"], theta["source_x"], theta["source_y"], time)
        return {"concentration": Normal(mean, NOISE_SD)}
