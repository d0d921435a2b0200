"""Many independent rows."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import acss_ppl as acss
from acss_ppl.density.fitted import FittedDensity
from acss_ppl.likelihood.likelihood import Likelihood
from acss_ppl.samplers.redraws import RedrawSweeps
from tests.helpers import copies_of, gof, model_of, normal_model, poisson_model
from validation.supported import ORDERED


@pytest.mark.parametrize("is_count", [True, False])
def test_sweeps_and_their_biased_steps_leave_the_density_as_it_is(is_count, rng):
    """With noise so large that the score is free, the density is the fitted model's own."""
    y = rng.poisson(3, 50) if is_count else rng.normal(size=50)
    conditional = acss.condition(poisson_model(y) if is_count else normal_model(y), random_seed=1)
    fit, theta = conditional.conditioned.target.fit, conditional.theta_hat
    density = FittedDensity(replace(fit, whitener=1e-9 * fit.whitener), y * 1.0, rng)
    law = (
        stats.poisson(np.exp(theta["log_rate"]))
        if is_count
        else stats.norm(theta["mu"], theta["sigma"])
    )
    x, sweeps = density.simulate(rng, 400), RedrawSweeps(density)
    start = x.copy()
    for _ in range(10):
        x = sweeps(x, rng, n_redraws=0, with_steps=True)[0]
    assert np.mean(x != start) > 0.5
    assert (
        stats.kstest(rng.uniform(law.cdf(x - is_count), law.cdf(x)).ravel(), "uniform").pvalue
        > 5e-4
    )


def test_the_default_kernel_follows_the_size_alone_and_nuts_stays_available(rng):
    y = rng.normal(size=1000)
    assert copies_of(normal_model(y[:999]), n_copies=2).sampler == "stan"
    assert copies_of(normal_model(y)).sampler == "metropolis"
    assert copies_of(normal_model(y), n_copies=2, sampler="stan").sampler == "stan"


@pytest.mark.parametrize(("n", "size"), [(1000, 8), (1000, 50), (20_000, 50)])
def test_one_outlier_is_found(n, size, rng):
    y = np.append(rng.normal(size=n - 1), size)
    assert gof(normal_model(y), np.max, alternative="greater", n_copies=199).pvalue <= 0.01


def _ordinal(z, y):
    cuts = pm.Normal("cuts", shape=2, transform=ORDERED, initval=[-1, 1])
    pm.OrderedLogistic("y", pm.Normal("b") * z, cuts, observed=np.digitize(y, [0.5, 1.5]))


def _grouped_gamma(z, y):
    rate = pt.exp(
        pm.Normal("a", shape=3)[np.arange(z.size) % 3]
        + pt.dot(z[:, None] ** [1, 2], pm.Normal("b", shape=2))
    )
    pm.Gamma("y", pm.LogNormal("shape"), rate, observed=y)


@pytest.mark.parametrize("declare", [_ordinal, _grouped_gamma])
def test_a_thinned_loss_is_that_of_every_kth_row(declare, rng):
    z, y = rng.normal(size=4001), rng.exponential(size=4001)
    few, entries = Likelihood(model_of(lambda: declare(z, y))).loss(priors=True).thinned
    assert entries.tolist() == list(range(0, 4001, 4))
    direct = Likelihood(model_of(lambda: declare(z[::4], y[::4])))
    theta, x = rng.normal(size=(1, direct.start.size)) / 5, direct.observed[None]
    np.testing.assert_allclose(
        few.value_and_score(theta, x)[1], direct.loss(priors=True).value_and_score(theta, x)[1]
    )
