"""Running a case through stopwise's public interface, and judging what comes back."""

import contextlib
import io
import re
import time
import traceback
import warnings
from dataclasses import dataclass

import numpy as np

import stopwise
from conformance.cases import DECIDE, Generated
from conformance.closed_forms import Conjugate, Worth
from conformance.models import pick
from conformance.referee import Unresolved

FAMILIES = {Generated: 90, Conjugate: 7, Worth: 3}

GAIN_TOLERANCE = 0.1  # as a share of the right gain
POSTERIOR_TOLERANCE = 0.05  # in posterior sds
CLEARLY = 1.25  # the ratio of gain to cost, or of cost to gain, from which only one advice is right
COST_ROUNDING = 1e-6  # The advice gives a gain net of its cost, in single precision.
INTERVAL = 0.98
RANKED_DRAWS = 999

# These warnings bear on the figures. Those of an improbable reading, a misfit or separate modes excuse no error.
DOUBT = re.compile(r"(?<!missing reading is )left out|unreliable")
# These are about the decision, or doubt nothing, so they excuse no error in the posterior.
NOT_OF_THE_POSTERIOR = re.compile(r"posterior shown is not affected|evidence for|missing reading|separate modes")

KINDS = "mean", "sd", "tails", "gain", "design", "stop", "invariance"
RIGHT, FALSE_ALARM, FLAGGED, REFUSED = "right", "false alarm", "flagged", "refused"
WRONG, CRASHED, UNRESOLVED = "silently wrong", "crashed", "unresolved"


def draw(seed, index):
    rng = np.random.default_rng([seed, index])
    return pick(rng, FAMILIES)(rng)


@dataclass
class Answer:
    """What stopwise says. `design` is the advised one, or on a STOP the one whose net gain is reported, if known."""

    stop: bool
    design: dict | None
    net_gain: float
    mean: dict
    sd: dict
    interval: dict
    warnings: list
    is_flagged: bool
    posterior: object

    @property
    def is_posterior_flagged(self):
        return self.is_flagged and not (self.warnings and all(map(NOT_OF_THE_POSTERIOR.search, self.warnings)))


def consult(study):
    with warnings.catch_warnings(record=True) as caught, contextlib.redirect_stderr(io.StringIO()):
        warnings.simplefilter("always")
        made = {"__name__": "__main__"}
        exec(study.script, made)
        advice, posterior = made["advice"], made["posterior"]
        design, notes, is_unreliable = None, [], False
        if not study.by_arrays:
            design, notes, is_unreliable = advice.design, advice.warnings, advice.unreliable
            if advice.stop and study.surcharge:
                exec(DECIDE, made)
                design = {"x": float(made["advice"].design[0])}
        raised = [str(each.message) for each in caught if issubclass(each.category, stopwise.StopwiseWarning)]
        notes = list(dict.fromkeys(notes + raised))
        return Answer(
            bool(advice.stop),
            design,
            float(advice.expected_gain),
            {name: float(value) for name, value in posterior.mean.items()},
            {name: float(value) for name, value in posterior.sd.items()},
            {name: tuple(map(float, ends)) for name, ends in posterior.interval(INTERVAL).items()},
            notes,
            is_unreliable or any(DOUBT.search(note) for note in notes),
            posterior,
        )


def _worst(comparisons):
    """Of several (error, description), whether the largest error is within tolerance, and its description."""
    error, description = max(comparisons, key=lambda each: np.nan_to_num(each[0], nan=np.inf))
    return bool(error <= POSTERIOR_TOLERANCE), f"{description}, off by {error:.3f} sd"


def compare_posterior(case, answer):
    for kind in "mean", "sd":
        found = getattr(answer, kind)
        pairs = [(name, found[name], getattr(right, kind), right.scale) for name, right in case.marginals.items()]
        yield kind, *_worst((abs(a - b) / scale, f"{name}: {a:.6g}, right {b:.6g}") for name, a, b, scale in pairs)
    ends = []
    for name, right in case.marginals.items():
        if right.tails is None:
            continue
        for end, (low, high) in zip(answer.interval[name], right.tails.reshape(2, 2), strict=True):
            error = np.max([low - end, end - high, 0]) / right.scale
            ends.append((error, f"{name}: {end:.6g}, right {low:.6g} to {high:.6g}"))
    yield "tails", *_worst(ends)


def _slack(case, gain, cost):
    return GAIN_TOLERANCE * abs(gain) + case.floor + COST_ROUNDING * cost


