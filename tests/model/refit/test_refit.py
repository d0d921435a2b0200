"""A refit reaches the same known answer from wherever it starts."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import optimize, stats

from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.refit.banded import Band, half_log_det, solve
from acss_ppl.model.refit.preconditioning import Preconditioner
from acss_ppl.model.refit.refit import Refit
from acss_ppl.model.structure.hierarchy import Hierarchy
from tests.helpers import model_of
from validation.oracle import FALSE_ALARM_RATE, uniformity_pvalue
from validation.refitting import ranks_in_check

N = 24
ROW = np.arange(N)
Y = np.random.default_rng(0).normal(np.sin(ROW // 4), 0.6)


def refit_of(declare, rng):
    likelihood = Likelihood(model_of(declare), as_declared=None)
    pilot = likelihood.simulator.at(likelihood.start)(rng, 40)
    thetas = np.tile(likelihood.start, (40, 1))
    loss = likelihood.loss(priors=True)
    return likelihood, Refit(Hierarchy(likelihood), loss, thetas, pilot, integrates=True)


def same_group(codes):
    return 1.0 * (codes[:, None] == codes)


# The latent part of the mean given its scale, and that part's covariance at a scale of one.
EFFECTS = {
    "centred": (lambda tau: pm.Normal("u", 0, tau, shape=6)[ROW // 4], same_group(ROW // 4)),
    "non-centred": (lambda tau: tau * pm.Normal("z", shape=6)[ROW // 4], same_group(ROW // 4)),
    "crossed": (
        lambda tau: (
            pm.Normal("u", 0, tau, shape=6)[ROW // 4] + pm.Normal("v", 0, tau, shape=4)[ROW % 4]
        ),
        same_group(ROW // 4) + same_group(ROW % 4),
    ),
    "a walk": (
        lambda tau: pm.GaussianRandomWalk(
            "u", sigma=tau, init_dist=pm.Normal.dist(0, tau), shape=N
        ),
        1.0 + np.minimum.outer(ROW, ROW),
    ),
}


@pytest.mark.parametrize("name", EFFECTS)
def test_normal_effects_are_integrated_out_exactly(name, rng):
    effects, covariance = EFFECTS[name]

    def declare():
        sigma, tau = pm.LogNormal("sigma"), pm.LogNormal("tau")
        pm.Normal("y", effects(tau), sigma, observed=Y)

    def exact(logs):
        whole = np.exp(2 * logs[0]) * np.eye(N) + np.exp(2 * logs[1]) * covariance
        return -stats.multivariate_normal.logpdf(Y, cov=whole) - stats.norm.logpdf(logs).sum()

    likelihood, refit = refit_of(declare, rng)
    starts = rng.normal(size=(8, likelihood.start.size))
    refitted, best = refit(np.tile(Y, (8, 1)), starts), optimize.minimize(exact, [0, 0])
    constant = (likelihood.start.size - 2) * np.log(2 * np.pi) / 2
    np.testing.assert_allclose(refitted.loss - constant, best.fun, atol=0.01)
    np.testing.assert_allclose(refitted.summary, np.tile(best.x, (8, 1)), atol=0.06)


def test_a_change_point_goes_to_its_best_position(rng):
    y = np.random.default_rng(1).poisson(np.where(np.arange(200) < 131, 9, 3))

    def declare():
        is_early = np.arange(200) < pm.DiscreteUniform("change", 1, 199)
        rates = pm.LogNormal("rates", [2, 1], 3)
        pm.Poisson("y", pt.switch(is_early, rates[0], rates[1]), observed=y)

    likelihood, refit = refit_of(declare, rng)
    starts = np.tile(likelihood.start, (3, 1))
    starts[:, 0] = 100, 128, 160
    best = max(
        range(1, 200),
        key=lambda k: sum(
            stats.poisson.logpmf(part, part.mean()).sum() for part in np.split(y, [k])
        ),
    )
    assert refit(np.tile(y * 1.0, (3, 1)), starts).theta[:, 0].tolist() == [best] * 3


def test_a_hessian_with_no_factor_leaves_the_other_data_sets_alone(rng):
    def declare():
        pm.StudentT("y", nu=2, mu=pm.Normal("u", 0, 9, shape=N), sigma=0.1, observed=Y)

    likelihood = Likelihood(model_of(declare))
    loss = likelihood.loss(priors=True)
    band, theta = Band(loss, ROW, np.eye(N, dtype=bool)), np.array([Y, Y + 0.3, Y + 0.01])
    x = np.tile(Y, (3, 1))
    factors, hessians = band.factors(theta, x), loss.hessian(theta, x)
    assert np.diag(hessians[1]).max() < 0
    assert np.isfinite(factors).all()
    np.testing.assert_allclose(2 * half_log_det(factors)[::2], np.linalg.slogdet(hessians)[1][::2])
    vectors = rng.normal(size=(1, 3, N))
    wanted = vectors[0, 2] / np.diag(hessians[2])[band.places]
    np.testing.assert_allclose(solve(factors, vectors)[0, 2], wanted)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["count groups", "latent walk"])
def test_every_rank_in_a_report_is_uniform_given_a_true_draw(name):
    assert uniformity_pvalue(ranks_in_check(name, 60, "θ")) > FALSE_ALARM_RATE


@pytest.mark.slow
def test_they_are_not_given_the_posterior_mean():
    assert uniformity_pvalue(ranks_in_check("latent walk", 20, "posterior mean")) < FALSE_ALARM_RATE


def logistic_refit(rng):
    """A refit of a logistic regression, and its loss."""
    z = np.linspace(-1, 3, N)

    def declare():
        logits = pm.Normal("intercept", 0, 1e3) + pm.Normal("slope", 0, 1e3) * z
        pm.Bernoulli("y", logit_p=logits, observed=ROW % 3 == 0)

    likelihood = Likelihood(model_of(declare))
    thetas = np.zeros((40, 2))
    pilot = likelihood.simulator.at(thetas[0])(rng, 40)
    loss = likelihood.loss(priors=True)
    return Refit(Hierarchy(likelihood), loss, thetas, pilot, integrates=True), loss


def test_a_search_that_fails_with_the_pilots_hessian_is_restarted_without_it(rng, monkeypatch):
    refit, _ = logistic_refit(rng)
    x = 1.0 * (rng.random((5, N)) < 0.4)
    wanted = refit(x, np.zeros(2))
    # As from a singular Hessian: every step is a huge one along a single direction.
    monkeypatch.setattr(Preconditioner, "solve", lambda _, g: g @ (1e40 * np.ones((2, 2))))
    restarted = refit(x, np.zeros(2))
    assert restarted.converged.all()
    np.testing.assert_allclose(restarted.loss, wanted.loss, atol=1e-3)


def test_a_refit_that_fails_is_marked_and_keeps_its_position(rng, monkeypatch):
    refit, loss = logistic_refit(rng)
    x = 1.0 * (rng.random((2, N)) < 0.4)
    best = refit(x, np.zeros(2)).theta
    monkeypatch.setattr("acss_ppl.model.refit.refit._MAX_STEPS", 1)
    starts = np.array([best[0], [30.0, 30.0]])
    fits = refit(x, starts)
    assert fits.converged.tolist() == [True, False]
    np.testing.assert_array_equal(fits.theta[0], best[0])
    assert fits.loss[1] < loss.value_and_score(starts, x)[0][1]
