"""The referee against closed forms and plain simulation."""

import math
import subprocess
import sys

import numpy as np
import pytest
from scipy import integrate, special, stats
from support import ROOT

from conformance import closed_forms, referee
from conformance.distributions import Limit
from conformance.referee import TAIL_CHANCES, Decision, Information, Precision, Referee, Unresolved, Variance

CLOSE = 0.01


def model(prior, outcomes, payoffs="None", **members):
    lines = [f"{name} = {value}" for name, value in (members | {"prior": prior}).items()]
    unpack = "a, b = theta['a'], theta.get('b')"
    lines += [f"def likelihood(self, theta, design, state): {unpack}; return {outcomes}"]
    lines += [f"def payoffs(self, theta): {unpack}; return {payoffs}"]
    return referee.load("\n    ".join(["class Model(stopwise.Problem):", *lines]))


def normal_loss(distance, sd):
    return sd * stats.norm.pdf(distance / sd) - distance * stats.norm.sf(distance / sd)


@pytest.mark.slow
def test_the_referee_and_the_generator_import_neither_stopwise_nor_torch():
    program = (
        "import sys, numpy, conformance.closed_forms, conformance.cases as cases;"
        "assert cases.Generated(numpy.random.default_rng(0)).case().marginals;"
        "assert not {'stopwise', 'torch'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], cwd=ROOT / "tests", check=True)


@pytest.mark.parametrize(
    ("prior", "outcome", "readings", "right"),
    [
        ("Beta(0.3, 0.5)", "Binomial(500, probs=a)", [0, 0], stats.beta(0.3, 1000.5)),
        ("Beta(2.0, 0.4)", "Bernoulli(probs=a)", [1] * 9, stats.beta(11, 0.4)),
        ("Gamma(0.3, 1e-6)", "Poisson(2e-6 * a)", [0, 4], stats.gamma(4.3, scale=2e5)),
        ("Normal(0.0, 1.0)", "Normal(a, 0.01)", [7.0], stats.norm(7 / 1.0001, 10001**-0.5)),
        ("Uniform(0.0, 9.0)", "Uniform(a - 1, a + 1)", [3.0, 4.99], stats.uniform(3.99, 0.01)),
        ("Gamma(2.0, 1.0)", "stopwise.Censored(Exponential(a), high=0.5)", [0.5, 0.1], stats.gamma(3, scale=1 / 1.6)),
    ],
)
def test_posteriors_are_the_conjugate_ones(prior, outcome, readings, right):
    problem = model(f"{{'a': {prior}}}", f"{{'u': {outcome}}}")
    found = Referee(problem, [{"u": each} for each in readings], {"a": right.median()}).marginals["a"]
    assert [found.mean, found.sd] == pytest.approx([right.mean(), right.std()], abs=CLOSE / 2 * right.std())
    assert found.tails == pytest.approx(right.ppf(TAIL_CHANCES), abs=2 * CLOSE * right.std())


@pytest.mark.parametrize("noise", [0.03, 1.0, 20.0])
@pytest.mark.parametrize("distance", [0.0, 1.0, 3.5])
def test_gaussian_gains_from_faint_to_sharp_and_from_open_to_settled(noise, distance):
    move = (1 + noise**2) ** -0.5
    problem = model(
        "{'a': Normal(0.0, 1.0)}", f"{{'u': Normal(a, {noise})}}", f"dict(act=a - {distance * move}, wait=0)"
    )
    judge, information = Referee(problem, []), math.log1p(noise**-2) / 2
    assert judge.gain(Decision(), {}) == pytest.approx(normal_loss(distance * move, move), rel=CLOSE)
    assert judge.gain(Information(), {}) == pytest.approx(information, rel=CLOSE)
    assert judge.gain(Variance({"a": 3}), {}) == pytest.approx(3 * move**2, rel=CLOSE)
    assert judge.gain(Precision({"a": 0.5}), {}) == pytest.approx(min(2 * information, math.log(4)), rel=CLOSE)


@pytest.mark.parametrize(("interest", "right"), [(None, math.log(1 + 5 * 3) / 2), (["a"], math.log(16 / 13) / 2)])
def test_information_from_three_readings_with_and_without_a_nuisance(interest, right):
    outcomes = "{name: Normal(a + 2 * b, 1.0) for name in 'uvw'}"
    judge = Referee(model("{'a': Normal(0.0, 1.0), 'b': Normal(0.0, 1.0)}", outcomes, interest=interest), [])
    assert judge.gain(Information(), {}) == pytest.approx(right, rel=CLOSE)


def test_a_censored_lifetime_has_an_atom():
    outcomes = "{'u': stopwise.Censored(Exponential(a), high=0.3)}"
    judge = Referee(model("{'a': Gamma(3.0, 1.0)}", outcomes, "dict(act=a - 3.5, wait=0)"), [])
    decision = integrate.quad(lambda t: 3 / (1 + t) ** 4 * max(4 / (1 + t) - 3.5, 0), 0, 0.3)[0]
    variance = (
        integrate.quad(lambda t: 3 / (1 + t) ** 4 * (4 / (1 + t) - 3) ** 2, 0, 0.3)[0] + (3 / 1.3 - 3) ** 2 / 1.3**3
    )
    assert judge.gain(Decision(), {}) == pytest.approx(decision, rel=CLOSE)
    assert judge.gain(Variance({"a": 1}), {}) == pytest.approx(variance, rel=CLOSE)


@pytest.mark.parametrize("lead", [20, 70])
def test_two_huge_counts_against_the_sum_over_both(lead):
    outcomes = "{'u': Binomial(10_000, probs=a), 'v': Binomial(10_000, probs=b)}"
    problem = model("{'a': Beta(2.0, 30.0), 'b': Beta(2.0, 30.0)}", outcomes, "dict(a=a, b=b)")
    counts = np.arange(300, 1000)
    first, second = (stats.betabinom.pmf(counts, 10_000, 2 + each, 10_030 - each) for each in (600, 600 + lead))
    right = first @ np.maximum(counts[:, None] - counts - lead, 0) @ second / 20_032
    assert Referee(problem, [{"u": 600, "v": 600 + lead}]).gain(Decision(), {}) == pytest.approx(right, rel=CLOSE)


@pytest.mark.parametrize(
    "outcome",
    [
        "StudentT(1.0, a, 0.5)",
        "Laplace(a, 0.5)",
        "Uniform(a - 1, a + 1)",
        "LogNormal(a, 0.7)",
        "Gamma(3.0, a)",
        "Poisson(0.01 * a)",
        "Poisson(1e6 + 1e3 * a)",
        "Categorical(logits=stack([-a, 0 * a, a], -1))",
        "stopwise.Censored(Normal(a, 1.0), low=0.0, high=1.5)",
        "stopwise.Censored(Poisson(3 * a), low=2, high=5)",
    ],
)
def test_each_outcomes_rule_and_density_agree_with_its_sampler(outcome):
    problem, rng = model("{'a': stopwise.Choice([0.5, 2.0])}", f"{{'u': {outcome}}}"), np.random.default_rng(0)
    first, second = (problem.likelihood({"a": np.float64(a)}, {}, {})["u"] for a in (0.5, 2.0))
    terms = []
    for own, other in (first, second), (second, first):
        readings = np.array([own.sample(rng) for _ in range(4000)])
        terms.append(math.log(2) + special.log_expit(own.log_prob(readings) - other.log_prob(readings)))
    error = math.sqrt(np.var(terms, 1).sum() / 4000) / 2
    assert Referee(problem, []).gain(Information(), {}) == pytest.approx(np.mean(terms), rel=CLOSE, abs=4 * error)


def test_a_faint_reading_with_a_kink_in_its_density():
    problem = model("{'a': Uniform(-1.0, 1.0)}", "{'u': Laplace(0.03 * a, 1.0)}", "dict(act=a - 0.009, wait=0)")
    values, readings = np.linspace(-1, 1, 401)[1::2], np.linspace(0, 0.03, 301)
    advantages = np.maximum(stats.laplace.pdf(readings[:, None], 0.03 * values) @ (values - 0.009) / 200, 0)
    right = integrate.trapezoid(advantages, readings) + advantages[-1]  # From there on they decay as exp(-u).
    assert Referee(problem, []).gain(Decision(), {}) == pytest.approx(right, rel=CLOSE / 2)


def test_a_payoff_that_jumps():
    problem = model("{'a': Beta(2.0, 3.0)}", "{'u': Bernoulli(probs=a)}", "dict(act=(a > 0.4) - 0.6, wait=0)")
    right = 0.4 * (stats.beta.sf(0.4, 3, 3) - 0.6)
    assert Referee(problem, [], jumps={"a": 0.4}).gain(Decision(), {}) == pytest.approx(right, rel=CLOSE / 10)


@pytest.mark.parametrize(
    ("reading", "counts"), [(Limit("<", 3), range(3)), (Limit(">", 3), range(4, 200)), (None, range(200))]
)
def test_a_limit_on_a_count_is_strict(reading, counts):
    problem = model("{'a': Gamma(2.0, 0.5)}", "{'u': stopwise.Censored(Poisson(a), low=3, high=10)}")
    right = np.average((2 + np.array(counts)) / 1.5, weights=stats.nbinom.pmf(counts, 2, 1 / 3))
    assert Referee(problem, [{"u": reading}]).marginals["a"].mean == pytest.approx(right, rel=CLOSE / 10)


def test_the_variance_of_a_derived_quantity():
    prior, quantity = "{'a': Normal(1.0, 1.0), 'b': Normal(0.0, 1.0)}", "lambda self, at: {'q': at['a'] - 2 * at['b']}"
    judge = Referee(model(prior, "{'u': Normal(b, 1.0)}", quantities=quantity), [])
    assert [judge.marginals["q"].mean, judge.marginals["q"].sd] == pytest.approx([1, math.sqrt(5)], rel=CLOSE / 2)
    assert judge.gain(Variance({"q": 1}), {}) == pytest.approx(2, rel=CLOSE)


def test_the_best_design_of_an_interval_is_found():
    outcomes, designs = "{'u': Normal(a * design['x'], 1.0)}", "{'x': stopwise.Interval(0.0, 2.0)}"
    judge, goal = Referee(model("{'a': Normal(0.0, 1.0)}", outcomes, designs=designs), []), Information()
    survey = judge.refined(goal, judge.survey(goal), lambda design: 0.3 * design["x"] ** 2)
    best, _ = max(survey, key=lambda each: each[1] - 0.3 * each[0]["x"] ** 2)
    assert best["x"] == pytest.approx(math.sqrt(2 / 3), abs=0.02)


def test_what_it_cannot_resolve_it_says():
    judge = Referee(model("{'a': Normal(0.0, 1.0)}", "{'u': Normal(a, 1e-5)}"), [])
    with pytest.raises(Unresolved):
        judge.gain(Information(), {})


@pytest.mark.parametrize("family", closed_forms.CONJUGATE.values())
@pytest.mark.parametrize("seed", range(3))
def test_the_closed_forms_agree_with_quadrature_on_two_parameters(family, seed):
    exact = family(np.random.default_rng(seed), 2, 4)
    judge = Referee(referee.load(exact.source), exact.rows)
    goals = {"information": Information(), "variance": Variance(dict.fromkeys(exact.names, 1)), "decision": Decision()}
    for name, right in zip(exact.names, exact.posteriors, strict=True):
        assert judge.marginals[name].mean == pytest.approx(right.mean(), abs=CLOSE * right.std())
    for name, goal in goals.items():
        assert judge.gain(goal, {"x": 1}) == pytest.approx(getattr(exact, name)(1), rel=CLOSE, abs=judge.floor(goal))


def test_a_thin_curved_ridge_is_followed_whole_or_not_at_all():
    """The rows fix tanh(a - 1.8) + b, so a keeps its prior wherever that leaves b within its bounds."""
    prior = "{'a': Normal(0.0, 1.0), 'b': Uniform(-0.7, 0.7)}"
    problem = model(prior, "{'y': Normal(tanh(a - 1.8) + b, 0.001)}")
    try:
        found = Referee(problem, [{"y": -0.72}], near={"a": 0.0, "b": 0.227}).marginals["a"].mean
    except Unresolved:
        return
    assert found == pytest.approx(stats.truncnorm(-np.inf, 1.8 + math.atanh(-0.02)).mean(), abs=0.02)
