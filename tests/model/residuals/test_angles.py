"""Residuals of angles do not depend on where north is."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import acss_ppl as acss
from acss_ppl.model.adapters.dispatch import read
from acss_ppl.model.residuals.angles import wrapped
from acss_ppl.model.residuals.marginals import ModelMarginals
from tests.helpers import QUICK, model_of, number_in

X = np.random.default_rng(0).normal(size=80)


def von_mises(mean, y):
    pm.VonMises("y", mean, 8, observed=y)


def mixture(mean, y):
    parts = [pm.VonMises.dist(mean, 30), pm.VonMises.dist(mean, 2)]
    pm.Mixture("y", [0.7, 0.3], parts, observed=y)


def wrapped_cauchy(mean, y):
    """On [0, 2π), with ρ = 0.8."""

    def logp(value, mean):
        density = 0.36 / (2 * np.pi * (1.64 - 1.6 * pt.cos(value - mean)))
        return pt.switch((value >= 0) & (value <= 2 * np.pi), pt.log(density), -np.inf)

    def random(mean, rng=None, size=None):
        return (mean - np.log(0.8) * rng.standard_cauchy(size or mean.shape)) % (2 * np.pi)

    pm.CustomDist("y", mean, logp=logp, random=random, observed=y % (2 * np.pi))


CDF_OF_THE_DEVIATION = {
    von_mises: stats.vonmises(8).cdf,
    mixture: lambda d: 0.7 * stats.vonmises(30).cdf(d) + 0.3 * stats.vonmises(2).cdf(d),
    wrapped_cauchy: lambda d: 0.5 + np.arctan(9 * np.tan(d / 2)) / np.pi,
}


def marginals_of(model, theta):
    likelihood = read(model, None, None, None, 0).hierarchy.likelihood
    draws = likelihood.simulator.at(theta)(np.random.default_rng(0), 200)
    return ModelMarginals(likelihood, theta, draws), likelihood.observed[None]


@pytest.mark.parametrize("declare", CDF_OF_THE_DEVIATION, ids=lambda declare: declare.__name__)
def test_a_residual_is_the_score_of_the_deviation_from_the_mean_direction(declare):
    deviations = np.linspace(-1.5, 1.5, X.size)
    y = wrapped(3 + 0.4 * X + deviations)
    model = model_of(lambda: declare(pm.Normal("north") + 0.4 * X, y))
    marginals, x = marginals_of(model, np.array([3.0]))
    cdf = CDF_OF_THE_DEVIATION[declare]
    at_the_fit = marginals.at_the_fit
    np.testing.assert_allclose(wrapped(at_the_fit.mean - 3 - 0.4 * X), 0, atol=1e-3)
    np.testing.assert_allclose(
        at_the_fit.residual_arrays(x).low[0], stats.norm.ppf(cdf(deviations)), atol=0.02
    )
    elsewhere = marginals.residual_arrays_at(np.array([[3.3]]), x)
    np.testing.assert_allclose(elsewhere.low[0], stats.norm.ppf(cdf(deviations - 0.3)), atol=0.05)
    np.testing.assert_allclose(np.diff(elsewhere.location[0]), 0.4 * np.diff(X), atol=1e-3)


@pytest.mark.parametrize(
    "declare",
    [
        lambda mean, y: pm.Normal("y", mean, 0.3, observed=y),
        lambda mean, y: pm.TruncatedNormal("y", mean, 5, lower=-np.pi, upper=np.pi, observed=y),
        lambda mean, y: pm.StudentT("y", nu=30, mu=mean, sigma=0.1, observed=y),
    ],
    ids=["normal", "truncated", "student"],
)
def test_a_symmetric_density_that_merely_fits_in_one_turn_is_not_circular(declare):
    marginals, _ = marginals_of(model_of(lambda: declare(pm.Normal("mean"), X / 9)), np.zeros(1))
    assert "circular" not in marginals.at_the_fit.families()[0].traits


def test_turning_the_angles_changes_no_statistic_and_hides_no_outlier(rng):
    angles = 0.4 * X + rng.vonmises(0, 8, X.size)
    angles[7] = 0.4 * X[7] + 2.5

    def report_with(north):
        with pm.Model() as model:
            mean = pm.Normal("a", north, 1) + pm.Normal("b", 0, 0.5) * pm.Data("x", X)
            pm.VonMises("y", mean, pm.HalfNormal("kappa", 10), observed=wrapped(angles + north))
        return acss.check(model, **QUICK | {"n_copies": 39})

    plain, turned = report_with(0.0), report_with(3.0)
    np.testing.assert_allclose(turned.residuals["y"], plain.residuals["y"], atol=0.02)
    np.testing.assert_allclose(wrapped(turned.fitted["y"] - plain.fitted["y"] - 3), 0, atol=0.01)
    shared = turned.table.index.intersection(plain.table.index)
    assert {"trend", "unequal_variance", "tails", "skew"} <= set(shared)
    observed = [report.table.loc[shared, "observed"] for report in (plain, turned)]
    np.testing.assert_allclose(*observed, atol=0.03)
    curves = [report.plot("x", scale="data").lines[0].get_ydata() for report in (plain, turned)]
    np.testing.assert_allclose(wrapped(curves[1] - curves[0] - 3), 0, atol=0.01)
    outliers = turned.table.loc["outliers"]
    assert outliers["where"] == "row 7"
    assert number_in(outliers["size"]) == pytest.approx(2.5, abs=0.2)
