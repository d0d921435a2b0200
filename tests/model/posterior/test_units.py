"""The units of the data do not matter to our own sampler."""

import numpy as np
import pymc as pm
import pytest

from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.posterior.chains import RunOptions, log_posterior_tape
from acss_ppl.model.posterior.own import OwnSampler
from acss_ppl.model.posterior.units import units_at
from acss_ppl.model.structure.hierarchy import Hierarchy
from tests.helpers import model_of


def test_only_a_width_that_is_far_from_one_becomes_a_unit():
    def declare():
        mean = pm.Flat("few", shape=3) / np.array([1e-7, 5, 1e8])
        pm.Normal("x", mean, 1, observed=np.zeros(3))
        pm.Normal("y", pm.Flat("many", shape=40), 1e-5, observed=np.zeros(40))

    likelihood = Likelihood(model_of(declare))
    tape = log_posterior_tape(likelihood, likelihood.observed)
    units = units_at(likelihood.start, tape, likelihood)
    np.testing.assert_allclose(units[likelihood.parameter("few").indices], [1e-7, 1, 1e8], 1e-3)
    np.testing.assert_allclose(units[likelihood.parameter("many").indices], 1e-5, 1e-3)


@pytest.mark.parametrize("unit", [1e-8, 1e-5, 1e7])
def test_a_hierarchy_has_the_same_posterior_in_any_units(unit, rng):
    group = np.arange(200) % 20
    y = 1 + rng.normal(size=20)[group] + rng.normal(size=200)

    def declare():
        mean, spread = pm.Normal("mean", 0, 100 * unit), pm.HalfNormal("spread", 3 * unit)
        effects = pm.Normal("effects", mean, spread, shape=20)
        pm.Normal("y", effects[group], pm.HalfNormal("sigma", 3 * unit), observed=unit * y)

    likelihood = Likelihood(model_of(declare))
    chains, convergence = OwnSampler(Hierarchy(likelihood)).sample(
        likelihood.observed, rng, RunOptions()
    )
    assert not convergence.has_failed
    means = chains.theta[..., likelihood.parameter("mean").indices] / unit
    error = y.reshape(10, 20).mean(axis=0).std(ddof=1) / np.sqrt(20)
    assert means.mean() == pytest.approx(y.mean(), abs=0.7 * error)
    assert means.std() == pytest.approx(1.1 * error, rel=0.5)
