"""A case is a model, its rows, a goal, a belief and a cost, with the right answers. A seed and an index fix it."""

import re
from dataclasses import dataclass, field, replace

import numpy as np

from conformance import referee
from conformance.distributions import NAMESPACE
from conformance.models import (
    SEPARABLE,
    WITH_TAILS,
    between,
    draw_history,
    draw_model,
    draw_units,
    pick,
    rounded,
    with_gaps,
)

GOALS = {"information": 3, "variance": 2, "decision": 4, "precision": 1}
BELIEFS = {"auto": 3, "grid": 2, "particles": 2, "independent": 2}
HISTORIES = {0: 3, 1: 2, 3: 2, 8: 2, 20: 1, 40: 1}
RETURNS = 0.3, 0.6, 0.75, 1.3, 1.3, 1.6, 3.0, 20.0  # the best gain for each unit of cost
UPSETS = {"open": 0.4, "leaning": 0.1, "nearly_settled": 0.02, "all_but_settled": 0.002}  # the chance of a changed mind
TARGETS = {"met": (1.15, 2.0), "near": (0.6, 0.87), "far": (0.1, 0.4)}  # in posterior sds
INVARIANCES = "units", "order", "noise", "binomial"
FAR_SHARE, INVARIANCE_SHARE, PRICED_DESIGN_SHARE = 0.05, 0.12, 0.3
ARRAYS_SHARE, QUANTITY_SHARE, STEP_SHARE = 0.04, 0.2, 0.15
GAPS = {None: 16, "limit": 3, "missing": 1}
LEAST_COST = 100  # times the gain that counts as nothing
STEP_OFFSET = 0.1  # in posterior sds, from the mean to the jump of a payoff
SPARE_HORIZON = 2

ASK_A_CAMPAIGN = """campaign = stopwise.Campaign(policy)
for row in rows:
    campaign.tell(**row)
advice = campaign.ask()
posterior = advice.posterior"""
DECIDE = """designs = [[row[name] for name in row if name == "x"] for row in rows]
readings = [[row[name] for name in row if name != "x"] for row in rows]
advice = policy.decide(designs, readings)"""
ASK_BY_ARRAYS = f"{DECIDE}\nposterior = stopwise.posterior(Model(), designs, readings)"


@dataclass(frozen=True)
class Study:
    """What stopwise is given. An experiment costs `price` times (1 + `surcharge` × its design)."""

    source: str
    rows: list
    goal: str
    belief: str
    price: float
    surcharge: float = 0.0
    spare: int = SPARE_HORIZON  # experiments that the horizon allows after the rows
    by_arrays: bool = False  # whether the rows go to `policy.decide` and `stopwise.posterior`, not to a campaign

    def cost(self, design):
        return self.price * (1 + self.surcharge * design.get("x", 0))

    @property
    def script(self):
        """A program that leaves the `policy`, the `advice` and the `posterior`. The suite runs this very text."""
        cost = f'lambda design, state: -{self.price} * (1 + {self.surcharge} * design["x"])'
        cost = cost if self.surcharge else -self.price
        named = [name for name in NAMESPACE if re.search(rf"(?<![.\w]){name}[(.]", self.source)]
        imports = {
            "import": [name for name in named if name in ("math", "stopwise")],
            "from scipy import": [name for name in named if name == "stats"],
            "from torch import": [
                name for name in named if name.islower() and name not in ("math", "stopwise", "stats")
            ],
            "from torch.distributions import": [name for name in named if not name.islower()],
        }
        return "\n".join(
            [
                *(f"{start} {', '.join(names)}" for start, names in imports.items() if names),
                self.source,
                f"rows = {self.rows}",
                f'policy = stopwise.train(Model(), method="greedy", goal={self.goal}, belief="{self.belief}",',
                f"    horizon={len(self.rows) + self.spare}, cost={cost}, progress=False)",
                ASK_BY_ARRAYS if self.by_arrays else ASK_A_CAMPAIGN,
            ]
        )


@dataclass
class Case:
    """A study and its right answers. An answer that is None is not compared.

    Attributes:
        survey: designs with their gains, among them the best.
        gain: the function from a design to its gain.
        judge, goal: the referee that gave those, and its goal.
        floor: the gain that counts as nothing.
        stop: the right advice, where it is not a matter of one experiment's gain and cost.
        unresolved: why the referee has no answer for the gain, or for the posterior either.
        twin: a study that must get the same answers, once its parameters are multiplied by `twin_factors`.
        contrasts, truth: for calibration, combinations of the parameters, and the values that the rows came from.
    """

    study: Study
    marginals: dict | None = None
    survey: list | None = None
    gain: object = None
    judge: object = None
    goal: object = None
    floor: float = 0.0
    stop: bool | None = None
    unresolved: str | None = None
    twin: Study | None = None
    twin_factors: dict = field(default_factory=dict)
    contrasts: np.ndarray | None = None
    truth: np.ndarray | None = None


