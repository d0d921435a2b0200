"""Residuals are independent standard normals under the model, and equal the textbook's."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from acss_ppl.base.arrays import stream
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.residuals import quantiles
from acss_ppl.model.residuals.marginals import ModelMarginals
from tests.helpers import model_of
from validation.supported import POSITIVE, REAL, SUPPORTED, VECTORS

COVARIANCE = np.array([[1, 0.8], [0.8, 1]])
START = pm.Normal.dist


def at_the_start(model, rng, count=200):
    likelihood = Likelihood(model)
    draw = likelihood.simulator.at(likelihood.start)
    marginals = ModelMarginals(likelihood, likelihood.start, draw(rng, count))
    return marginals.at_the_fit, draw, stream(0, "jitter").random(likelihood.layout.size)


def scores_of(declare, data, rng):
    return at_the_start(model_of(declare), rng)[0].normal_scores(data.reshape(1, -1))[0]


def one():
    return pm.HalfNormal("one", initval=1)


def test_an_autoregression_gives_its_forecast_errors(rng):
    def declare():
        pm.AR("y", one() * [0.1, 0.7, -0.5], 2, constant=True, init_dist=START(), observed=REAL)

    errors = (REAL[2:] - 0.1 - 0.7 * REAL[1:-1] + 0.5 * REAL[:-2]) / 2
    np.testing.assert_allclose(scores_of(declare, REAL, rng)[2:], errors, atol=1e-9)


def test_garch_gives_each_value_over_its_volatility(rng):
    variances = [4.0]
    for value in REAL[:-1]:
        variances.append(1 + 0.25 * value**2 + 0.5 * variances[-1])
    scores = scores_of(lambda: pm.GARCH11("y", one(), 0.25, 0.5, 2.0, observed=REAL), REAL, rng)
    np.testing.assert_allclose(scores, REAL / np.sqrt(variances), atol=1e-9)


@pytest.mark.parametrize("by", ["cov", "density"])
def test_a_multivariate_normal_is_whitened(by, rng):
    def declare():
        if by == "cov":
            pm.MvNormal("y", [1, 0], one() * COVARIANCE, observed=VECTORS)
        else:  # No rule knows this form, so the precision comes from the gradient.
            mean = np.tile([1.0, 0], (60, 1))
            pm.MatrixNormal("y", mean, np.eye(60), colcov=one() * COVARIANCE, observed=VECTORS)

    expected = np.linalg.solve(np.linalg.cholesky(COVARIANCE), (VECTORS - [1, 0]).T).T
    np.testing.assert_allclose(scores_of(declare, VECTORS, rng), expected.ravel(), atol=1e-6)


def _threshold_series():
    def series(slope, size):
        def step(previous, slope):
            value = pm.Normal.dist(slope * pt.switch(previous > 0, 0.8, 0.7) * previous)
            return value, pm.pytensorf.collect_default_updates([value])

        return pytensor.scan(step, outputs_info=[pt.zeros(())], non_sequences=[slope], n_steps=60)[
            0
        ]

    pm.CustomDist("y", one(), dist=series, observed=REAL)


def _markov_chain():
    def logp(value, stay):
        steps = pt.log(pt.switch(pt.eq(value[1:], value[:-1]), stay, 1 - stay))
        return pt.concatenate([[np.log(0.5)], steps]) + pt.switch(value**2 > value, -np.inf, 0)

    def draw(stay, rng, size):
        return (rng.integers(2) + np.cumsum(rng.random(60) > stay)) % 2

    pm.CustomDist("y", 0.9 * one(), logp=logp, random=draw, dtype="int64", observed=REAL > 0)


def _mediation():
    mediator = pm.Data("m_data", REAL)
    pm.Normal("m", 0, one(), observed=mediator)
    pm.Normal("y", 3 * mediator, 1, observed=POSITIVE)


DEPENDENT = {
    "walk": lambda: pm.RandomWalk(
        "y", init_dist=START(), innovation_dist=pm.StudentT.dist(3, sigma=one()), observed=REAL
    ),
    "vector walk": lambda: pm.MvGaussianRandomWalk(
        "y",
        mu=np.zeros(2),
        cov=one() * COVARIANCE,
        init_dist=pm.MvNormal.dist(np.zeros(2), np.eye(2)),
        observed=VECTORS,
    ),
    "diffusion": lambda: pm.EulerMaruyama(
        "y", 0.1, lambda x, a: (-a * pt.tanh(x), 1.0), (one(),), init_dist=START(), observed=REAL
    ),
    "multivariate t": lambda: pm.MvStudentT(
        "y", 3, mu=np.zeros(2), scale=one() * COVARIANCE, observed=VECTORS
    ),
    "multinomial": lambda: pm.Multinomial(
        "y", 20, pm.Dirichlet("p", [2, 2, 2]), observed=np.tile([5, 5, 10], (40, 1))
    ),
    "a user's own series": _threshold_series,
    "Markov chain": _markov_chain,
}


@pytest.mark.parametrize("name", DEPENDENT)
@pytest.mark.filterwarnings("ignore:Scan return signature")
def test_dependent_data_get_uncorrelated_residuals_of_unit_variance(name, rng):
    marginals, draw, _ = at_the_start(model_of(DEPENDENT[name]), rng)
    z = marginals.normal_scores(draw(rng, 200))
    # Centred entry by entry, since a discrete entry's position in its PIT interval is fixed.
    centred = z - z.mean(axis=0)
    assert marginals.families()[0].is_conditional
    assert abs(z.std() - 1) < (0.25 if name in ("Markov chain", "multinomial") else 0.05)
    for lag in (1, 2):
        assert abs(np.mean(centred[:, lag:] * centred[:, :-lag])) < 0.06


def test_a_response_that_predicts_another_is_conditioned_on(rng):
    scores = scores_of(_mediation, np.r_[REAL, POSITIVE], rng)
    np.testing.assert_allclose(scores[60:], np.clip(POSITIVE - 3 * REAL, -7.94, 7.94), atol=0.02)


def test_a_logcdf_that_the_draws_contradict_is_not_used(rng):
    def declare():
        pm.CustomDist(
            "y",
            one(),
            logp=lambda v, s: pm.logp(pm.Gamma.dist(3, s), v),
            logcdf=lambda v, s, **name: pm.logcdf(pm.Gamma.dist(3, 1.2 * s), v),
            random=lambda s, rng, size: rng.gamma(3, 1 / s, size),
            observed=POSITIVE,
        )

    expected = special.ndtri(stats.gamma.cdf(POSITIVE, 3))
    np.testing.assert_allclose(scores_of(declare, POSITIVE, rng), expected, atol=0.01)


def test_walds_residuals_are_scipys(rng):
    y = rng.wald(100, 30, 60)
    scores = scores_of(lambda: pm.Wald("y", mu=100 * one(), lam=30, observed=y), y, rng)
    np.testing.assert_allclose(
        scores, special.ndtri(stats.invgauss.cdf(y, 100 / 30, scale=30)), atol=0.01
    )


@pytest.mark.parametrize("mean", [3, 3000])
def test_counts_are_placed_within_their_pit_intervals(mean, rng):
    distribution = stats.nbinom(4, 4 / (4 + mean))
    y = distribution.rvs(60, random_state=rng)
    model = model_of(lambda: pm.NegativeBinomial("y", mu=mean * one(), alpha=4, observed=y))
    marginals, _, jitter = at_the_start(model, rng)
    expected = special.ndtri(distribution.cdf(y - 1) + jitter * distribution.pmf(y))
    np.testing.assert_allclose(marginals.normal_scores(y[None] * 1.0)[0], expected, atol=1e-6)


@pytest.mark.parametrize("family", ["Gamma", "Beta", "StudentT"])
def test_large_data_are_scored_from_a_table_that_keeps_outliers(family, rng):
    shape = np.exp(rng.normal(1, 0.5, quantiles.LARGE))
    distribution, declare = {
        "Gamma": (stats.gamma(shape), lambda y: pm.Gamma("y", shape, one(), observed=y)),
        "Beta": (stats.beta(shape, 2), lambda y: pm.Beta("y", shape, 2 * one(), observed=y)),
        "StudentT": (
            stats.t(5, shape),
            lambda y: pm.StudentT("y", 5, mu=shape * one(), sigma=1, observed=y),
        ),
    }[family]
    y = distribution.rvs(random_state=rng)
    y[0] = distribution.isf(1e-12)[0]
    scores = at_the_start(model_of(lambda: declare(y)), rng, 40)[0].normal_scores(y[None])[0]
    assert scores.dtype == np.float32
    assert np.sqrt(np.mean((scores - special.ndtri(distribution.cdf(y)))[1:] ** 2)) < 0.02
    assert scores[0] > 5.5


@pytest.mark.parametrize(
    ("name", "kind"),
    {
        "Gamma": "positive",
        "Beta": "proportion",
        "Bernoulli, probit": "binary",
        "BetaBinomial": "trials",
        "HurdlePoisson": "count",
        "OrderedLogistic": "ordinal",
        "Categorical": "categorical",
        "Multinomial": "multinomial",
    }.items(),
)
def test_the_kind_of_data_is_read_from_the_distribution(name, kind, rng):
    assert at_the_start(SUPPORTED[name][1](), rng)[0].families()[0].kind == kind
