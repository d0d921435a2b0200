"""Each parameterisation is one to one with the right Jacobian, and a long series converges in its own."""

import numpy as np
import pymc as pm
import pytest

from acss_ppl.engine.tape import Tape
from acss_ppl.engine.tape.builder import Builder
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.posterior.chains import RunOptions
from acss_ppl.model.posterior.noncentring import parameterizations
from acss_ppl.model.posterior.own import OwnSampler
from acss_ppl.model.structure.hierarchy import Hierarchy
from tests.helpers import model_of


def walk(scale, shape):
    return pm.GaussianRandomWalk("u", sigma=scale, init_dist=pm.Normal.dist(), shape=shape)


LATENTS = {
    "effects": lambda scale: pm.Normal("u", 1, scale, shape=6),
    "correlated effects": lambda scale: pm.MvNormal("u", 0, scale * (np.eye(2) + 1), shape=(4, 2)),
    "a short walk": lambda scale: walk(scale, 9),
    "two long walks": lambda scale: walk(scale, (2, 321)),
    "a long autoregression": lambda scale: pm.AR(
        "u", [0.9], scale, init_dist=pm.Normal.dist(), shape=320
    ),
}


@pytest.mark.parametrize("name", LATENTS)
def test_the_map_has_its_inverse_and_its_jacobian(name, rng):
    def declare():
        latent = LATENTS[name](pm.HalfNormal("scale"))
        pm.Normal("y", latent, observed=rng.normal(size=latent.shape.eval(mode="FAST_COMPILE")))

    non_centred, declared = parameterizations(Hierarchy(Likelihood(model_of(declare))))
    assert (len(non_centred.variables), len(declared.variables)) == (1, 0)
    size = non_centred.size
    to_theta = Tape(non_centred.theta_nodes(Builder(), 1.0))
    z = rng.normal(size=(2, size))
    theta, log_jacobians = to_theta(z=z)
    np.testing.assert_allclose(non_centred.to_z(theta, 1.0), z, atol=1e-8)

    slopes = (to_theta(z=z[:, None] + 1e-6 * np.eye(size))[0] - theta[:, None]) / 1e-6
    assert np.diff(log_jacobians) == pytest.approx(np.diff(np.linalg.slogdet(slopes)[1]), abs=1e-3)


@pytest.mark.slow
def test_a_long_stochastic_volatility_converges_in_one_short_run(rng):
    returns = rng.normal(0, np.exp(rng.normal(0, 0.04, 700).cumsum()))

    def declare():
        log_sd = walk(pm.Exponential("step", 10), 700)
        pm.Normal("y", 0, pm.math.exp(log_sd), observed=returns)

    sampler = OwnSampler(Hierarchy(Likelihood(model_of(declare))))
    chains, convergence = sampler.sample(returns, rng, RunOptions())
    assert (chains.sampler, chains.theta.shape[1], convergence.is_doubtful) == ("stan", 200, False)
    assert np.exp(chains.theta[..., 0]).mean() == pytest.approx(0.04, abs=0.035)
