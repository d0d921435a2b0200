"""Raw powers of a covariate beside group effects are sampled as easily as centred ones."""

import numpy as np
import pymc as pm
import pytest
from scipy import special

from acss_ppl.model.adapters.dispatch import read
from acss_ppl.model.posterior.chains import RunOptions
from acss_ppl.model.posterior.decorrelation import decorrelation_of

AGE, WARD = np.linspace(30, 70, 300), np.arange(300) % 20


def with_ward_effects(columns, y):
    with pm.Model() as model:
        effects = pm.HalfNormal("tau") * pm.Normal("u", shape=20)
        mean = pm.Normal("a", 0, 1000) + columns @ pm.Normal("b", 0, 1000, shape=2)
        pm.Normal("y", mean + effects[WARD], 1, observed=y)
    return read(model)


def test_raw_powers_have_the_posterior_that_least_squares_gives(rng):
    """Each ward spans the ages, so its effect hardly bears on the slopes. 0.4 sd is 4 Monte Carlo errors."""
    pytest.importorskip("stanli")
    columns = np.column_stack([AGE, AGE**2])
    y = rng.normal(special.expit((AGE - 50) / 5))
    model = with_ward_effects(columns, y)
    chains, convergence = model.sampler.sample(model.observed, rng, RunOptions(False, 1))
    draws = np.concatenate(chains.theta)[:, model.hierarchy.likelihood.parameter("b").indices]
    design = np.column_stack([columns, np.ones(300)])
    sds = np.sqrt(np.diag(np.linalg.inv(design.T @ design)))[:2]
    assert not convergence.is_doubtful and chains.theta.shape[1] <= 600
    assert np.all(np.abs(draws.mean(axis=0) - np.linalg.lstsq(design, y)[0][:2]) < 0.4 * sds)
    np.testing.assert_allclose(draws.std(axis=0), sds, rtol=0.3)


def test_standardised_columns_need_no_map(rng):
    model = with_ward_effects(rng.normal(size=(300, 2)), rng.normal(size=300))
    assert decorrelation_of(model.hierarchy) is None
