"""Each guard catches a fault that reading the model's structure does not."""

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.distributions.dist_math import check_parameters

import acss_ppl as acss
from acss_ppl.engine.graphs import derivatives
from acss_ppl.engine.tape import nodes
from acss_ppl.model.guards.guards import copies_stray, require_faithful_tape
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.reading import graphs
from tests.helpers import copies_of, model_of
from validation.supported import COUNT, POSITIVE, REAL, N, Z, scale

WEIGHTS = 1.0 + np.arange(N) % 4


def test_a_tape_that_differs_from_pytensor_is_refused(monkeypatch):
    monkeypatch.setitem(nodes.ELEMENTWISE, "sinh", np.tanh)
    monkeypatch.setitem(nodes.ELEMENTWISE, "cosh", lambda a: 1 - np.tanh(a) ** 2)
    model = model_of(lambda: pm.Normal("y", pt.sinh(pm.Normal("a")), 1.25, observed=REAL))
    with pytest.raises(acss.ModelError, match="differs from the model's own"):
        acss.condition(model, random_seed=1)


def _mixture():
    pm.NormalMixture("y", [0.5, 0.5], pm.Normal("mu") + np.array([0, 1]), 1, observed=REAL)


def _garch():
    pm.GARCH11("y", 1.0, 0.2, pm.Beta("a", 2, 2), 1.0, observed=REAL)


@pytest.mark.parametrize(
    ("declare", "module", "name"),
    [(_mixture, derivatives, "_shifted_log_sum_exp"), (_garch, graphs, "garch_logp")],
)
def test_a_wrong_rewrite_of_the_logp_is_refused(declare, module, name, monkeypatch):
    def guarded():
        likelihood = Likelihood(model_of(declare))
        require_faithful_tape(likelihood, likelihood.start, likelihood.observed)

    guarded()
    right = getattr(module, name)
    monkeypatch.setattr(module, name, lambda *args: 1.01 * right(*args))
    with pytest.raises(acss.ModelError, match="differs from the model's own"):
        guarded()


def _underflowing(value, a):
    return pt.log(pt.sigmoid(a - 1000)) + pt.sinh(value)


def _checked(value, a):
    return check_parameters(a + pt.sinh(value), pt.all(value > 0))


@pytest.mark.parametrize("logp", [_underflowing, _checked])
def test_where_the_models_own_logp_has_no_value_the_tape_is_still_guarded(logp, monkeypatch):
    def guarded():
        model = model_of(lambda: pm.CustomDist("y", pm.Normal("a"), logp=logp, observed=POSITIVE))
        require_faithful_tape(Likelihood(model), np.zeros(1), REAL)

    guarded()
    monkeypatch.setitem(nodes.ELEMENTWISE, "sinh", np.tanh)
    with pytest.raises(acss.ModelError, match="differs from the model's own"):
        guarded()


def test_a_wrong_gradient_is_refused(monkeypatch):
    monkeypatch.setitem(nodes.ELEMENTWISE, "cosh", lambda a: 2 * np.cosh(a))
    model = model_of(lambda: pm.Normal("y", pt.sinh(pm.Normal("a")), 1.75, observed=REAL))
    with pytest.raises(acss.ModelError, match="gradient does not match"):
        acss.condition(model, estimator=acss.Posterior(), random_seed=1)


def _tempered(weights, **options):
    def logp(value, rate):
        return weights * pm.logp(pm.Poisson.dist(rate), value)

    return model_of(
        lambda: pm.CustomDist("y", scale(), logp=logp, dtype="int64", observed=COUNT, **options)
    )


def _draw(rate, rng, size):
    return rng.poisson(rate, size)


@pytest.mark.parametrize(
    "declare",
    [
        lambda: _tempered(WEIGHTS, random=_draw),
        lambda: _tempered(0.5, random=_draw),
        lambda: _tempered(WEIGHTS),
        lambda: bmb.Model(
            "weighted(y, w) ~ x", pd.DataFrame({"y": 1e3 * REAL, "w": WEIGHTS, "x": Z[:, 1]})
        ),
    ],
)
def test_a_weighted_or_tempered_density_is_refused(declare):
    with pytest.raises(acss.ModelError, match="not normalised: it is weighted or tempered"):
        acss.condition(declare(), random_seed=1)


