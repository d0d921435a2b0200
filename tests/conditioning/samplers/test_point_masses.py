"""A logp with masses at 0 and 1, and no way to draw from it."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import acss_ppl as acss
from acss_ppl.conditioning.samplers.metropolis import RowDensity, RowMetropolis
from acss_ppl.conditioning.samplers.proposals import jumps
from acss_ppl.model.likelihood.likelihood import Likelihood
from tests.helpers import gof, model_of
from validation.oracle import FALSE_ALARM_RATE

SHARES = np.concatenate([np.zeros(20), np.ones(10), stats.beta.ppf(np.arange(0.5, 50) / 50, 3, 2)])


def inflated(y=SHARES, weight=1.0):
    def logp(value, odds):
        zero = pt.sigmoid(odds) * 0.5
        between = pt.log(0.875 - zero) + pm.logp(pm.Beta.dist(3, 2), value)
        one_or_between = pt.switch(pt.eq(value, 1), np.log(0.125), between)
        return weight * pt.switch(pt.eq(value, 0), pt.log(zero), one_or_between)

    return model_of(lambda: pm.CustomDist("y", pm.Normal("odds"), logp=logp, observed=y))


def bin_counts(x):
    """The two masses, and four equally likely bins between them."""
    edges = [1e-300, *stats.beta.ppf([0.25, 0.5, 0.75], 3, 2), 1]
    return np.bincount(np.digitize(x.ravel(), edges), minlength=6)


def chances(odds):
    zero = special.expit(odds) / 2
    return np.array([zero, *[(0.875 - zero) / 4] * 4, 0.125])


def test_rough_draws_give_each_mass_its_share(rng):
    counts = bin_counts(Likelihood(inflated()).simulate_roughly(np.array([0.4]))(rng, 100))
    assert stats.chisquare(counts, chances(0.4) * counts.sum()).pvalue > FALSE_ALARM_RATE


def test_moves_carry_rows_to_and_from_the_masses_and_keep_their_distribution(rng):
    density = acss.condition(inflated(), random_seed=1).conditioned.target
    rows, propose = RowDensity(density), jumps(density)
    x = start = density.simulate(rng, 400)
    for _ in range(10):  # Against the likelihood alone, whose distribution is known.
        proposal = propose(x, rng)
        gain = rows.evaluate(proposal.values)[1] - rows.evaluate(x)[1] + proposal.log_hastings
        x = np.where(gain + rng.exponential(size=x.shape) > 0, proposal.values, x)
    expected = chances(density.fit.theta[0]) * x.size
    assert stats.chisquare(bin_counts(x), expected).pvalue > FALSE_ALARM_RATE
    swept = RowMetropolis(rows, [propose])(start, rng)[0]
    assert np.mean((swept == 1) != (start == 1)) > 0.05


def test_too_many_ones_are_found_and_the_right_number_is_not():
    def n_ones(y):
        return np.sum(y == 1)

    options = {"alternative": "greater", "n_copies": 99}
    assert gof(inflated(), n_ones, **options).pvalue > 0.1
    assert gof(inflated(np.append(SHARES, np.ones(25))), n_ones, **options).pvalue <= 0.02


def test_weights_are_still_refused():
    with pytest.raises(acss.ModelError, match="weighted or tempered"):
        acss.condition(inflated(weight=3.0), random_seed=1)


def test_masses_among_dependent_values_need_a_simulator():
    def logp(value, a):
        before = pt.concatenate([[0.0], value[:-1]])
        between = np.log(0.7) + pm.logp(pm.Normal.dist(a * before), value)
        return pt.switch(pt.eq(value, 0), np.log(0.3), between)

    model = model_of(lambda: pm.CustomDist("y", pm.Normal("a"), logp=logp, observed=SHARES))
    with pytest.raises(acss.ModelError, match=r"point masses.*random="):
        acss.condition(model, random_seed=1)
