"""A policy's decision, checked against the campaign's finer posterior."""

from dataclasses import replace

from stopwise.beliefs.agreement import disputed
from stopwise.beliefs.screening import Followed
from stopwise.errors import listed
from stopwise.goals.information import Information
from stopwise.search.effort import AUDIT, THOROUGH
from stopwise.search.refinement import refined
from stopwise.search.search import search
from stopwise.situation import Setting, Situation

_DISAGREEMENT = 0.3  # in cumulative probability
_CLEARLY = 1.1  # times its cost, that an experiment must be worth to cast doubt on a STOP
_NOTHING = 1e-4  # in the objective's unit


def belief_warnings(situation: Situation, followed: Followed) -> list[str]:
    """If the belief that the policy decides on has lost track of the posterior."""
    belief, own = situation.setting.belief, situation.posteriors
    if not belief.noise_free and own.unreliable.any():
        fault = "The policy's own particles collapsed"
    elif names := disputed(own, followed.posteriors, _DISAGREEMENT):
        fault = f"The policy's own belief has lost track of {listed(names)}"
    else:
        return []
    remedy = "a larger belief.nodes, or belief=particles" if belief.noise_free else "a larger belief.count"
    return [f"{fault}, so this advice is unreliable, though the posterior shown is not affected. Train with {remedy}."]


def stop_warnings(setting: Setting, followed: Followed) -> list[str]:
    """If the evidence that no experiment pays is weak."""
    model = followed.posteriors.model
    setting = replace(setting, model=model, belief=followed.belief)
    situation = Situation.holding(setting, followed.history, followed.posteriors)
    best = search(situation, AUDIT, score=lambda each, rows: each.gain + _CLEARLY * each.cost).best()
    if best.score > 0:  # which may be the estimate's own error
        best = refined(situation, situation.rows, best.design[:, 0])
    if best.gain - best.error + _CLEARLY * best.cost > 0:
        named = model.designs.by_name(best.design[0, 0].tolist())
        design = ", ".join(
            f"{name} = {value if isinstance(value, str) else format(value, '.6g')}" for name, value in named.items()
        )
        place, unit = f", at {design}," if design else "", setting.objective.unit
        return [
            f"The evidence for STOP is weak: a closer look finds that one more experiment{place} is worth "
            f"{unit * float(best.gain):.3g} and costs {-unit * float(best.cost):.3g}."
        ]
    may_be_known = all(each.discrete for each in model.parameters.parameters if each not in model.parameters.nuisance)
    if best.gain > _NOTHING or may_be_known or model.designs.count < float("inf"):
        return []
    if not isinstance(setting.goal, Information):  # a design may tell much and yet earn nothing
        situation = Situation.holding(
            replace(situation.setting, goal=Information()), followed.history, followed.posteriors
        )
    if search(situation, THOROUGH, score=lambda each, rows: each.gain).gain.max() > _NOTHING:
        return []
    return [
        "The evidence for STOP is weak: no design that the search tried tells anything, so it may have missed a small "
        "region that does. If you know of one, narrow the designs or name it in the problem's `propose`."
    ]
