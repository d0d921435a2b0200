"""Models whose p-value would be wrong on data that fit them."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import acss_ppl as acss
from acss_ppl.base.errors import reasons_for_no_verdict
from acss_ppl.model.guards.suspicions import predicts_itself
from tests.helpers import copies_of, model_of


def tobit(y, upper):
    return model_of(
        lambda: pm.Censored(
            "y",
            pm.Normal.dist(pm.Normal("mu", 0, 10 * y.max()), pt.exp(pm.Normal("log_sd", 0, 20))),
            lower=None,
            upper=upper,
            observed=y,
        )
    )


def test_censoring_is_seen_in_large_units(rng):
    copies = copies_of(tobit(np.minimum(rng.normal(3000, 800, 80), 3500), 3500.0))
    assert copies.sampler == "metropolis"
    assert 0.1 < np.mean(copies["y"] == 3500) < 0.5


def test_censoring_that_only_the_fit_shows_is_kept_in_the_copies(rng):
    copies = copies_of(tobit(np.minimum(rng.normal(3e8, 8e7, 80), 3.5e8), 3.5e8))
    assert 0.1 < np.mean(copies["y"] == 3.5e8) < 0.5


@pytest.mark.parametrize("far", [np.inf, 100.0])
def test_limits_made_from_the_response_are_drawn_and_true_ones_are_not(far, rng):
    times, limits = rng.normal(size=80), rng.normal(0.5, size=80)
    y, is_censored = np.minimum(times, limits), times > limits
    assert "notes" not in acss.condition(tobit(y, limits), random_seed=1).details
    model = tobit(y, np.where(is_censored, y, far))
    conditional = acss.condition(model, censoring_strata=np.arange(80) % 2, random_seed=1)
    assert "independent of the response" in conditional.details["notes"][0]
    copies = conditional.sample(99, random_seed=1)["y"]
    assert np.all(copies[:, is_censored] <= y[is_censored])
    others = copies[:, ~is_censored]
    assert np.mean(np.sum(others == others.max(axis=0), axis=0) > 5) > 0.5  # They meet limits too.
    assert all(np.unique(copy).size == y.size for copy in copies)


def test_limits_made_from_the_response_inside_a_custom_density_get_no_verdict(rng):
    times, limits = rng.normal(size=80), rng.normal(0.5, size=80)
    y = np.minimum(times, limits)

    def dist(mu, size):
        return pt.clip(pm.Normal.dist(mu, size=size), -np.inf, np.where(times > limits, y, np.inf))

    with pytest.warns(acss.AcssWarning, match="limits of 'y' seem to be made from the data"):
        conditional = acss.condition(
            model_of(lambda: pm.CustomDist("y", pm.Normal("mu"), dist=dist, observed=y)),
            random_seed=1,
        )
    assert reasons_for_no_verdict(conditional.warnings)


def _lag_in_a_panel(y):
    panel = y.reshape(20, 5)
    return panel[:, :-1].ravel(), panel[:, 1:].ravel()


LAGS = {
    "plain": lambda y: (y[:-1], y[1:]),
    "standardised": lambda y: ((y[:-2] - y.mean()) / y.std(), y[2:]),
    "logged": lambda y: (np.log(y[:-1]), y[1:]),
    "in a panel": _lag_in_a_panel,
}


@pytest.mark.parametrize("form", LAGS)
def test_a_lag_of_the_response_among_the_covariates_is_refused(form, rng):
    lag, y = LAGS[form](rng.lognormal(size=100))
    model = model_of(lambda: pm.LogNormal("y", pm.Normal("rho") * lag, 1, observed=y))
    with pytest.raises(acss.ModelError, match="repeats earlier values"):
        acss.condition(model)


def test_a_covariate_that_the_response_follows_closely_is_no_lag(rng):
    time = np.arange(100.0)
    for y in (time + (rng.random(100) < 0.3), time + rng.normal(0, 1e-3, 100)):
        assert not predicts_itself(time[:, None], y)


def test_counts_declared_as_continuous_get_no_verdict(rng):
    def logp(value, rate):
        return pt.switch(value >= 0, value * pt.log(rate) - rate - pt.gammaln(value + 1), -np.inf)

    def declared(**options):
        y = rng.poisson(1.5, 60)
        return model_of(
            lambda: pm.CustomDist("y", pm.LogNormal("rate"), logp=logp, observed=y, **options)
        )

    with pytest.warns(acss.AcssWarning, match='dtype="int64"'):
        assert reasons_for_no_verdict(acss.condition(declared(), random_seed=1).warnings)
    assert copies_of(declared(dtype="int64"))["y"].dtype == np.int64


def test_a_prior_that_drags_the_fit_gets_a_warning(rng):
    y = rng.poisson(20, 50)
    model = model_of(lambda: pm.Poisson("y", pt.exp(pm.Normal("log_rate", 0, 0.1)), observed=y))
    with pytest.warns(acss.AcssWarning, match=r"hold 'log_rate' about \d+ standard errors"):
        acss.condition(model, random_seed=1)
    assert acss.condition(model, estimator=acss.MLE(), random_seed=1).warnings == ()