class Generated:
    """A model of one or two parameters. Its traits are drawn at once, and the referee waits for `case`."""

    def __init__(self, rng):
        self.rng = rng
        invariance = pick(rng, INVARIANCES) if rng.random() < INVARIANCE_SHARE else None
        model, traits = draw_model(rng, "yes_no" if invariance == "binomial" else None)
        goal, length = pick(rng, GOALS), pick(rng, HISTORIES)
        beliefs = {
            name: share for name, share in BELIEFS.items() if name != "independent" or traits["form"] in SEPARABLE
        }
        if invariance in ("order", "binomial"):
            length = max(length, 3)
        if invariance == "binomial":
            model, traits["designs"] = replace(model, designs=None), "none"
        if len(model.priors) == 2 and rng.random() < 0.5:
            model = replace(model, interest=pick(rng, ["a", "a", "b"]))
        is_continuous = not referee.is_discrete(referee.load(model.source).prior["a"])
        is_far = bool(length and is_continuous and rng.random() < FAR_SHARE)
        is_far &= goal != "decision"  # A threshold that far out is refused, since the prior never reaches it.
        self.truth, self.rows = draw_history(rng, model, length, is_far)
        self.model = replace(model, units=draw_units(rng, model))
        self.traits = {"goal": goal, "belief": pick(rng, beliefs)} | traits
        self.traits |= {"rows": length, "interest": model.interest, "truth": "far" if is_far else None}
        self.traits["units"] = [f"{unit:g}" for unit in self.model.units.values()]
        self.traits["decision"] = pick(rng, list(UPSETS)) if goal == "decision" else None
        self.traits["target"] = pick(rng, list(TARGETS)) if goal == "precision" else None
        self.traits["invariance"] = invariance
        self._vary(rng.spawn(1)[0], model)

    def _vary(self, rng, unscaled):
        """The rarer traits. They have their own random numbers, so that one more changes only the cases that get it."""
        traits, goal = self.traits, self.traits["goal"]
        gaps, outcome = pick(rng, GAPS), traits["outcome"][0]
        by_arrays, has_quantity, has_step = rng.random(3) < (ARRAYS_SHARE, QUANTITY_SHARE, STEP_SHARE)
        takes_limits = outcome in WITH_TAILS or outcome.startswith("censored")
        if gaps and self.rows and traits["invariance"] != "binomial" and (takes_limits or gaps == "missing"):
            self.rows, traits["gaps"] = with_gaps(rng, unscaled, self.rows, gaps), gaps
        if by_arrays and self.rows and not traits["invariance"]:
            traits["invariance"] = "arrays"
        if has_quantity and goal in ("variance", "precision") and not self.model.interest:
            self.model = replace(self.model, quantity="za - zb" if "b" in self.model.priors else "tanh(za)")
            traits["estimand"] = "quantity"
        if has_step and goal == "decision":
            traits["payoff"] = "step"

    def case(self):
        model, rng, kind = self.model, self.rng, self.traits["goal"]
        rows = [model.scaled(row) for row in self.rows]
        judge = referee.Referee(referee.load(model.source), rows, model.scaled(self.truth))
        case = Case(Study(model.source, rows, '"information"', self.traits["belief"], price=0.01))
        try:
            case.marginals = judge.marginals
            if kind == "decision":
                merit, judge = self._merit(judge)
                model = replace(model, payoffs=self._payoffs(judge, merit))
                judge.problem.payoffs = referee.load(model.source).payoffs
            sizes = self._sizes(judge)
            goal, goal_source = self._goal(model, sizes)
            case.study = replace(case.study, source=model.source, goal=goal_source)
            case.floor, case.gain = judge.floor(goal), lambda design: judge.gain(goal, design)
            case.judge, case.goal = judge, goal
            if kind == "precision":
                case.stop = all(judge.marginals[name].sd < target for name, target in goal.targets.items())
            if not case.stop:
                survey = judge.survey(goal)
                if kind != "precision":
                    case.study = priced(rng, case.study, survey, case.floor)
                case.survey = judge.refined(goal, survey, case.study.cost)
            self._add_twin(case, model, sizes)
        except referee.Unresolved as reason:
            case.unresolved = str(reason)
        return case

    def _sizes(self, judge):
        """The weights of the variances or the targets for the sds, for parameters with units of 1."""
        names = [self.model.interest] if self.model.interest else list(self.model.priors)
        names = ["q"] if self.model.quantity else names
        sds = {name: judge.marginals[name].scale / self.model.unit(name) for name in names}
        if self.traits["goal"] == "precision":
            return {name: rounded(sd * between(self.rng, *TARGETS[self.traits["target"]])) for name, sd in sds.items()}
        price = pick(self.rng, [1e-3, 1.0, 1e4])
        return {name: rounded(price * between(self.rng, 0.3, 3) / sd**2) for name, sd in sds.items()}

    def _goal(self, model, sizes):
        """The goal for the referee, and its source for stopwise."""
        kind = self.traits["goal"]
        if kind == "variance":
            weights = {name: rounded(size / model.unit(name) ** 2) for name, size in sizes.items()}
            return referee.Variance(weights), f"stopwise.Variance({weights})"
        if kind == "precision":
            targets = {name: rounded(size * model.unit(name)) for name, size in sizes.items()}
            return referee.Precision(targets), f"stopwise.Precision({targets})"
        return {"information": referee.Information, "decision": referee.Decision}[kind](), f'"{kind}"'

    def _merit(self, judge):
        """An expression that decides the action, and a referee that can integrate it."""
        model, name = self.model, self.model.interest or "a"
        if self.traits.get("payoff") != "step":
            return "za - zb" if len(model.priors) == 2 and not model.interest else f"z{name}", judge
        marginal = judge.marginals[name]
        jump = rounded((marginal.mean + STEP_OFFSET * marginal.scale) / model.unit(name), 7)
        jumps = model.scaled({name: jump})
        return f"1.0 * ({name} > {jump})", referee.Referee(judge.problem, judge.rows, judge.near, jumps)

    def _payoffs(self, judge, merit):
        """Acting pays from a threshold on, placed so that one more reading changes the action with a set chance."""
        rng, model = self.rng, self.model
        merit = f"{pick(rng, [1, -1])} * ({merit})"
        grid = judge.grid(1)
        values = referee.load(replace(model, payoffs={"act": merit}).source).payoffs(grid.theta)["act"]
        design = {name: space.sample(rng) for name, space in judge.problem.designs.items()}
        experiment = judge.experiment(design, 1)
        moves, chances = experiment.means(grid.centred(values)).ravel(), experiment.chances.ravel()
        order = np.argsort(-moves)
        rare_move = moves[order][np.searchsorted(np.cumsum(chances[order]), UPSETS[self.traits["decision"]])]
        # The threshold falls short of that move, which may be an atom, and is never on the mean of a known merit.
        margin = max(0.9 * abs(rare_move), referee.KNOWN)
        threshold, stake = rounded(grid.weights @ values + margin, 6), pick(rng, [1e-3, 1.0, 1.0, 1e6])
        payoffs = {"act": f"{stake} * ({merit} - {threshold})", "wait": "0.0"}
        if rng.random() < 0.25:
            payoffs["reverse"] = f"{stake} * ({rounded(threshold - 2.5 * margin, 6)} - {merit})"
        return payoffs

    def _add_twin(self, case, model, sizes):
        study, kind = case.study, self.traits["invariance"]
        if kind == "units":
            other = replace(model, units={name: 1.0 if unit != 1 else 1e-6 for name, unit in model.units.items()})
            rows = [other.scaled(row) for row in self.rows]
            case.twin = replace(study, source=other.source, rows=rows, goal=self._goal(other, sizes)[1])
            case.twin_factors = {name: model.unit(name) / other.unit(name) for name in model.priors}
        elif kind == "arrays":
            case.twin = replace(study, by_arrays=True)
        elif kind == "order":
            case.twin = replace(study, rows=study.rows[::-1])
        elif kind == "noise":
            noise = pick(self.rng, ["Normal(0 * za, 1.0)", "Poisson(0 * za + 3.0)", "Bernoulli(probs=0 * za + 0.3)"])
            other = replace(model, outcomes=model.outcomes | {"noise": noise})
            readings = eval(noise, NAMESPACE | {"za": 0.0})
            rows = [row | {"noise": rounded(readings.sample(self.rng))} for row in study.rows]
            case.twin = replace(study, source=other.source, rows=rows)
        elif kind == "binomial":
            source = study.source.replace("Bernoulli(", f"Binomial({len(study.rows)}, ")
            case.twin = replace(study, source=source, rows=[{"u": sum(row["u"] for row in study.rows)}])


def with_one_outcome(seed, index, is_wanted):
    """Resolved cases for a feature to build on, each with its random numbers and how it was drawn."""
    for attempt in range(100):
        rng = np.random.default_rng([seed, index, attempt])
        drawn = Generated(rng)
        is_plain = not drawn.traits["invariance"] and len(drawn.model.outcomes) == 1
        if is_plain and is_wanted(drawn.traits) and not (case := drawn.case()).unresolved:
            yield rng, drawn, case


def priced(rng, study, survey, floor):
    """The study with a cost that makes the best experiment clearly pay, or clearly not."""
    has_designs = bool(survey[0][0])
    study = replace(study, price=1.0, surcharge=2.0 if has_designs and rng.random() < PRICED_DESIGN_SHARE else 0.0)
    best = max(gain / study.cost(design) for design, gain in survey)
    return replace(study, price=rounded(max(best / pick(rng, RETURNS), LEAST_COST * floor)))
