"""`stopwise.posterior`, and the warnings about a posterior of real readings and the advice that rests on it."""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from torch import Tensor

from stopwise._utils.errors import StopwiseWarning, listed
from stopwise._utils.torch_runtime import own_default
from stopwise.acquisition.function import Candidates, evaluate_design
from stopwise.acquisition.presets import AUDIT_SEARCH, REVIEW_ACCURACY, STOP_CHECK_SEARCH
from stopwise.acquisition.rewards import USUAL_ERROR
from stopwise.acquisition.search import refined, search
from stopwise.beliefs.base import differing_parameters, parameters_above
from stopwise.beliefs.gaussian import Gaussian, is_gaussian
from stopwise.beliefs.grid import Grid
from stopwise.beliefs.summary import Mode, PosteriorSummary, modes_in_words
from stopwise.diagnostics.emulator import error_warnings, extrapolation_warnings, input_warnings
from stopwise.diagnostics.prior_conflict import binding_bounds, conflicting_parameters, screen_readings
from stopwise.diagnostics.screening import ScreenedPosterior, Screening
from stopwise.emulator.declaration import built_model
from stopwise.emulator.validation import fitted_emulators
from stopwise.goals.information import Information
from stopwise.model.arrays import as_history
from stopwise.model.problem import Problem
from stopwise.model.rewards import has_rewards
from stopwise.process.state import DecisionProblem, State

_DRAWS = 256  # from the posterior, at which an emulator is checked
_SOME_EVIDENCE, _STRONG_EVIDENCE = 5.0, 50.0  # Bayes factors for the values beyond a bound
_LACK_OF_FIT = {
    "drift": "they drift away from what the earlier ones imply, as when a parameter changes over time",
    "scatter": "they scatter more than it allows",
}

# Checks of a policy's decision against the campaign's more accurate posterior.
_DISAGREEMENT = 0.3  # the Kolmogorov-Smirnov distance from which the policy's own belief is unreliable
_LOST_SPREAD = 2.0  # it is also unreliable if the true sd is this many times its own
_GAIN_DISAGREEMENT, _SURE_ERRORS = 0.25, 3.0  # two gains disagree by over this share, plus this many errors
_COST_MARGIN = 1.1  # a STOP is questioned if an experiment is worth this many times its cost
_NEGLIGIBLE_GAIN = 1e-4  # in the objective's unit


@own_default()
def posterior(problem: Problem, designs: Any, observations: Any, conditions: Any = None) -> PosteriorSummary:
    """The posterior of a problem's parameters after some experiments. It needs no trained policy.

    Every reading is used. A `StopwiseWarning` reports very improbable readings, a model that does not fit, a conflict
    with the prior, separate modes, or inference that has failed.

    Args:
        problem: The problem, which gives the prior and the likelihood.
        designs: The designs of k experiments, [..., k, d], as a list, an array or a tensor. k may be 0, and leading
            dimensions make a batch of independent histories.
        observations: Their readings, [..., k, n].
        conditions: Their conditions, [..., k, c], if the problem declares any.

    Returns:
        A summary, with `mean` and `sd` by name, the `information` gained in nats, `interval(level)` and
        `sample(count)`.

    Example:
        The prior here is N(0, 3²), and a reading is the design times the parameter, plus N(0, 1) noise.

        >>> import stopwise
        >>> from stopwise.problems.linear_gaussian import LinearGaussian
        >>> found = stopwise.posterior(LinearGaussian(), designs=[[1.0], [2.0]], observations=[[0.9], [2.1]])
        >>> print(f"{found.mean['theta']:.2f} ± {found.sd['theta']:.2f}")
        1.00 ± 0.44
    """
    model = built_model(problem).precise()
    history, batch = as_history(model, designs, observations, conditions)
    screened = screen_readings(Screening(model, len(history), leave_out=False), history)
    found, notes = PosteriorSummary(screened.posteriors, history, batch), []
    if screened.improbable:
        notes.append(
            f"The readings at index [{listed(screened.improbable, last=', ')}] are very improbable under the model, "
            "given the earlier ones, and may have dragged the posterior far off."
        )
    notes += posterior_warnings(screened) + mode_warnings(found.separate_modes) + emulator_warnings(screened)
    for note in notes:
        warnings.warn(note, StopwiseWarning, stacklevel=3)
    return found


def posterior_warnings(screened: ScreenedPosterior) -> list[str]:
    """Warnings about the model and the inference. Each makes any advice that rests on the posterior unreliable."""
    return _model_warnings(screened) + _inference_warnings(screened)


