import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from acss_ppl.checks.envelope import global_envelope


@given(st.integers(0, 999), st.integers(2, 80), st.integers(1, 30), st.booleans())
def test_the_curves_that_leave_the_band_weigh_at_most_five_percent(seed, count, length, has_ties):
    rng = np.random.default_rng(seed)
    curves = rng.normal(size=(count, length)).cumsum(axis=1).round(0 if has_ties else 9)
    weights = rng.dirichlet(np.full(count, 5))
    low, high = global_envelope(curves, weights)
    assert weights[((curves < low) | (curves > high)).any(axis=1)].sum() <= 0.05
    # So the data, in whichever row they are, leave it with at most that chance.
    order = rng.permutation(count)
    np.testing.assert_array_equal(global_envelope(curves[order], weights[order]), [low, high])


def test_a_curve_far_out_at_one_point_leaves_the_band_even_among_few_copies(rng):
    curves = rng.normal(size=(40, 30))
    curves[0, 7] = 9
    assert global_envelope(curves, np.ones(40))[1][7] < 5
