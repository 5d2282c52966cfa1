"""A dynamical system whose whole state is read after each step, as in TestBED (arXiv:2611.06633)."""

from torch.distributions import Normal

from stopwise.model.problem import PhysicalState, Problem, Values

GRAVITY = 9.81
PRIOR_SD = 0.1  # of each parameter's logarithm
_STEP = 0.05  # seconds
_NOISE_SD = 0.1 * _STEP**0.5


class Dynamics(Problem):
    """Subclasses name the variables in `initial_state`, and give their time derivatives."""

    default_horizon = 50

    def rates(self, theta: Values, design: Values, state: PhysicalState) -> Values:
        raise NotImplementedError

    def likelihood(self, theta: Values, design: Values, state: PhysicalState) -> dict[str, Normal]:
        rates = self.rates(theta, design, state)
        return {name: Normal(state[name] + _STEP * rate, _NOISE_SD) for name, rate in rates.items()}

    def remember(self, state: PhysicalState, outcome: Values) -> Values:
        return outcome