def _model_warnings(screened: ScreenedPosterior) -> list[str]:
    notes, history = [], screened.history
    if names := conflicting_parameters(screened):
        notes.append(
            f"The rows conflict with the prior of {listed(names)}: they point to values that it all but rules out. "
            "The posterior is a compromise between the two, and may be far off. Check the prior and the units, and "
            "widen the prior if the rows are right."
        )
    notes += [
        f"The posterior of {name} is piled against its prior's bound at {bound:.6g}, and the rows favour values beyond "
        "it. The bound, not the data, makes the sd small, so a precision target may only seem to be met. Move the "
        "bound, unless no value beyond it is possible."
        for name, bound in binding_bounds(screened, _STRONG_EVIDENCE).items()
    ]
    if 2 * len(history.ignored) > history.stage:
        notes.append(
            "Most of the readings so far are left out, so the posterior is little more than the prior. Unless they "
            "are slips, the prior or the model is wrong."
        )
    if screened.lack_of_fit and not (
        names and screened.lack_of_fit == "drift"
    ):  # a posterior drifts as it leaves a wrong prior
        notes.append(
            f"The rows as a whole do not fit the model: {_LACK_OF_FIT[screened.lack_of_fit]}. The posterior is too "
            "confident, and a STOP may be early. Check the model's form, its noise and its prior."
        )
    return notes


def _inference_warnings(screened: ScreenedPosterior) -> list[str]:
    notes = []
    if screened.posteriors.unreliable.any():
        notes.append(
            "The particles collapsed, so this posterior is unreliable. The readings may contradict the model, or "
            "leave it only a sliver of the prior."
        )
    if screened.disagreements:
        notes.append(
            f"Independent runs of the particles disagree about {listed(screened.disagreements)}, so this posterior is "
            "unreliable: a mode may be lost, or wrongly weighted. If some parameters can be exchanged or mirrored, "
            "say so in the problem's `symmetries`."
        )
    return notes


def mode_warnings(separate_modes: dict[str, list[Mode]]) -> list[str]:
    if not separate_modes:
        return []
    name, modes = next(iter(separate_modes.items()))
    return [
        f"The posterior has separate modes, so the mean and sd of {listed(list(separate_modes))} mislead: "
        f"{name} lies at {modes_in_words(modes)}."
    ]


def target_warnings(screened: ScreenedPosterior, targets: Mapping[str, Mapping[str, float]] | None) -> list[str]:
    """Warns if a bound helps to meet a precision target, though the rows are too few to show that it is wrong.

    That also happens when the truth lies just inside the bound, so it does not make the advice unreliable.
    """
    if not targets or any(each["sd"] > each["target"] for each in targets.values()):
        return []
    has_quantities = not set(targets) <= set(screened.posteriors.model.parameters.names)
    bounds = binding_bounds(screened, _SOME_EVIDENCE)
    reported = binding_bounds(screened, _STRONG_EVIDENCE) if bounds else {}
    return [
        f"The target is met with the help of the prior's bound on {name} at {bound:.6g}: the posterior is piled "
        "against it, and the rows do not rule out values beyond it. Move the bound, unless none of those is possible."
        for name, bound in bounds.items()
        if name not in reported and (name in targets or has_quantities)
    ]


def memory_warnings(screened: ScreenedPosterior) -> list[str]:
    """Warns if a state variable rests on a reading that is left out."""
    history = screened.history
    if not (stale := screened.posteriors.model.unremembered(history, history.ignored)):
        return []
    return [
        f"A reading that is left out is kept from `remember` too. That needs it for {listed(stale)}, which is left as "
        "it was, so later rows may mislead."
    ]


