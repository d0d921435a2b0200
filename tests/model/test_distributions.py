"""Distributions that `expand` offers and PyMC lacks, and censored ones with a special function as cdf."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from acss_ppl.engine.graphs.graphs import evaluate
from acss_ppl.model.adapters.dispatch import read
from acss_ppl.model.distributions import ConwayMaxwellPoisson
from acss_ppl.model.posterior.chains import RunOptions


@pytest.mark.parametrize(("mu", "excess"), [(0.3, 2.0), (4.2, 1.0), (30.5, 3.0), (77.7, 20.0)])
def test_conway_maxwell_poisson_chances_sum_to_one_and_have_their_mean(mu, excess):
    counts = np.arange(200)
    distribution = ConwayMaxwellPoisson.dist(np.float64(mu), np.float64(excess))
    graphs = [function(distribution, counts) for function in (pm.logp, pm.logcdf)]
    chances, cumulative = np.exp(evaluate(graphs))
    assert chances.sum() == pytest.approx(1, abs=1e-8)
    assert chances @ counts == pytest.approx(mu, rel=1e-4)
    np.testing.assert_allclose(chances.cumsum(), cumulative, atol=1e-7)


CENSORED = {
    "Student t": (
        lambda mean, shape: pm.StudentT.dist(shape, mu=mean, sigma=1),
        lambda mean, shape: stats.t(shape, mean),
    ),
    "gamma": (
        lambda mean, shape: pm.Gamma.dist(shape, shape / mean),
        lambda mean, shape: stats.gamma(shape, scale=mean / shape),
    ),
}


@pytest.mark.parametrize("name", CENSORED)
def test_a_censored_hierarchy_has_its_exact_density_and_is_sampled_by_stan(name, rng):
    declare, exact = CENSORED[name]
    group = np.arange(40) % 8
    y = np.clip(exact(np.full(40, 2.0), 4).rvs(random_state=rng), 1, 3)
    with pm.Model() as model:
        effects = pm.HalfNormal("tau", 0.3) * pm.Normal("z", shape=8)
        mean = pm.math.exp(pm.Normal("a") + effects[group])
        pm.Censored("y", declare(mean, pm.LogNormal("shape", 1.5, 0.3)), 1, 3, observed=y)
    reading = read(model)
    likelihood = reading.hierarchy.likelihood
    theta = likelihood.loss().generic_points[0]
    values = likelihood.natural(theta)
    rows = exact(np.exp(values["a"] + values["tau"] * values["z"][group]), values["shape"])
    expected = np.select([y == 1, y == 3], [rows.logcdf(y), rows.logsf(y)], rows.logpdf(y))
    np.testing.assert_allclose(likelihood.rows(theta=theta, x=y)[0], expected, rtol=1e-7)
    chains, _ = reading.sampler.sample(y, rng, RunOptions(False, 1))
    assert chains.sampler == "stan"
