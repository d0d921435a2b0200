"""Expectations over a jump, and residuals at each data set's own θ."""

import numpy as np
import pytest
from scipy import special, stats

from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.residuals.marginals import ModelMarginals
from acss_ppl.model.residuals.pit_intervals import GRID, PitIntervals
from validation.supported import SUPPORTED

LOW = np.array([[-7.9, -0.4, 0.3, 5.0, 1.2, -2.0]])
HIGH = np.array([[0.8, 0.1, 7.9, 6.0, 1.2, -1.5]])


def test_a_jump_has_the_moments_of_a_truncated_normal():
    jumps, wide = PitIntervals(LOW, HIGH), (LOW < HIGH)[0]
    laws = [stats.truncnorm(a, b) for a, b in zip(LOW[0, wide], HIGH[0, wide], strict=True)]
    np.testing.assert_allclose(jumps.mean[0, wide], [law.mean() for law in laws], atol=1e-8)
    np.testing.assert_allclose(jumps.deviation[0, wide], [law.std() for law in laws], atol=1e-6)
    sizes = (np.abs(jumps.mean) + jumps.hidden_size)[0, wide]
    np.testing.assert_allclose(sizes, [law.expect(abs) for law in laws], atol=1e-6)
    assert (jumps.mean[0, 4], jumps.deviation[0, 4]) == (1.2, 0)


def test_the_distribution_is_the_mean_of_each_values_own():
    low, high = special.ndtr(LOW[:, :3].T), special.ndtr(HIGH[:, :3].T)
    wanted = np.clip((special.ndtr(GRID) - low) / (high - low), 0, 1).mean(axis=0)
    np.testing.assert_allclose(
        PitIntervals(LOW[:, :3], HIGH[:, :3]).distribution()[0], wanted, atol=1e-9
    )


@pytest.mark.parametrize(
    "name",
    [
        "SkewNormal",
        "AR",
        "Censored",
        "BetaBinomial",
        "NegativeBinomial",
        "OrderedLogistic",
        "Multinomial",
    ],
)
def test_residuals_at_another_theta_are_those_of_a_fit_there(name, rng):
    likelihood = Likelihood(SUPPORTED[name][1]())

    def marginals(theta):
        return ModelMarginals(likelihood, theta, likelihood.simulator.at(theta)(rng, 400))

    other = likelihood.start + rng.normal(0, 0.2, likelihood.start.size)
    x, there = likelihood.simulator.at(other)(rng, 2), marginals(other).at_the_fit
    found, wanted = (
        marginals(likelihood.start).residual_arrays_at(np.array([other, other]), x),
        there.residual_arrays(x),
    )
    later = slice(2 * (name == "AR"), None)  # A series' first values are placed among draws.
    np.testing.assert_allclose(
        found.low[:, later].clip(-5, 5), wanted.low[:, later].clip(-5, 5), atol=0.01
    )
    assert (found.high is None) == (wanted.high is None)
    if there.families()[0].has_variance:
        draws = likelihood.simulator.at(other)(rng, 4000)
        assert np.mean(draws.var(axis=0) / found.scale[0] ** 2) == pytest.approx(1, abs=0.05)
