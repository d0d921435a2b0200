"""The limits that are drawn for the rows that were not censored."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

from acss_ppl.model.reading.censoring import draw_limits, with_drawn_limits

N = 4000


def drawn(events, limits, rng):
    times, is_censored = np.minimum(events, limits).astype(float), events >= limits
    drawn_limits = draw_limits(times, is_censored, None, rng)
    assert np.array_equal(drawn_limits == times, is_censored)
    assert np.all(drawn_limits >= times)
    return drawn_limits


def test_tied_times_give_limits_with_the_distribution_of_the_true_ones(rng):
    limits = rng.integers(1, 6, N)
    drawn_limits = drawn(rng.poisson(3, N), limits, rng)
    assert set(drawn_limits) == {1, 2, 3, 4, 5}
    # Each share is a Kaplan-Meier estimate from 700 rows or more, with a standard error under 0.013.
    np.testing.assert_allclose(np.bincount(drawn_limits.astype(int))[1:] / N, 0.2, atol=0.05)


def test_continuous_times_give_limits_with_the_true_distribution_and_no_ties(rng):
    drawn_limits = drawn(rng.exponential(3, N), rng.uniform(0, 2, N), rng)
    drawn_limits = drawn_limits[np.isfinite(drawn_limits)]
    assert np.unique(drawn_limits).size == drawn_limits.size > 0.99 * N
    # The estimated curve doubles the variance at most.
    assert stats.kstest(drawn_limits / 2, "uniform").statistic < 1.95 * np.sqrt(2 / N)


def test_a_closing_date_stays_a_tie_among_continuous_times(rng):
    drawn_limits = drawn(rng.exponential(3, N), np.minimum(rng.uniform(0, 4, N), 2), rng)
    assert np.mean(drawn_limits == 2) == pytest.approx(0.5, abs=0.05)
    assert np.unique(drawn_limits[drawn_limits < 2]).size == np.sum(drawn_limits < 2)


def test_times_in_whole_weeks_give_limits_in_whole_weeks_that_tie_no_more_than_the_true_ones(rng):
    gaps = []
    for _ in range(50):
        limits = 7 * rng.integers(1, 500, 150)
        drawn_limits = drawn(7 * rng.geometric(1 / 600, 150), limits, rng)
        drawn_limits = drawn_limits[np.isfinite(drawn_limits)]
        assert not np.any(drawn_limits % 7)
        gaps.append(np.unique(drawn_limits).size - np.unique(limits[: drawn_limits.size]).size)
    assert abs(np.mean(gaps)) < 4  # Reusing the seen times would lose about 25.


@pytest.mark.parametrize(
    "limits_of", [lambda rng: rng.exponential(2, 80), lambda rng: rng.uniform(0, 1.5, 80)]
)
def test_the_largest_time_is_as_often_the_datas_as_any_copys(limits_of, rng):
    count, wins = 2000, 0
    for _ in range(count):
        limits, (event_times, *others) = limits_of(rng), rng.weibull(1.5, (20, 80))
        times = np.minimum(event_times, limits)
        drawn = draw_limits(times, event_times >= limits, None, rng)
        largest = np.append(times.max(), np.minimum(others, drawn).max(axis=1))
        wins += rng.choice(np.flatnonzero(largest == largest.max())) == 0
    assert stats.binomtest(wins, count, 1 / 20).pvalue > 0.0005


def test_limits_beyond_the_data_keep_to_whole_weeks(rng):
    times = 7.0 * np.arange(1, 41)
    drawn = np.array([draw_limits(times, times % 21 == 0, None, rng) for _ in range(50)])
    assert (drawn > times.max()).any()
    assert not np.any(drawn % 7)


def test_no_limit_lies_past_the_end_of_a_study(rng):
    times = np.minimum(rng.exponential(size=80), 1.0)
    assert draw_limits(times, times == 1, None, rng).tolist() == [1.0] * 80


def test_rows_that_have_not_entered_are_not_at_risk_of_being_censored(rng):
    entries = rng.uniform(0, 4, N)
    events, limits = entries + rng.exponential(1, (2, N))
    times = np.minimum(events, limits)
    with pm.Model() as model:
        entered = pm.Truncated.dist(pm.Exponential.dist(pm.HalfNormal("rate")), lower=entries)
        pm.Censored("t", entered, None, np.where(events < limits, np.inf, times), observed=times)
    (stand_in,) = with_drawn_limits(model, None, rng).values()
    waits = (stand_in.owner.inputs[2].eval() - times)[events < limits]
    # The true waits are exponential, and the median's standard error is about 0.04.
    assert np.median(waits) == pytest.approx(np.log(2), abs=0.15)
