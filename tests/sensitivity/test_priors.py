"""The pull of each prior, against closed forms and exact refits."""

import numpy as np
import pymc as pm
import pytest
import statsmodels.api as sm
from scipy import optimize, special, stats

from tests.sensitivity.helpers import check, check_quietly, regression, text_of

GROUP = np.repeat(np.arange(8), 5)


def line_with_t(t, rng):
    """Data whose least squares slope lies t standard errors from zero, with the scale's MLE."""
    x = rng.normal(size=100)
    noise = sm.OLS(rng.normal(size=100), sm.add_constant(x)).fit().resid
    return x, t * noise.std() / (10 * x.std()) * x + noise


def test_a_priors_pull_and_pvalue_are_the_conjugate_ones(rng):
    y = rng.normal(size=10)
    y += 1.0 - y.mean()
    report = check(lambda: pm.Normal("y", pm.Normal("mu", 0, 0.3), 1, observed=y))
    precision = 10 + 0.3**-2
    pull, pvalue = report.priors.loc["mu"]
    assert pull == pytest.approx((10 / precision - 1) * precision**0.5, rel=0.01)
    assert pvalue == pytest.approx(2 * stats.norm.sf(1 / 0.19**0.5), rel=0.02)
    assert "The prior of mu pulls its estimate down by 2.4" in str(report)


@pytest.mark.parametrize(
    ("prior", "t"),
    [
        (lambda: pm.HalfNormal("b", 5), -4),
        (lambda: pm.HalfNormal("b", 0.02), -2),
        (lambda: pm.HalfFlat("b"), -2),
        (lambda: pm.Uniform("b", -5, 0), 2.5),
    ],
    ids=["half-normal", "tight", "improper", "upper bound"],
)
def test_a_bound_pulls_by_the_distance_to_where_the_data_put_the_estimate(prior, t, rng):
    report = check_quietly(regression(*line_with_t(t, rng), slope=prior))
    assert report.priors.loc["b", "pull"] == pytest.approx(-t, rel=0.03)
    likelihood_ratio = 100 * np.log1p(t**2 / 100)
    assert stats.chi2.isf(report.priors.loc["b", "pvalue"], 1) >= 0.97 * likelihood_ratio
    assert np.isnan(report.impact.loc["b", "interval_ratio"])


@pytest.mark.parametrize("t", [0.3, 1, 3])
def test_a_wide_prior_whose_bound_the_data_respect_has_no_pull(t, rng):
    report = check(regression(*line_with_t(t, rng), slope=lambda: pm.HalfNormal("b", 5)))
    assert abs(report.priors.loc["b", "pull"]) < 0.05
    assert "pulls" not in str(report)


@pytest.mark.parametrize(
    "effects",
    [lambda tau: pm.Normal("u", 0, tau, shape=8), lambda tau: tau * pm.Normal("u", shape=8)],
    ids=["centred", "non-centred"],
)
@pytest.mark.parametrize(("spread", "prior_sd"), [(0.1, 1), (0.7, 1), (1.5, 0.6)])
def test_a_half_normal_prior_pulls_a_groups_scale_down_as_exact_refits_do(
    effects, spread, prior_sd, rng
):
    means = spread * stats.zscore(rng.normal(size=8))
    y = (means[:, None] + stats.zscore(rng.normal(size=(8, 5)), axis=1)).ravel()
    report = check_quietly(
        lambda: pm.Normal("y", effects(pm.HalfNormal("tau", prior_sd))[GROUP], 1, observed=y)
    )

    def loss(tau, prior_weight):
        log_likelihood = stats.norm.logpdf(means, 0, np.sqrt(tau**2 + 1 / 5)).sum()
        return prior_weight * (tau / prior_sd) ** 2 / 2 - log_likelihood

    def minimum(function):
        return optimize.minimize_scalar(function, bounds=(1e-6, 10)).x

    move = minimum(lambda tau: loss(tau, 1)) - minimum(lambda tau: loss(tau, 0))
    mode = minimum(lambda tau: loss(tau, 1) - np.log(tau))
    variance = mode**2 + 1 / 5
    information = 16 * mode**2 / variance**2 + prior_sd**-2
    pull = report.priors.loc["tau", "pull"]
    assert pull <= 0.01
    # The library takes the information from a few simulated data sets.
    assert pull == pytest.approx(move * np.sqrt(information), rel=0.3, abs=0.05)


@pytest.mark.parametrize("prior_sd", [2.5, 100])
@pytest.mark.parametrize("family", ["logit", "probit", "poisson"])
def test_a_separated_coefficient_has_an_infinite_pull_and_no_interval_ratio(family, prior_sd, rng):
    x = rng.normal(size=100)
    z = np.arange(100) < 8
    y = ~z * rng.binomial(1, special.expit(x))

    def declare():
        eta = pm.Normal("a", 0, 10) + pm.Normal("bx", 0, 10) * x + pm.Normal("bz", 0, prior_sd) * z
        if family == "poisson":
            pm.Poisson("y", pm.math.exp(eta), observed=y)
        else:
            inverse_link = pm.math.invlogit if family == "logit" else pm.math.invprobit
            pm.Bernoulli("y", inverse_link(eta), observed=y)

    report = check(declare)
    assert np.isinf(report.priors["pull"]).tolist() == [False, False, True]
    assert "The data set no lower limit to bz" in text_of(report)
    assert report.impact["interval_ratio"].isna().tolist() == [False, False, True]


@pytest.mark.parametrize("n_exceptions", [0, 1])
def test_a_separated_reference_level_is_named_unless_one_row_breaks_the_pattern(n_exceptions, rng):
    is_other = np.arange(60) >= 12
    y = np.where(is_other, rng.binomial(1, 0.5, 60), np.arange(60) >= n_exceptions)

    def declare():
        logits = pm.Normal("a", 0, 10) + pm.Normal("b", 0, 10) * is_other
        pm.Bernoulli("y", logit_p=logits, observed=y)

    pulls = check_quietly(declare).priors["pull"]
    if n_exceptions:
        assert pulls.abs().max() < 0.1
    else:
        assert pulls.tolist() == [-np.inf, np.inf]
