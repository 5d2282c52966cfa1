"""A fit, as ArviZ holds it, as a prior."""

import warnings

import numpy as np
import pytest
import torch
import xarray
from support import problem_of
from torch.distributions import Normal

import stopwise
from stopwise.model.priors.fits import prior_entries

MEAN = np.array([1.0, -2.0, 0.5])
COVARIANCE = np.array([[1.0, 0.6, -0.3], [0.6, 1.0, 0.0], [-0.3, 0.0, 0.5]])


def dataset(**variables):
    """Each variable's draws [n, ...] as four chains."""
    return xarray.Dataset(
        {
            name: (
                ("chain", "draw", *(f"{name}_{at}" for at in range(each.ndim - 1))),
                each.reshape(4, -1, *each.shape[1:]),
            )
            for name, each in variables.items()
        }
    )


@pytest.fixture(scope="module")
def draws():
    return np.random.default_rng(0).multivariate_normal(MEAN, COVARIANCE, 2000)


def reading(*names):
    """A problem whose likelihood names just these variables."""
    scope = {"stopwise": stopwise}
    body = ", ".join(f"theta[{name!r}]" for name in names)
    exec(f"class Mine(stopwise.Problem):\n    def likelihood(self, theta, design, state): return [{body}]", scope)
    return scope["Mine"]()


def kept(fit, *names):
    problem = reading(*names)
    problem.prior = fit
    return list(prior_entries(problem))


def inference_data(fit):
    return pytest.importorskip("arviz").convert_to_inference_data(fit)


FORMS = {
    "dataset": lambda fit: fit,
    "tree": lambda fit: xarray.DataTree.from_dict({"posterior": fit, "prior": fit * 10}),
    "group": lambda fit: xarray.DataTree.from_dict({"posterior": fit})["posterior"],
    "stacked": lambda fit: fit.stack(sample=("chain", "draw")),
    "transposed": lambda fit: fit.assign(b=fit["b"].transpose()),
    "inference_data": inference_data,
}


@pytest.mark.slow_for("inference_data")
@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_draws_with_their_rows_together(form, draws):
    problem = reading("a", "b")
    problem.prior = FORMS[form](dataset(a=draws[:, 0], b=draws[:, 1:]))
    found = prior_entries(problem)
    assert np.array_equal(np.column_stack([found["a"], found["b"]]), draws)


@pytest.mark.slow_for("entries")
@pytest.mark.parametrize("form", ["whole", "entries"])
def test_a_reading_of_one_variable_moves_the_others_as_in_the_closed_form(form, draws):
    fit = dataset(a=draws[:, 0], b=draws[:, 1:])
    prior = fit.assign(contrast=fit["a"] - fit["b"][..., 0]) if form == "whole" else {**fit}
    found = stopwise.posterior(problem_of(prior, lambda theta, _: {"y": Normal(theta["a"], 0.5)}), [[0.0]], [[2.5]])
    mean, covariance = draws.mean(0), np.cov(draws.T)
    gain = covariance[0] / (covariance[0, 0] + 0.25)
    assert list(found.mean) == ["a", "b"]
    assert torch.hstack(list(found.mean.values())).tolist() == pytest.approx(mean + gain * (2.5 - mean[0]), abs=0.05)
    assert found.covariance.numpy() == pytest.approx(covariance - np.outer(gain, covariance[0]), abs=0.05)


def test_derived_variables_make_way_for_those_that_the_problem_names(draws):
    a, b, log_sd = draws.astype(np.float32).T
    z = np.random.default_rng(1).normal(size=(len(a), 3)).astype(np.float32)
    line = a[:, None] + b[:, None] * np.linspace(0, 1, 5, dtype=np.float32)
    effects = a[:, None] + np.exp(log_sd)[:, None] * z
    fit = dataset(line=line, a=a, b=b, log_sd=log_sd, sd=np.exp(log_sd), chance=1 / (1 + np.exp(-a - b)))
    with warnings.catch_warnings(action="error"):
        assert kept(fit, "a", "b", "sd") == ["a", "b", "sd"]
        assert kept(fit, "a", "log_sd") == kept(fit) == ["a", "b", "log_sd"]
        grouped = dataset(a=a, sd=np.exp(log_sd), effects=effects, z=z)
        assert kept(grouped, "a", "sd", "z") == ["a", "sd", "z"]
        assert kept(grouped, "a", "sd", "effects") == ["a", "sd", "effects"]
        assert kept(dataset(a=a, b=b, replicates=np.random.default_rng(2).normal(size=(len(a), 50))), "a") == ["a", "b"]


def test_a_variable_that_the_problem_computes_as_a_quantity_is_no_parameter(draws):
    class Line(stopwise.Problem):
        prior = dataset(a=draws[:, 0], b=draws[:, 1], root=-draws[:, 0] / draws[:, 1])

        def quantities(self, theta):
            return {"root": -theta["a"] / theta["b"]}

    with warnings.catch_warnings(action="error"):
        assert list(prior_entries(Line())) == ["a", "b"]


def test_a_close_correlation_is_no_exact_relation(draws):
    slope = draws[:, 0]
    assert kept(dataset(slope=slope, intercept=-2000 * slope + draws[:, 2])) == ["slope", "intercept"]


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (lambda draws: 2 * draws[:, 0], "follows from"),
        (lambda draws: np.exp(draws) / np.exp(draws).sum(1, keepdims=True), "follows from"),
        (lambda draws: draws[:, :2, None] + draws[:, None, :2], "is a matrix"),
        (lambda draws: np.where(draws[:, 1] > -4, draws[:, 1], np.nan), "not finite"),
        (lambda draws: 0 * draws[:, 1], "the same value"),
    ],
)
def test_a_named_variable_that_cannot_serve_is_reported(values, cause, draws):
    with pytest.warns(stopwise.StopwiseWarning, match=f"'odd' is left out, since it .*{cause}"):
        assert kept(dataset(a=draws[:, 0], odd=values(draws)), "a", "odd") == ["a"]


def test_a_fit_without_enough_posterior_draws_is_refused(draws):
    with pytest.raises(stopwise.StopwiseError, match="no posterior draws"):
        kept(xarray.DataTree.from_dict({"prior": dataset(a=draws[:, 0])}))
    with pytest.raises(stopwise.StopwiseError, match="'a' has 20 draws, and needs 30"):
        kept(dataset(a=draws[:20, 0]))