def compare_advice(case, answer):
    if case.stop is not None:
        yield "stop", answer.stop == case.stop, f"stop={answer.stop}, right {case.stop}"
    if case.survey is None:
        return
    cost, survey = case.study.cost, list(case.survey)
    if answer.design is not None:
        survey.append((answer.design, case.gain(answer.design)))
    best, best_gain = max(survey, key=lambda each: each[1] - cost(each[0]))
    design, gain = (best, best_gain) if answer.design is None else survey[-1]
    if design and not answer.stop:
        loss = (best_gain - cost(best)) - (gain - cost(design))
        description = (
            f"{design} gains {gain:.4g} for {cost(design):.4g}; {best} gains {best_gain:.4g} for {cost(best):.4g}"
        )
        yield "design", loss <= _slack(case, best_gain, 0), description
    if case.stop is None:
        found = answer.net_gain + cost(design)
        yield "gain", abs(found - gain) <= _slack(case, gain, cost(design)), f"{found:.4g}, right {gain:.4g}"
        ratio = max(each / cost(design) for design, each in survey)
        is_right = ratio < CLEARLY if answer.stop else ratio > 1 / CLEARLY
        yield "stop", is_right, f"stop={answer.stop}, and the best experiment is worth {ratio:.3g} times its cost"


def compare_twins(case, answer, twin, kind):
    """Whether the twin's posterior and net gain are the same, within the tolerances for each alone."""
    moments = []
    for name, right in case.marginals.items():
        for moment in "mean", "sd":
            first, second = getattr(answer, moment)[name], getattr(twin, moment)[name] * case.twin_factors.get(name, 1)
            moments.append((abs(first - second) / right.scale, f"{moment} of {name}: {first:.6g} and {second:.6g}"))
    is_same, description = _worst(moments)
    if not is_same or kind == "binomial":  # The next Binomial is a larger experiment than the next Bernoulli.
        return is_same, description
    if case.stop is not None:
        return answer.stop == twin.stop, f"stop={answer.stop} and {twin.stop}"
    slack = _slack(case, max(gain for _, gain in case.survey), case.study.price)
    return abs(answer.net_gain - twin.net_gain) <= slack, f"net gains {answer.net_gain:.4g} and {twin.net_gain:.4g}"


def ranks(case, answer):
    """Where the truth falls among posterior draws, from 0 to 1. A right posterior makes these uniform."""
    draws = answer.posterior.sample(RANKED_DRAWS)
    table = np.stack([draws[name].numpy() for name in case.marginals])
    below = (case.contrasts @ (table - case.truth[:, None]) < 0).sum(1)
    return ((below + 0.5) / (RANKED_DRAWS + 1)).tolist()


def _verdict(is_right, is_flagged):
    if is_right:
        return FALSE_ALARM if is_flagged else RIGHT
    return FLAGGED if is_flagged else WRONG


def _judge(case, record):
    verdicts, details = record["verdicts"], record["details"]
    answer = consult(case.study)
    record["warnings"] = answer.warnings
    if case.contrasts is not None and not answer.is_posterior_flagged:
        record["ranks"] = ranks(case, answer)
    if case.marginals:
        for kind, is_right, details[kind] in compare_posterior(case, answer):
            verdicts[kind] = _verdict(is_right, answer.is_posterior_flagged)
        for kind, is_right, details[kind] in compare_advice(case, answer):
            verdicts[kind] = _verdict(is_right, answer.is_flagged)
    if case.twin:
        twin = consult(case.twin)
        is_same, details["invariance"] = compare_twins(case, answer, twin, record["traits"]["invariance"])
        verdicts["invariance"] = _verdict(is_same, answer.is_flagged or twin.is_flagged)


def run(seed, index):
    """One case's record, as plain data. It has a verdict for each kind of comparison that applies."""
    start, drawn = time.process_time(), draw(seed, index)
    case = drawn.case()
    refereed = time.process_time()
    traits = {name: value for name, value in drawn.traits.items() if value not in (None, [])}
    record = {"seed": seed, "index": index, "traits": traits, "verdicts": {}, "details": {}, "warnings": []}
    rest = (UNRESOLVED, case.unresolved) if case.unresolved else None
    try:
        _judge(case, record)
    except Unresolved as reason:
        rest = UNRESOLVED, str(reason)
    except stopwise.StopwiseError as error:
        rest = REFUSED, str(error)
    except Exception:
        rest = CRASHED, traceback.format_exc(limit=-3)
    if rest:
        applies = {"gain": traits["goal"] != "precision", "invariance": "invariance" in traits}
        applies["design"] = "designs = " in case.study.source and not case.stop
        left = [kind for kind in KINDS if kind not in record["verdicts"] and applies.get(kind, True)]
        record["verdicts"] |= dict.fromkeys(left, rest[0])
        record["details"][rest[0]] = rest[1]
    record["script"], record["twin_script"] = case.study.script, case.twin and case.twin.script
    return record | {"seconds": {"referee": refereed - start, "stopwise": time.process_time() - refereed}}
