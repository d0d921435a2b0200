import numpy as np
import pytest

from acss_ppl.base.differences import (
    CentralDifferences,
    ForwardDifferences,
    central_slopes,
    slopes_and_hessian,
)

DESIGN = np.random.default_rng(0).normal(size=(5, 3))
CENTRES = np.random.default_rng(1).normal(size=(4, 3)) / 2


def rates(thetas):
    """One value for each row. Its gradient is rate · x, and its Hessian is rate · x xᵀ."""
    return np.exp(thetas @ DESIGN.T)


@pytest.mark.parametrize(
    "step",
    [1e-6, np.array([1e-6, 2e-6, 5e-7]), 1e-7 * np.arange(1, 13).reshape(3, 4)],
    ids=["one step", "one a direction", "one a direction and centre"],
)
@pytest.mark.parametrize("scheme", [ForwardDifferences, CentralDifferences])
def test_slopes_of_each_row_at_many_centres_are_the_exact_ones(scheme, step):
    differences = scheme(np.eye(3), step)
    slopes = differences.slopes(rates(differences.points(CENTRES)))
    np.testing.assert_allclose(slopes, rates(CENTRES) * DESIGN.T[:, None], rtol=1e-5)


def test_each_centre_may_have_directions_of_its_own(rng):
    directions = rng.normal(size=(2, 4, 3))
    slopes = central_slopes(rates, CENTRES, directions, 1e-5)
    np.testing.assert_allclose(slopes, rates(CENTRES) * (directions @ DESIGN.T), rtol=1e-6)


def test_second_derivatives_are_the_exact_ones():
    slopes, hessian = slopes_and_hessian(rates, CENTRES[0], np.eye(3), 1e-3)
    exact = np.einsum("n,ni,nj->ijn", rates(CENTRES[0]), DESIGN, DESIGN)
    np.testing.assert_allclose(slopes, rates(CENTRES[0]) * DESIGN.T, rtol=1e-5)
    np.testing.assert_allclose(hessian, exact, rtol=1e-4, atol=1e-6)


def test_a_curvature_without_the_centre_is_refused():
    differences = CentralDifferences(np.eye(3), 1e-3)
    with pytest.raises(ValueError, match="centre"):
        differences.curvatures(rates(differences.points(CENTRES[0])))
