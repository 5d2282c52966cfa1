"""`Problem`, the class in which a user states a prior, a design space and a likelihood."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor
from torch.distributions import Distribution

from stopwise._utils.mixins import Component
from stopwise.model.spaces import Choice, Interval

Values = Mapping[str, Tensor]
PhysicalState = Mapping[str, Any]  # "stage", an int that counts from 0, and a tensor for each variable and condition


class Problem(Component):
    """A prior, a design space and a likelihood. Subclass it and give those three; the rest is optional.

    Attributes:
        prior: for each parameter (θ), a torch or SciPy distribution, a `Choice`, a fixed number, or samples.
            Parameters are independent, but for samples of one length and the entries of a vector. The whole prior may
            instead be a fit from PyMC, NumPyro or Stan, as ArviZ holds it.
        designs: an `Interval` or a `Choice` for each design (ξ). With none, only when to stop is learned.
        conditions: a distribution or a `Choice` for each value that is recorded but not chosen. `state` holds them.
        categories: for an outcome that counts from 0, the names of its values, or whole numbers as their codes.
        initial_state: the physical variables before the first experiment. `advance` and `remember` move them.
        interest: the parameters whose information counts. By default all do.
        grid_nodes: nodes along each parameter's axis, one number or one for each. By default a pilot run decides.
        default_horizon: the most experiments, where training is given no `horizon`.
        default_contrastive: prior samples for the sPCE, sNMC and sACE bounds, where an evaluation names no number.
        max_horizon: the most experiments that the model can describe.
        max_risk: a design is allowed while the posterior probability of `unsafe` is at most this.
        exploration_scale: for `method=paper`, the sd of the first exploration noise, in the designs' own units.
            By default a tenth of each range.

    Of the methods, only `likelihood` is required. The others add a physical state, constraints, rewards and payoffs.

    An instance is what `stopwise.train` and `stopwise.posterior` take. A saved policy records the arguments of a
    subclass's constructor, and passes them again when it is loaded.

    Example:
        >>> import stopwise, torch
        >>> from torch.distributions import LogNormal, Normal
        >>> class Decay(stopwise.Problem):
        ...     prior = {"rate": LogNormal(0.0, 0.5)}
        ...     designs = {"time": stopwise.Interval(0.1, 5.0)}
        ...
        ...     def likelihood(self, theta, design, state):
        ...         return {"signal": Normal(torch.exp(-theta["rate"] * design["time"]), 0.02)}
        >>> outcomes = Decay().likelihood({"rate": torch.tensor(0.5)}, {"time": torch.tensor(2.0)}, {"stage": 0})
        >>> round(float(outcomes["signal"].mean), 3)
        0.368
    """

    prior: Mapping[str, Any]
    designs: Mapping[str, Interval | Choice] = {}
    conditions: Mapping[str, Any] = {}
    categories: Mapping[str, Sequence[str] | Sequence[int]] = {}
    initial_state: Mapping[str, float] = {}
    interest: Sequence[str] | None = None
    grid_nodes: int | Sequence[int] | None = None
    default_horizon: int = 4
    default_contrastive: int = 0
    max_horizon: int | None = None
    max_risk: float | None = None
    exploration_scale: float | None = None

    def likelihood(self, theta: Values, design: Values, state: PhysicalState) -> Mapping[str, Distribution]:
        """A distribution for each outcome (y), given the state before the experiment.

        The tensors in `theta`, `design` and `state` broadcast against each other, so write an elementwise formula.
        A vector parameter carries its own dimensions last. The formula need not be differentiable.
        """
        raise NotImplementedError("define likelihood(self, theta, design, state)")

    def advance(self, state: PhysicalState, design: Values) -> Values:
        """The physical variables that an experiment changes, with their new values."""
        return {}

    def remember(self, state: PhysicalState, outcome: Values) -> Values:
        """The physical variables that a reading changes. It runs after `advance`, and a missing reading is NaN."""
        return {}

    def allowed(self, design: Values, state: PhysicalState) -> Tensor | bool:
        """True where the design may be run now."""
        return True

    def unsafe(self, theta: Values, design: Values, state: PhysicalState) -> Tensor | bool:
        """True where the design would do harm, if `theta` is the truth. `max_risk` limits its posterior probability."""
        return False

    def reward(self, theta: Values, design: Values, state: PhysicalState) -> Tensor | float:
        """What running the experiment earns on average if `theta` is the truth, of any sign, in the goal's unit."""
        return 0.0

    def payoffs(self, theta: Values) -> Mapping[str, Tensor | float]:
        """For `goal="decision"`: what each final action earns if `theta` is the truth, in the unit of the costs.

        It may take a second argument, `state`, which is the state after the last reading.
        """
        return {}

    def quantities(self, theta: Values) -> Values:
        """Derived values, such as a half-life. Posteriors report them, and goals may name them."""
        return {}

    def propose(self, theta: Values, state: PhysicalState) -> Sequence[Values]:
        """Designs worth trying if `theta`, a draw from the posterior, were the truth. They join the search."""
        return []

    def symmetries(self, theta: Values) -> Sequence[Values]:
        """Other parameter values that neither the prior nor the likelihood can tell from `theta`.

        Each is a dict of the parameters that change. Particles then keep all the mirrored modes.
        """
        return []

    def random_design(self, uniform: Values) -> Values | None:
        """The design of `method=random`, from a uniform draw for each name. By default it is uniform on the space."""
        return None
