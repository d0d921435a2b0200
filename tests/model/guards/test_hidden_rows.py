"""Censored rows outside the response are refused, however they are spelled. Priors are not."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import acss_ppl as acss
from acss_ppl.base.errors import Unreadable, quietly, reasons_for_no_verdict
from acss_ppl.model.adapters import dispatch
from acss_ppl.model.adapters.dispatch import read
from tests.helpers import gof, model_of

_rng = np.random.default_rng(3)
N = 200
X = _rng.normal(size=N)
GROUP = np.arange(N) % 10
Z = _rng.normal(size=N)
TIMES = _rng.weibull(1.5, N) * np.exp(X / 2)
LIMITS = _rng.exponential(2, N)
DIED = TIMES < LIMITS
WAITS = _rng.exponential(1, N)
COUNTS = _rng.poisson(3, N)
TOP = 0.8
N_OVER = int(np.sum(Z >= TOP))


def normal(seen=Z < TOP, unit=1.0):
    mu, sigma = pm.Normal("mu", 0, 5 * unit), pm.HalfNormal("sigma", 5 * unit)
    pm.Normal("y", mu, sigma, observed=unit * Z[seen])
    return mu, sigma


def log_survival(distribution, limit):
    return pt.log1mexp(pm.logcdf(distribution, limit))


def by_logcdf():
    pm.Potential("term", N_OVER * log_survival(pm.Normal.dist(*normal()), TOP))


def by_phi_in_large_units():
    mu, sigma = normal(unit=1e5)
    pm.Potential("term", N_OVER * pt.log(1 - pm.math.invprobit((1e5 * TOP - mu) / sigma)))


def on_both_sides_with_a_prior():
    mu, sigma = normal(np.abs(Z) < 1.3)
    below = np.sum(Z <= -1.3) * pm.logcdf(pm.Normal.dist(mu, sigma), -1.3)
    above = np.sum(Z >= 1.3) * log_survival(pm.Normal.dist(mu, sigma), 1.3)
    pm.Potential("term", below + above - pt.log(sigma))


def weibull_regression():
    shape = pm.LogNormal("shape")
    scale = pt.exp(np.column_stack([100 * X, np.ones(N)]) @ pm.Normal("b", 0, [0.1, 2]))
    pm.Weibull("y", shape, scale[DIED], observed=TIMES[DIED])
    pm.Potential("term", -((LIMITS[~DIED] / scale[~DIED]) ** shape))


def total_time_with_a_bounded_prior():
    mean = pm.Uniform("mean", 0, 5)
    pm.Exponential("y", 1 / mean, observed=WAITS[WAITS < LIMITS])
    pm.Potential("term", -LIMITS[WAITS >= LIMITS].sum() / mean)


def a_few_in_each_cell():
    design = np.column_stack([np.eye(10)[GROUP], X])
    rate = pt.exp(design @ pm.Normal("b", 0, 2, shape=11))
    pm.Exponential("y", rate[WAITS < 2.5], observed=WAITS[WAITS < 2.5])
    pm.Potential("term", -2.5 * rate[WAITS >= 2.5].sum())


def of_counts():
    rate = pm.Gamma("rate", 2, 0.5)
    pm.Poisson("y", rate, observed=COUNTS[COUNTS <= 4])
    pm.Potential("term", np.sum(COUNTS > 4) * log_survival(pm.Poisson.dist(rate), 4))


def with_a_flat_parameter():
    mu, sigma = normal()
    hidden = TOP + pm.HalfFlat("excess", shape=N_OVER)
    pm.Potential("term", pm.logp(pm.Normal.dist(mu, sigma), hidden).sum())


CENSORED = [
    by_logcdf,
    by_phi_in_large_units,
    on_both_sides_with_a_prior,
    weibull_regression,
    total_time_with_a_bounded_prior,
    a_few_in_each_cell,
    of_counts,
    with_a_flat_parameter,
]


@pytest.mark.parametrize("declare", CENSORED)
def test_censored_rows_in_a_potential_are_refused(declare):
    with pytest.raises(acss.ModelError, match=r"'term' looks like censored rows.*pm\.Censored"):
        acss.condition(model_of(declare), random_seed=1)


@pytest.mark.parametrize("estimator", [acss.MLE(), acss.Posterior(), acss.Trimmed(2)])
def test_they_are_refused_under_every_estimator(estimator):
    with pytest.raises(acss.ModelError, match="looks like censored rows"):
        acss.condition(model_of(by_logcdf), estimator=estimator, random_seed=1)


@pytest.fixture
def no_density(monkeypatch):
    """Send every model to the fallback, which only simulates."""

    def unreadable(*arguments):
        raise Unreadable("The model's density cannot be read.")

    monkeypatch.setattr(dispatch, "Likelihood", unreadable)


def test_they_are_refused_where_the_density_cannot_be_read(no_density, rng):
    draws = {"mu": rng.normal(0, 0.07, 400), "sigma": rng.normal(1, 0.05, 400)}
    with pytest.raises(acss.ModelError, match="looks like censored rows"):
        gof(model_of(by_logcdf), np.max, posterior=draws)


def test_random_censoring_gets_its_limits_where_the_density_cannot_be_read(no_density, rng):
    died = WAITS < LIMITS
    times = np.minimum(WAITS, LIMITS)
    upper = np.where(died, np.inf, times)
    model = model_of(
        lambda: pm.Censored(
            "y", pm.Exponential.dist(pm.HalfNormal("rate")), None, upper, observed=times
        )
    )
    at_the_truth = read(model).at({"rate": np.array(1.0)})
    # With no limits of their own, the rows that died would have a mean of 1.
    assert np.mean(at_the_truth.simulate(rng, 200)[:, died]) < 0.85
    assert "limits drawn" in at_the_truth.notes[0]


@pytest.mark.parametrize("lower", [-np.inf, -1.0])
def test_a_truncation_in_a_potential_is_refused(lower):
    def declare():
        seen = (lower < Z) & (Z < TOP)
        distribution = pm.Normal.dist(*normal(seen))
        mass = pt.exp(pm.logcdf(distribution, TOP))
        if np.isfinite(lower):
            mass -= pt.exp(pm.logcdf(distribution, lower))
        pm.Potential("term", -seen.sum() * pt.log(mass))

    with pytest.raises(acss.ModelError, match=r"truncation of 'y'.*pm\.Truncated"):
        acss.condition(model_of(declare), random_seed=1)


def test_both_tails_of_a_family_with_one_parameter_get_no_verdict():
    def declare():
        rate = pm.HalfNormal("rate", 3)
        pm.Exponential("y", rate, observed=WAITS[(WAITS > 0.2) & (WAITS < 2)])
        below = np.sum(WAITS <= 0.2) * pt.log1mexp(-0.2 * rate)
        pm.Potential("term", below - np.sum(WAITS >= 2) * 2 * rate)

    with pytest.warns(acss.AcssWarning, match="looks like censored rows"):
        assert np.isnan(gof(model_of(declare), np.max).pvalue)


def with_an_interval_transform():
    bounded = pm.distributions.transforms.Interval(TOP, None)
    start = np.full(N_OVER, TOP + 1)
    pm.Normal("hidden", *normal(), shape=N_OVER, default_transform=bounded, initval=start)


def truncated():
    pm.TruncatedNormal("hidden", *normal(), lower=TOP, shape=N_OVER)


def truncated_at_random_limits():
    shape = pm.LogNormal("shape")
    scale = pt.exp(pm.Normal("a") + pm.Normal("b") * X)
    pm.Weibull("y", shape, scale[DIED], observed=TIMES[DIED])
    pm.Truncated("hidden", pm.Weibull.dist(shape, scale[~DIED]), lower=LIMITS[~DIED])


def constrained_by_a_potential():
    hidden = pm.Normal("hidden", *normal(), shape=N_OVER)
    pm.Potential("beyond", pt.switch(hidden > TOP, 0, -np.inf))


def missing_and_flagged():
    mu, sigma = pm.Normal("mu"), pm.HalfNormal("sigma")
    y = pm.Normal("y", mu, sigma, observed=np.where(Z < TOP, Z, np.nan))
    pm.Bernoulli("is_censored", pt.switch(y >= TOP, 1.0, 0.0), observed=Z >= TOP)


@pytest.mark.parametrize(
    "declare",
    [
        with_an_interval_transform,
        truncated,
        truncated_at_random_limits,
        constrained_by_a_potential,
        missing_and_flagged,
    ],
)
def test_censored_rows_as_bounded_parameters_are_refused_when_the_model_is_read(declare):
    with pytest.raises(acss.ModelError, match=r"looks like censored rows of 'y'.*pm\.Censored"):
        read(model_of(declare))


def test_predictions_are_not_taken_for_censored_rows():
    def beside_plain_data():
        mu, sigma = normal(slice(None))
        pm.Normal("next", mu, sigma, shape=3)
        pm.TruncatedNormal("next if positive", mu, sigma, lower=0)

    def beside_censored_data():
        distribution = pm.Normal.dist(pm.Normal("mu"), pm.HalfNormal("sigma"))
        pm.Censored("y", distribution, None, TOP, observed=np.minimum(Z, TOP))
        pm.Truncated("uncensored", distribution, lower=TOP, shape=N_OVER)

    for declare in (beside_plain_data, beside_censored_data):
        assert read(model_of(declare)).layout.names == ["y"]


BASIS = np.maximum(1 - np.abs(np.linspace(0, 19, N)[:, None] - np.arange(20)), 0)


def jeffreys_for_a_poisson_regression():
    design = np.column_stack([np.ones(20), X[:20]])
    rate = pt.exp(design @ pm.Flat("b", shape=2))
    pm.Potential("prior", 0.5 * pt.log(pt.linalg.det((design.T * rate) @ design)))
    pm.Poisson("y", rate, observed=COUNTS[:20])


def jeffreys_for_a_beta_binomial():
    a, b = pm.HalfFlat("a", initval=1.0), pm.HalfFlat("b", initval=30.0)
    pm.Potential("prior", -2.5 * pt.log(a + b))
    successes = np.random.default_rng(0).binomial(200, np.random.default_rng(1).beta(1, 40, N))
    pm.BetaBinomial("y", n=200, alpha=a, beta=b, observed=successes)


def smoothness_scaled_by_the_noise():
    weights, sigma = pm.Flat("weights", shape=20), pm.HalfNormal("sigma")
    pm.Potential("prior", -4 * pt.sum(pt.diff(weights) ** 2) / sigma**2 - 19 * pt.log(sigma))
    pm.Normal("y", BASIS @ weights, sigma, observed=Z + 3 * np.sin(np.linspace(0, 6, N)))


def softly_increasing():
    weights = pm.Normal("weights", 1, 2, shape=20)
    pm.Potential("prior", pt.log(pt.sigmoid(3 * pt.diff(weights))).sum())
    pm.Poisson("y", pt.exp(BASIS @ weights), observed=COUNTS)


def exponential_priors_on_many_rates():
    rates = pm.HalfFlat("rates", shape=10)
    pm.Potential("prior", -rates.sum() / 3)
    pm.Poisson("y", rates[GROUP], observed=COUNTS)


def a_gamma_prior_written_out():
    rate = pm.HalfFlat("rate")
    pm.Potential("prior", 59 * pt.log(rate) - 60 * rate)
    pm.Exponential("y", rate, observed=WAITS)


def an_experts_view_of_survival():
    shape, scale = pm.LogNormal("shape"), pm.LogNormal("scale")
    hazard = (0.7 / scale) ** shape
    pm.Potential("prior", -20 * hazard + 20 * pt.log1mexp(-hazard))
    pm.Weibull("y", shape, scale, observed=WAITS)


def a_power_prior():
    earlier = np.random.default_rng(0).normal(size=80)
    pm.Potential("prior", 0.5 * pm.logp(pm.Normal.dist(*normal(slice(None))), earlier).sum())


def a_truncated_response_with_the_counts_on_each_side():
    distribution = pm.Normal.dist(pm.Normal("mu"), pm.HalfNormal("sigma"))
    pm.Truncated("y", distribution, upper=TOP, observed=Z[Z < TOP])
    pm.Potential("below", (N - N_OVER) * pm.logcdf(distribution, TOP))
    pm.Potential("above", N_OVER * log_survival(distribution, TOP))


@pytest.mark.parametrize(
    "declare",
    [
        jeffreys_for_a_poisson_regression,
        jeffreys_for_a_beta_binomial,
        smoothness_scaled_by_the_noise,
        softly_increasing,
        exponential_priors_on_many_rates,
        a_gamma_prior_written_out,
        an_experts_view_of_survival,
        a_power_prior,
        a_truncated_response_with_the_counts_on_each_side,
    ],
)
def test_a_potential_that_selects_no_rows_keeps_its_verdict(declare):
    with quietly(acss.AcssWarning):  # A prior may still conflict with the data.
        conditional = acss.condition(model_of(declare), random_seed=1)
    assert not reasons_for_no_verdict(conditional.warnings)


def zeros_trick():
    mu = pm.Normal("mu")
    pm.Poisson("trick", 100 + (Z - mu) ** 2 / 2, observed=np.zeros(N, int))


def ones_trick_for_the_censored_rows():
    survival = pt.exp(log_survival(pm.Normal.dist(*normal()), TOP))
    pm.Bernoulli("trick", survival, observed=np.ones(N_OVER, int))


def censored_rows_in_a_variable_of_their_own():
    pm.Censored("over", pm.Normal.dist(*normal()), None, TOP, observed=np.full(N_OVER, TOP))


def pseudo_observations():
    weights = pm.Normal("weights", shape=20)
    pm.Normal("smooth", pt.diff(weights), 0.3, observed=np.zeros(19))
    pm.Normal("y", BASIS @ weights, 1, observed=Z)


@pytest.mark.parametrize(
    ("declare", "var_names", "cause"),
    [
        (zeros_trick, None, "constant by construction.*CustomDist"),
        (ones_trick_for_the_censored_rows, None, "constant by construction"),
        (ones_trick_for_the_censored_rows, "y", "'trick' looks like censored rows"),
        (censored_rows_in_a_variable_of_their_own, None, "Every row of 'over' is censored"),
        (censored_rows_in_a_variable_of_their_own, "y", "'over' looks like censored rows"),
        (pseudo_observations, None, "no random data.*var_names"),
    ],
)
def test_a_variable_that_is_constant_by_construction_is_refused(declare, var_names, cause):
    with pytest.raises(acss.ModelError, match=cause):
        acss.condition(model_of(declare), var_names=var_names, random_seed=1)


def test_a_rare_outcome_that_happens_to_be_all_zeros_is_no_trick():
    def declare():
        normal(slice(None))
        pm.Bernoulli("harm", pm.Beta("risk", 1, 20), observed=np.zeros(30, int))

    assert acss.condition(model_of(declare), random_seed=1).warnings == ()


def test_counts_that_are_all_zero_get_no_verdict_even_if_the_fit_fails():
    model = model_of(lambda: pm.Poisson("y", pm.Exponential("rate", 1), observed=np.zeros(30)))
    for estimator in (None, acss.MLE()):
        with pytest.warns(acss.AcssWarning, match="is constant"):
            assert np.isnan(gof(model, np.max, estimator=estimator).pvalue)