def test_weights_of_one_are_no_weights():
    assert acss.condition(_tempered(np.ones(N), random=_draw), random_seed=1).warnings == ()


def test_whole_draws_of_a_continuous_variable_get_no_chain():
    def logp(value, rate):
        return pm.logp(pm.Poisson.dist(rate), value)

    model = model_of(
        lambda: pm.CustomDist("y", scale(), logp=logp, random=_draw, observed=1.0 * COUNT)
    )
    with pytest.raises(acss.ModelError, match="declared as continuous, but holds whole numbers"):
        acss.condition(model, estimator=acss.MAP(), random_seed=1)
    assert not np.any(copies_of(model)["y"] % 1)


def test_draws_on_a_surface_get_no_chain():
    def declare():
        pm.CustomDist(
            "y",
            scale() * np.ones(3),
            logp=lambda value, a: pm.logp(pm.Dirichlet.dist(a), value),
            random=lambda a, rng, size: rng.dirichlet(a.ravel(), size),
            signature="(k)->(k)",
            observed=np.random.default_rng(0).dirichlet([2, 2, 2], 20),
        )

    with pytest.raises(acss.ModelError, match=r"lies on a surface.*Leave estimator out"):
        acss.condition(model_of(declare), estimator=acss.MAP(), random_seed=1)
    np.testing.assert_allclose(copies_of(model_of(declare))["y"].sum(axis=-1), 1)


def test_copies_outside_the_range_of_the_draws_get_no_verdict():
    def declare():
        pm.CustomDist(
            "y",
            scale(),
            logp=lambda value, sigma: -((value / sigma) ** 2) / 2 - pt.log(sigma),
            random=lambda sigma, rng, size: np.abs(rng.normal(0, sigma, size)),
            observed=POSITIVE,
        )

    with pytest.warns(acss.AcssWarning, match="outside the range of its own draws"):
        assert np.isnan(copies_of(model_of(declare)).test(np.max).pvalue)


def test_a_built_in_distribution_gets_no_advice_on_its_support(rng):
    likelihood = Likelihood(model_of(lambda: pm.Normal("y", 0, scale(), observed=REAL)))
    draws = rng.normal(size=(50, N))
    (warning,) = copies_stray(likelihood, draws, draws[0], 10 * draws)
    assert "less noise" in warning
    assert "logp" not in warning


@pytest.mark.parametrize(
    ("side", "is_bounded"), [("falls", False), ("rises", False), ("falls", True)]
)
def test_the_chance_of_an_interval_is_refused_as_a_density_of_its_end(side, is_bounded):
    def logp(value, mu, other):
        start, end = (value, other) if side == "falls" else (other, value)
        distribution = pm.LogNormal.dist(mu, 1)
        chance = pt.log(
            pt.exp(pm.logcdf(distribution, end)) - pt.exp(pm.logcdf(distribution, start))
        )
        return pt.switch(value > 0, chance, -np.inf) if is_bounded else chance

    response, other = (POSITIVE, 1.5 * POSITIVE + np.arange(N) % 3 / 4)[
        :: 1 if side == "falls" else -1
    ]
    model = model_of(
        lambda: pm.CustomDist("y", pm.Normal("mu"), other, logp=logp, observed=response)
    )
    cause = "" if is_bounded else f"as the value {side}"
    with pytest.raises(acss.ModelError, match=f"not normalised.*{cause}.*interval-censored"):
        copies_of(model)


def test_a_density_with_very_long_tails_has_a_finite_integral():
    def logp(value, mu):
        return pm.logp(pm.Cauchy.dist(mu, 1), value)

    model = model_of(lambda: pm.CustomDist("y", pm.Normal("mu"), logp=logp, observed=REAL))
    assert acss.condition(model, random_seed=1).warnings == ()
