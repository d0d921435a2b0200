import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from acss_ppl.checks.ranks import (
    ALTERNATIVES,
    joint_pvalue,
    joint_values,
    pvalues_of_all,
    rank,
    weights_of,
)

ROWS = st.lists(st.tuples(st.integers(-5, 5), st.floats(-20, 20)), min_size=2, max_size=30).map(
    np.array
)
SIDES = st.sampled_from(ALTERNATIVES)


def pvalue(values, weights, side):
    return rank(values, side, weights).pvalue


def _weights(rows):
    return weights_of(rows[1:, 1] - rows[0, 1])


@given(ROWS, SIDES)
def test_a_pvalue_lies_between_the_datas_weight_and_one(rows, side):
    weights = _weights(rows)
    assert weights[0] * (1 - 1e-9) <= pvalue(rows[:, 0], weights, side) <= 1


@given(ROWS)
def test_it_is_the_weight_of_those_at_least_as_extreme(rows):
    values, weights = rows[:, 0], _weights(rows)
    assert pvalue(values, weights, "greater") == pytest.approx(weights[values >= values[0]].sum())
    assert pvalue(values, weights, "less") == pytest.approx(weights[values <= values[0]].sum())


@given(ROWS, SIDES, st.randoms())
def test_the_order_of_the_copies_does_not_matter(rows, side, random):
    shuffled = rows[[0, *random.sample(range(1, len(rows)), len(rows) - 1)]]
    assert pvalue(shuffled[:, 0], _weights(shuffled), side) == pytest.approx(
        pvalue(rows[:, 0], _weights(rows), side)
    )


@given(ROWS, SIDES, st.floats(0.01, 0.99))
def test_the_weight_of_the_rows_that_would_reject_is_at_most_the_level(rows, side, level):
    weights = _weights(rows)
    assert weights[pvalues_of_all(rows[:, 0], weights, side) <= level].sum() <= level + 1e-9


@given(st.floats(1e-9, 1e9), SIDES)
def test_differences_of_rounding_are_ties(value, side):
    assert pvalue(value * np.array([1, 1 - 3e-16, 1 + 3e-16]), weights_of(np.zeros(2)), side) == 1


def test_rounding_about_zero_is_a_tie_for_every_data_set(rng):
    ranking = rank(1e-15 * rng.normal(size=20), "greater", plain=rng.normal(size=40))
    assert ranking.pvalues.tolist() == [1.0] * 20


def test_a_value_that_is_not_finite_has_no_rank():
    with pytest.raises(ValueError, match="not finite"):
        rank(np.array([0.0, np.nan, 1.0]), "greater")


def test_equal_weights_give_exact_fractions():
    assert (
        pvalues_of_all(np.arange(500.0), weights_of(np.zeros(499)), "less").tolist()
        == (np.arange(1, 501) / 500).tolist()
    )


def _tables(values):
    return st.lists(st.tuples(*[values] * 3), min_size=2, max_size=25).map(np.array)


# Whole numbers get a continuity correction, and real ones a tail with no floor to its length.
WHOLE, REAL = _tables(st.integers(-9, 9)), _tables(st.floats(-1e3, 1e3, allow_subnormal=False))
SMOOTH = st.builds(
    lambda seed, count: np.random.default_rng(seed).standard_t(2, (count, 3)),
    st.integers(0, 1000),
    st.integers(10, 25),
)


def _joint(table):
    return joint_pvalue([rank(*pair) for pair in zip(table.T * 1.0, ALTERNATIVES, strict=True)])


def _joint_pvalues(table):
    return np.array([_joint(np.roll(table, -k, axis=0)) for k in range(len(table))])


@given(WHOLE | REAL)
def test_the_joint_pvalue_treats_all_rows_alike(table):
    """At every level, at most that share of the rows would reject."""
    assert np.all(np.sort(_joint_pvalues(table)) >= np.arange(1, len(table) + 1) / len(table))


@given(SMOOTH)
@settings(max_examples=20)
def test_on_real_values_with_long_tails_the_joint_ranks_are_valid_and_reach_the_first(table):
    ranks = np.sort(_joint_pvalues(table)) * len(table)
    assert np.all(ranks > np.arange(1, len(table) + 1) - 1e-9)
    assert ranks[0] == pytest.approx(1)


@pytest.mark.parametrize("side", ALTERNATIVES)
@pytest.mark.parametrize("unit", [1.0, 0.1, 1e-20])
def test_round_off_moves_no_joint_pvalue(side, unit, rng):
    exact = unit * rng.poisson(2, (3, 100))
    blurred = exact * (1 + 2e-16 * rng.integers(-2, 3, exact.shape))
    joints = [joint_values([rank(row, side) for row in rows]) for rows in (exact, blurred)]
    np.testing.assert_allclose(*joints, rtol=1e-9)
    alone = [rank(joint_values([rank(row[0], side)]), "greater") for row in (exact, blurred)]
    np.testing.assert_array_equal(alone[0].pvalues, alone[1].pvalues)


def test_a_shift_of_a_count_moves_no_joint_pvalue(rng):
    counts = rng.poisson(0.3, 100).astype(float)
    np.testing.assert_allclose(*(joint_values([rank(counts + k, "greater")]) for k in (0, 0.37)))


@pytest.mark.parametrize(("side", "sides"), [("greater", 1), ("two-sided", 2)])
def test_equal_weights_give_the_binomial_error(side, sides):
    ranking = rank(np.roll(np.arange(100.0), 10), side)
    assert ranking.monte_carlo_error == pytest.approx(sides * np.sqrt(0.1 * 0.9 / 100))


@pytest.mark.parametrize("side", ["greater", "two-sided"])
def test_the_error_of_a_weighted_pvalue_covers_a_tail_that_drew_no_heavy_copy(side, rng):
    """One copy in ten is heavy, and a run in three has none of those beyond the data."""
    truth, misses, errors = 0.012 * (1 + (side == "two-sided")), [], []
    for _ in range(500):
        values = np.append(1 - 0.012, rng.random(999))
        ranking = rank(values, side, weights_of(10.0 * (rng.random(999) < 0.1)))
        misses.append(ranking.pvalue - truth)
        errors.append(ranking.monte_carlo_error)
    assert np.mean(np.abs(misses) > 3 * np.array(errors)) < 0.02
    assert np.mean(errors) < 2 * np.std(misses)


def test_the_error_of_a_weighted_pvalue_grows_where_the_tail_holds_the_heavy_copies(rng):
    rankings = []
    for _ in range(500):
        values = np.append(0.99, rng.random(999))
        rankings.append(rank(values, "greater", weights_of(np.where(values[1:] > 0.99, 0, -2.5))))
    spread = np.std([ranking.pvalue for ranking in rankings])
    assert np.mean([ranking.monte_carlo_error for ranking in rankings]) == pytest.approx(
        spread, rel=0.25
    )
