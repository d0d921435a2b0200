"""Expectations over a PIT interval, and residuals at each data set's own θ."""

import numpy as np
import pytest
from scipy import special, stats

from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.residuals.marginals import ModelMarginals
from acss_ppl.model.residuals.pit_intervals import GRID, PitIntervals
from validation.supported import SUPPORTED

LOW = np.array([[-7.9, -0.4, 0.3, 5.0, 1.2, -2.0]])
HIGH = np.array([[0.8, 0.1, 7.9, 6.0, 1.2, -1.5]])


def test_a_pit_interval_has_the_moments_of_a_truncated_normal():
    intervals, wide = PitIntervals(LOW, HIGH), (LOW < HIGH)[0]
    truncated_normals = [
        stats.truncnorm(a, b) for a, b in zip(LOW[0, wide], HIGH[0, wide], strict=True)
    ]
    np.testing.assert_allclose(
        intervals.mean[0, wide], [normal.mean() for normal in truncated_normals], atol=1e-8
    )
    np.testing.assert_allclose(
        intervals.deviation[0, wide], [normal.std() for normal in truncated_normals], atol=1e-6
    )
    sizes = (np.abs(intervals.mean) + intervals.hidden_size)[0, wide]
    np.testing.assert_allclose(
        sizes, [normal.expect(abs) for normal in truncated_normals], atol=1e-6
    )
    assert (intervals.mean[0, 4], intervals.deviation[0, 4]) == (1.2, 0)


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
    actual, wanted = (
        marginals(likelihood.start).residual_arrays_at(np.array([other, other]), x),
        there.residual_arrays(x),
    )
    later = slice(2 * (name == "AR"), None)  # A series' first values are placed among draws.
    np.testing.assert_allclose(
        actual.low[:, later].clip(-5, 5), wanted.low[:, later].clip(-5, 5), atol=0.01
    )
    assert (actual.high is None) == (wanted.high is None)
    if there.families()[0].has_variance:
        draws = likelihood.simulator.at(other)(rng, 4000)
        assert np.mean(draws.var(axis=0) / actual.scale[0] ** 2) == pytest.approx(1, abs=0.05)
