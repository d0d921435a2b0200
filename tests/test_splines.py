import numpy as np

from acss_ppl.base.splines import cubic_basis, quantile_knots


def test_the_basis_spans_the_truncated_cubics_and_sums_to_one(rng):
    values = rng.gamma(2, size=200)
    knots = quantile_knots(values, 6)
    basis = cubic_basis(values, knots)
    powers = np.column_stack([np.vander(values, 4), (values[:, None] - knots[1:-1]).clip(0) ** 3])
    assert basis.shape == powers.shape
    np.testing.assert_allclose(basis @ np.linalg.lstsq(basis, powers)[0], powers, atol=1e-9)
    np.testing.assert_allclose(basis.sum(axis=1), 1)


def test_tied_quantiles_count_once_and_the_splines_are_flat_beyond_the_ends():
    knots = quantile_knots(np.array([0, 0, 0, 0, 0, 1, 2, 3, 4.0]), 5)
    np.testing.assert_array_equal(knots, [0, 2, 4])
    np.testing.assert_array_equal(cubic_basis(np.array([-1, 9.0]), knots), np.eye(5)[[0, -1]])