def emulator_warnings(screened: ScreenedPosterior) -> list[str]:
    model, history = screened.posteriors.model, screened.history
    if not fitted_emulators(model.problem):
        return []
    draws = screened.posteriors.draw(_DRAWS)
    notes = input_warnings(model, draws[:, _DRAWS // 2], history, "Some rows")
    return notes + extrapolation_warnings(model, draws, history) + error_warnings(model, history.stage)


def belief_warnings(state: State, screened: ScreenedPosterior) -> list[str]:
    """Warns if the belief that the policy decides on has lost track of the posterior."""
    belief, own = state.decision_problem.belief, state.posteriors
    if is_gaussian(own) and is_gaussian(screened.posteriors) and state.history.ignored == screened.history.ignored:
        return []
    on_a_grid = isinstance(belief, Grid)
    if not on_a_grid and own.unreliable.any():
        fault = "The policy's own particles collapsed"
    elif names := differing_parameters(own, screened.posteriors, _DISAGREEMENT) or _too_narrow(state, screened):
        fault = f"The policy's own belief has lost track of {listed(names)}"
    else:
        return []
    remedy = "a larger belief.nodes, or belief=particles" if on_a_grid else "a larger belief.count"
    remedy = f"belief=particles and {remedy}" if isinstance(belief, Gaussian) else remedy
    return [f"{fault}, so this advice is unreliable, though the posterior shown is not affected. Train with {remedy}."]


def _too_narrow(state: State, screened: ScreenedPosterior) -> list[str]:
    """The parameters whose spread the policy's particles miss, under a goal that rests on posterior means.

    A far mode may have too little probability to keep a particle, and yet hold most of the variance.
    """
    if state.decision_problem.belief.noise_free or state.terminal.tabulator is None:
        return []
    own, reference = (each.covariance[0].diagonal().sqrt() for each in (state.posteriors, screened.posteriors))
    discrete = [each.name for each in state.model.parameters.parameters if each.discrete]
    return [name for name in parameters_above(state.model, reference / own, _LOST_SPREAD) if name not in discrete]


def _state_of(decision_problem: DecisionProblem, screened: ScreenedPosterior) -> State:
    decision_problem = replace(decision_problem, model=screened.posteriors.model, belief=screened.belief)
    return State.holding(decision_problem, screened.history, screened.posteriors)


def gain_warnings(
    decision_problem: DecisionProblem, screened: ScreenedPosterior, design: Tensor, net_gain: float
) -> list[str]:
    """Warns if this posterior gives the design [1, d] another net gain than the policy reports, in the user's unit.

    Importance samples cannot correct the weights that a few particles give to narrow, separate modes.
    """
    state = _state_of(decision_problem, screened)
    found, unit = evaluate_design(state, design.to(state.model.dtype), REVIEW_ACCURACY), state.objective.unit
    allowed = _GAIN_DISAGREEMENT * found.gain + _SURE_ERRORS * found.error + _NEGLIGIBLE_GAIN
    is_forbidden = found.score.isneginf()  # as a design at the risk limit may be, under this posterior
    if is_forbidden or (found.net - net_gain / unit).abs() <= allowed:
        return []
    return [
        f"The policy's own particles misjudge the separate modes, so this advice is unreliable: the expected gain is "
        f"{net_gain:.3g} by them, and {unit * float(found.net):.3g} by the posterior shown. Train with a larger "
        "belief.count."
    ]


def stop_warnings(decision_problem: DecisionProblem, screened: ScreenedPosterior) -> list[str]:
    """Warns if the evidence that no experiment pays is weak."""
    state = _state_of(decision_problem, screened)
    model, decision_problem = state.model, state.decision_problem
    if state.constraints.blocked:
        return []

    def wary_cost(found: Candidates) -> Tensor:
        """The cost with a margin. With rewards it may have either sign, and it is only an estimate."""
        cost = (_COST_MARGIN * found.cost).minimum(found.cost / _COST_MARGIN)
        return cost - USUAL_ERROR * found.hints[..., -1] if has_rewards(model) else cost

    best = search(state, AUDIT_SEARCH, score=lambda each, rows: each.gain + wary_cost(each)).best()
    if best.score > 0:  # which may be the estimate's own error
        best = refined(state, state.rows, best.design[:, 0])
    if best.gain - best.error + wary_cost(best) > 0:
        named = model.designs.by_name(best.design[0, 0].tolist())
        design = ", ".join(
            f"{name} = {value if isinstance(value, str) else format(value, '.6g')}" for name, value in named.items()
        )
        place, unit = f", at {design}," if design else "", decision_problem.objective.unit
        finding = f"is worth {unit * float(best.gain):.3g} and costs {-unit * float(best.cost):.3g}"
        if has_rewards(model):
            finding = f"gains {unit * float(best.net):.3g}, with its reward and its cost"
        return [f"The evidence for STOP is weak: a closer look finds that one more experiment{place} {finding}."]
    may_be_known = all(each.discrete for each in model.parameters.parameters if each not in model.parameters.nuisance)
    if best.gain > _NEGLIGIBLE_GAIN or may_be_known or model.designs.count < float("inf"):
        return []
    if not isinstance(decision_problem.goal, Information):  # a design may tell much and yet earn nothing
        state = State.holding(
            replace(state.decision_problem, goal=Information()), screened.history, screened.posteriors
        )
    if search(state, STOP_CHECK_SEARCH, score=lambda each, rows: each.gain).gain.max() > _NEGLIGIBLE_GAIN:
        return []
    return [
        "The evidence for STOP is weak: no design that the search tried tells anything, so it may have missed a small "
        "region that does. If you know of one, narrow the designs or name it in the problem's `propose`."
    ]
