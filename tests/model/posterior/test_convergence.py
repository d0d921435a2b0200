"""Which chains give no verdict, and which differences between chains are harmless."""

import numpy as np
import pymc as pm
import pytest

from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.posterior.chains import Chains, log_posterior_tape
from acss_ppl.model.posterior.convergence import diagnose, diagnose_by_name
from acss_ppl.model.structure.hierarchy import Hierarchy
from tests.helpers import model_of


def diagnosed(declare, theta):
    likelihood = Likelihood(model_of(declare))
    tape = log_posterior_tape(likelihood, likelihood.observed)
    return diagnose(Chains(theta, "given"), Hierarchy(likelihood), tape, likelihood.observed)


def standard_normal_posterior():
    pm.Normal("y", pm.Flat("mu"), 2, observed=np.array([-1.0, 1, -2, 2]))


def test_a_slight_disagreement_between_chains_is_no_failure(rng):
    theta = rng.normal(np.array([-0.25, 0, 0, 0.25])[:, None, None], 1, (4, 500, 1))
    convergence = diagnosed(standard_normal_posterior, theta)
    assert convergence.r_hat > 1.01
    assert convergence.warnings("") == []


@pytest.mark.parametrize("lost", [np.s_[:, :25], np.s_[0]], ids=["warm-up", "one chain of 32"])
def test_a_few_draws_far_from_the_rest_fail_though_r_hat_passes(lost, rng):
    theta = rng.normal(size=(32, 500, 1))
    theta[lost] += 30
    convergence = diagnosed(standard_normal_posterior, theta)
    assert convergence.r_hat < 1.1
    assert "fit far worse than the others" in convergence.failure


def test_a_mixture_whose_chains_order_it_differently_has_converged(rng):
    y = rng.normal(np.repeat([-3, 3], [30, 10]))

    def declare():
        weight = pm.Beta("weight", 1, 1)
        means = [pm.Normal("first", 0, 5), pm.StudentT("second", nu=100, sigma=5)]
        pm.NormalMixture("y", [weight, 1 - weight], means, 1, observed=y)

    theta = rng.normal([1.1, y[:30].mean(), y[30:].mean()], [0.35, 0.18, 0.32], (2, 500, 3))
    theta[1] = theta[1][:, [0, 2, 1]] * [-1, 1, 1]
    assert not diagnosed(declare, theta).has_failed
    theta[1, :, 1] -= 2
    assert diagnosed(declare, theta).has_failed


def test_a_factor_whose_sign_differs_between_chains_has_converged(rng):
    scores = rng.normal(size=12)
    loadings = np.array([2.0, 1, -1])

    def declare():
        mean = pm.Normal("scores", shape=(12, 1)) * pm.Normal("loadings", 0, 3, shape=3)
        pm.Normal("y", mean, 0.3, observed=np.outer(scores, loadings))

    theta = rng.normal(np.append(scores, loadings), 0.1, (2, 500, 15))
    theta[1] *= -1
    assert not diagnosed(declare, theta).has_failed
    theta[1, :, :12] *= 2
    theta[1, :, 12:] /= 2  # The rows fit as well as before, but the prior does not.
    assert diagnosed(declare, theta).has_failed


def test_without_a_model_components_may_trade_places_but_not_move(rng):
    means = rng.normal([[[-3, 3]], [[3, -3]]], 0.2, (2, 300, 2))
    assert not diagnose_by_name({"means": means}, 0.0).has_failed
    assert diagnose_by_name({"means": means + np.array([0, 1])[:, None, None]}, 0.0).has_failed


def test_without_a_model_only_modes_of_one_height_are_excused(rng):
    draws = {"weight": rng.normal([[0.2], [0.8]], 0.03, (2, 300))}
    log_density = -rng.exponential(size=(2, 300))
    assert diagnose_by_name(draws, 0.0).has_failed
    assert not diagnose_by_name(draws, 0.0, log_density).has_failed
    assert diagnose_by_name(draws, 0.0, log_density - [[0], [5]]).has_failed
