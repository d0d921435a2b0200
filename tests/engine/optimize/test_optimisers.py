"""Both optimisers reach known minima, treat each function alone, and say when they fail."""

import numpy as np
import pytest
from scipy import optimize

from acss_ppl.engine.optimize import DenseHessian, Status, newton, quasi_newton

TOLERANCE = 1e-12


def by_newton(evaluate, hessians, start, max_steps=200):
    curvature = DenseHessian(hessians, start.shape)
    return newton(evaluate, start, curvature, tolerance=TOLERANCE, max_steps=max_steps)


def by_newton_with_updates(evaluate, hessians, start, max_steps=200):
    curvature = DenseHessian(hessians, start.shape, refresh_every=6, refresh_below=TOLERANCE)
    return newton(evaluate, start, curvature, tolerance=TOLERANCE, max_steps=max_steps)


def by_quasi_newton(evaluate, hessians, start, max_steps=2000):
    return quasi_newton(
        evaluate, start, lambda gradients: gradients / 100, tolerance=TOLERANCE, max_steps=max_steps
    )


@pytest.fixture(params=[by_newton, by_newton_with_updates, by_quasi_newton])
def minimize(request):
    return request.param


def shifted_rosenbrock(shifts):
    """The i-th function has its minimum, of zero, at 1 + shifts[i]."""

    def evaluate(items, points):
        centred = points - shifts[items]
        return optimize.rosen(centred.T), np.array([optimize.rosen_der(p) for p in centred])

    def hessians(items, points):
        return np.array([optimize.rosen_hess(p) for p in points - shifts[items]])

    return evaluate, hessians


def unit_hessians(items, points):
    return np.ones((len(items), 1, 1))


def test_each_function_reaches_its_own_minimum(minimize, rng):
    shifts = rng.normal(size=(5, 2))
    minimum = minimize(*shifted_rosenbrock(shifts), np.zeros((5, 2)))
    assert minimum.converged.all()
    np.testing.assert_allclose(minimum.points, 1 + shifts, atol=1e-3)
    assert np.all(minimum.decrements <= TOLERANCE)


def test_an_unfinished_search_does_not_depend_on_the_rest_of_the_batch(minimize, rng):
    shifts = 2 * rng.normal(size=(6, 2))
    shifts[0] = -1  # This one is done at once, and leaves the batch.
    together = minimize(*shifted_rosenbrock(shifts), np.zeros((6, 2)), max_steps=8)
    assert together.status[0] == Status.CONVERGED
    assert Status.OUT_OF_STEPS in together.status
    for item in range(6):
        alone = minimize(*shifted_rosenbrock(shifts[[item]]), np.zeros((1, 2)), max_steps=8)
        np.testing.assert_allclose(alone.points[0], together.points[item], rtol=1e-7)
        assert alone.status[0] == together.status[item]


def test_each_kind_of_failure_is_reported_and_spares_the_others(minimize):
    def evaluate(items, points):
        t = points[:, 0]
        # A parabola, nothing finite, a line with no minimum, and a line that ends at a cliff.
        values = [t**2 / 2, np.nan * t, t, np.where(t < 1, np.inf, t)]
        slopes = [t, t, np.ones_like(t), np.ones_like(t)]
        return np.choose(items, values), np.choose(items, slopes)[:, None]

    minimum = minimize(evaluate, unit_hessians, np.ones((4, 1)), max_steps=60)
    expected = [Status.CONVERGED, Status.NOT_FINITE, Status.OUT_OF_STEPS, Status.STALLED]
    assert minimum.status.tolist() == expected
    assert minimum.points[[1, 3], 0].tolist() == [1, 1]


def test_an_empty_batch_evaluates_nothing(minimize):
    assert minimize(None, None, np.zeros((0, 3))).points.shape == (0, 3)


def test_newton_leaves_the_inverse_hessian_of_the_minimum(rng):
    shifts = rng.normal(size=(3, 2))
    evaluate, hessians = shifted_rosenbrock(shifts)
    curvature = DenseHessian(hessians, (3, 2), refresh_every=50, refresh_below=TOLERANCE)
    minimum = newton(evaluate, np.zeros((3, 2)), curvature, tolerance=TOLERANCE, max_steps=200)
    exact = np.linalg.inv(hessians(np.arange(3), minimum.points))
    np.testing.assert_allclose(curvature.inverses, exact, rtol=1e-9)


def test_newton_stops_where_the_caller_is_content():
    evaluate, hessians = shifted_rosenbrock(np.zeros((2, 2)))
    minimum = newton(
        evaluate,
        np.zeros((2, 2)),
        DenseHessian(hessians, (2, 2)),
        tolerance=TOLERANCE,
        max_steps=200,
        is_done=lambda items, points: (items == 0) & (points[:, 0] > 0.5),
    )
    assert minimum.converged.all()
    assert 0.5 < minimum.points[0, 0] < 0.9
    assert minimum.points[1, 0] == pytest.approx(1, abs=1e-5)


def test_quasi_newton_limits_a_step_on_a_log_scale():
    def evaluate(items, points):
        return np.sum(points**2, axis=1) / 2, points

    is_log_scale = np.array([True, False])
    start = np.array([[30.0, 60.0]])
    minimum = quasi_newton(
        evaluate, start, np.copy, tolerance=TOLERANCE, max_steps=1, is_log_scale=is_log_scale
    )
    np.testing.assert_allclose(minimum.points, [[28.5, 57.0]])
