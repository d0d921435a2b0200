"""Properties that are read from a model's graph, whatever its dtypes and its observed values."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import acss_ppl as acss
from acss_ppl.engine.tape.reference import evaluate
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.reading.censoring import draw_limits
from tests.helpers import copies_of, model_of
from validation.supported import COUNT, REAL, VECTORS, scale


def mediation(predictor):
    def declare():
        held = pm.Data("held", VECTORS[:, 0])
        second = VECTORS[:, 1] + 2 * VECTORS[:, 0]
        slope, spread = pm.Normal("b", 0, 5), scale()
        variable = pm.Normal("m", pm.Normal("a"), 1, observed=held)
        given = {"data": held, "variable": variable, "array": (VECTORS[:, 0] - 3) / 2}[predictor]
        pm.Normal("y", slope * given, spread, observed=second)

    return model_of(declare)


def test_one_variables_data_as_anothers_predictor_follow_its_copies(rng):
    through_data, direct = (Likelihood(mediation(way)) for way in ("data", "variable"))
    theta, x = np.array([2.0, -5.0, 0.3]), rng.normal(size=120)
    np.testing.assert_allclose(through_data.rows(theta=theta, x=x), direct.rows(theta=theta, x=x))
    m, y = through_data.simulator.at(theta)(rng, 1).reshape(2, -1)
    np.testing.assert_allclose(y, 2 * m, atol=0.05)


def test_a_plain_array_of_a_tested_variables_data_is_refused_unless_that_is_held():
    with pytest.raises(acss.ModelError, match="predictor holds the data of 'm'"):
        acss.condition(mediation("array"), random_seed=1)
    assert acss.condition(mediation("array"), var_names="y", random_seed=1).warnings == ()


@pytest.mark.parametrize(
    "declare",
    [
        lambda y: pm.Censored("y", pm.Poisson.dist(scale()), None, 5.0, observed=y),
        lambda y: pm.Censored("y", pm.Poisson.dist(scale()), 0.0, np.full(60, 5.0), observed=y),
        lambda y: pm.CustomDist(
            "y",
            scale(),
            dist=lambda rate, size: pt.clip(pm.Poisson.dist(rate, size=size), 0.0, 5.0),
            observed=y,
        ),
    ],
)
def test_censored_counts_get_whole_copies_whatever_the_limits_type(declare):
    copies = copies_of(model_of(lambda: declare(np.minimum(COUNT, 5))))
    assert set(np.unique(copies.sample.values)) == set(range(6))


@pytest.mark.parametrize("first", [[1, 2, 3], [1, 2, 4]])
def test_dependence_between_rows_does_not_hang_on_the_observed_values(first):
    def declare():
        a = pm.Poisson("a", scale(), observed=first)
        pm.Poisson("b", scale("base") * (1 + 5 * (a > 3)), observed=[1, 0, 2])

    assert not Likelihood(model_of(declare)).has_independent_rows


def test_garch_has_pymcs_density():
    model = model_of(
        lambda: pm.GARCH11("y", scale(), pm.Beta("a", 2, 5), 0.4, 1.5, observed=REAL[:13])
    )
    (log_densities,) = Likelihood(model).rows(theta=np.array([0.2, -1.0]), x=REAL[:13])
    (wanted,) = evaluate(
        [model.observedlogp], dict(zip(model.value_vars, [0.2, -1.0], strict=True))
    )
    assert log_densities.sum() == pytest.approx(wanted)


def test_a_likelihood_that_underflows_at_the_initial_point_is_fitted_from_elsewhere(rng):
    y = np.minimum(3 * rng.weibull(2, 200), 4)

    def fitted(shape_prior):
        def declare():
            uncensored = pm.Weibull.dist(
                pm.HalfNormal("shape", shape_prior), pt.exp(pm.Normal("a", -3, 9))
            )
            pm.Censored("y", uncensored, None, 4, observed=y)

        return acss.condition(
            model_of(declare), estimator=acss.MLE(), noise=0.01, random_seed=1
        ).theta_hat

    wanted = stats.weibull_min.fit(stats.CensoredData.right_censored(y, y == 4), floc=0)[0]
    for shape_prior in (10, 500):
        assert fitted(shape_prior)["shape"] == pytest.approx(wanted, rel=0.01)


def test_a_potential_that_is_a_prior_or_a_constraint_gets_no_warning():
    def declare():
        mu, sigma = pm.Flat("mu"), pm.HalfFlat("sigma")
        pm.Potential("reference", -pt.log(sigma))
        pm.Potential("bound", pt.switch(mu < 9 * sigma, 0, -np.inf))
        pm.Normal("y", mu, sigma, observed=REAL)

    assert acss.condition(model_of(declare), random_seed=1).warnings == ()


def test_drawn_limits_follow_the_censoring_distribution_within_each_stratum(rng):
    strata = np.arange(6000) % 2
    times, limits = rng.uniform(0, 3, 6000), rng.exponential(1 + 3 * strata)
    y, is_censored = np.minimum(times, limits), times > limits
    drawn = draw_limits(y, is_censored, strata, rng)
    assert np.all(np.where(is_censored, drawn == y, drawn >= y))
    for stratum, mean in enumerate((1, 4)):
        shares = np.mean(drawn[strata == stratum, None] <= [0.5, 1, 2], axis=0)
        # The curve's and the bootstrap's errors together are under 0.02 here.
        np.testing.assert_allclose(shares, stats.expon(scale=mean).cdf([0.5, 1, 2]), atol=0.07)


@pytest.mark.parametrize("bound", ["continuous", "picked by labels", "discrete"])
def test_a_discrete_parameter_hides_no_bound_that_moves(bound, rng):
    y = 5 * (1 + rng.pareto(3, 40))
    with pm.Model() as model:
        if bound == "continuous":
            least = pm.LogNormal("least", 0, 2)
        elif bound == "discrete":
            least = pm.DiscreteUniform("least", 1, 7)
        else:
            least = pm.LogNormal("least", 0, 2, shape=2)[pm.Bernoulli("label", 0.5, shape=40)]
        shape = pm.math.switch(np.arange(40) < pm.DiscreteUniform("change", 1, 39), 2, 6)
        pm.Pareto("y", shape, least, observed=y)
    likelihood = Likelihood(model)
    assert likelihood.irregularity.kind == "support"
    theta = likelihood.start.copy()
    theta[likelihood.parameter("least").indices] = 3 if bound == "discrete" else np.log(3)
    np.testing.assert_allclose(likelihood.support_at(theta).lower, 3)
