"""A nearly normal posterior is drawn without NUTS, and any other is left to it."""

import numpy as np
import pymc as pm
from scipy import stats

from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.posterior.chains import RunOptions
from acss_ppl.model.posterior.given import one_draw
from acss_ppl.model.posterior.own import OwnSampler
from acss_ppl.model.structure.hierarchy import Hierarchy
from tests.helpers import model_of
from validation.oracle import FALSE_ALARM_RATE


def sampler_of(declare):
    return OwnSampler(Hierarchy(Likelihood(model_of(declare), as_declared=None)))


def test_one_draw_of_a_skewed_posterior_is_a_true_one(rng):
    counts = np.array([0, 2, 1, 3, 0, 1, 2, 1])
    sampler = sampler_of(lambda: pm.Poisson("y", pm.Gamma("rate", 2, 1), observed=counts))
    draws = [
        one_draw(sampler, None, 1.0 * counts, child_rng, RunOptions())
        for child_rng in rng.spawn(500)
    ]
    assert {draw.details["posterior_sampler"] for draw in draws} == {"metropolis"}
    rates = np.exp([draw.point[0] for draw in draws])
    assert (
        stats.kstest(rates, stats.gamma(2 + counts.sum(), scale=1 / 9).cdf).pvalue
        > FALSE_ALARM_RATE
    )


def test_a_curved_ridge_is_left_to_nuts(rng):
    y = rng.normal(1, 0.3, 200)
    sampler = sampler_of(
        lambda: pm.Normal("y", pm.HalfNormal("a", 3) + pm.HalfNormal("b", 3), 0.3, observed=y)
    )
    assert sampler.sample(y, rng, RunOptions())[0].sampler != "metropolis"
