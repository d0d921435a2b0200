"""The alternative passes the guards of any model, and owes nothing to the response."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import acss_ppl as acss
from tests.helpers import QUICK, model_of, normal_model

_rng = np.random.default_rng(0)
Y, X, TIME = _rng.lognormal(1, 0.3, 60), _rng.normal(size=60), np.arange(60.0)


def sloped(column, y=Y):
    return pm.Normal(
        "y",
        pm.Normal("a", y.mean(), 30) + pm.Normal("b", 0, 30) * column,
        pm.HalfNormal("s", 5),
        observed=y,
    )


def with_a_potential():
    mean, scale = pm.Normal("a", 0, 30), pm.HalfNormal("s", 5)
    pm.Potential("more", pm.logp(pm.Normal.dist(mean, scale), Y[:30]).sum())
    pm.Normal("y", mean, scale, observed=Y)


@pytest.mark.parametrize(
    ("declare", "cause"),
    [
        (lambda: pm.Pareto("y", pm.Exponential("a", 0.2), Y.min(), observed=Y), "its least value"),
        (
            lambda: pm.Pareto("y", pm.Exponential("a", 0.2), 0.9 * Y.min(), observed=Y),
            "its least value",
        ),
    ],
)
def test_a_bound_made_from_the_response_gets_no_verdict(declare, cause):
    with pytest.warns(acss.AcssWarning, match=f"In the alternative.*{cause}"):
        assert np.isnan(acss.compare(normal_model(Y), model_of(declare), **QUICK).pvalue)


@pytest.mark.parametrize("declare", [lambda: sloped(np.log(Y)), with_a_potential])
def test_an_alternative_that_holds_the_response_is_refused(declare):
    with pytest.raises(acss.ModelError, match=r"alternative cannot be used.*holds.* data of 'y'"):
        acss.compare(normal_model(Y), model_of(declare), **QUICK)


def test_a_weighted_alternative_is_refused():
    def logp(value, mean, scale):
        return 3 * pm.logp(pm.Normal.dist(mean, scale), value)

    weighted = model_of(
        lambda: pm.CustomDist("y", pm.Normal("a", 0, 9), pm.HalfNormal("s"), logp=logp, observed=Y)
    )
    with pytest.raises(acss.ModelError, match=r"alternative cannot be used.*weighted"):
        acss.compare(normal_model(Y), weighted, **QUICK)


def test_the_alternatives_initval_changes_nothing():
    def against_a_wave(start):
        wave = model_of(lambda: sloped(pm.math.cos(pm.Uniform("f", 0.1, 3, initval=start) * TIME)))
        return acss.compare(normal_model(Y), wave, **QUICK)

    first, second = against_a_wave(0.4), against_a_wave(2.5)
    np.testing.assert_allclose(first.null_distribution, second.null_distribution, atol=1e-6)
    assert "initval for 'f' was not used" in " ".join(first.lines())


def test_rows_in_another_order_are_refused_however_small_their_differences():
    y = 1.7e9 + Y
    with pytest.raises(acss.ModelError, match="values differ"):
        acss.compare(model_of(lambda: sloped(X, y)), model_of(lambda: sloped(X, y[::-1])), **QUICK)


def test_tied_rows_in_another_order_are_refused_by_their_labels():
    bambi = pytest.importorskip("bambi")
    frame = pd.DataFrame({"y": np.arange(60) // 30, "x": X})
    shuffled = frame.sort_values(["y", "x"])
    models = (
        bambi.Model(f, rows, family="bernoulli")
        for f, rows in (("y ~ 1", frame), ("y ~ x", shuffled))
    )
    with pytest.raises(acss.ModelError, match="another order"):
        acss.compare(*models, **QUICK)
