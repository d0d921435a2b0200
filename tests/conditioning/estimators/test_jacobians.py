"""det(Uᵀ(H + C)U) against a numerical Jacobian of the solver's map from the noise to (θ̂, ĝ).

θ̂ − ĝ is a chart for the pairs (θ̂, ĝ) that does not involve x. So between two data sets with the
same fit, the Jacobian of b ↦ θ̂ − ĝ changes by the inverse of the density's determinant factor.
"""

from functools import cache

import numpy as np
import pytest

from acss_ppl.conditioning.density.fitted import FittedDensity
from validation.oracle_cases import ESTIMATORS
from validation.sabotage import SABOTAGES

TOLERANCE = 1e-5
HAS_CURVATURE = ["SCAD", "group MCP", "smooth constraint", "p = 0.5", "p = 3"]
HAS_A_FACE = [name for name in ESTIMATORS if name not in ("MLE", "MAP", "trimmed")]


def _log_jacobian(density, x):
    problem, fit = density.fit.problem, density.fit
    noise = fit.gradient - density.factors.score(x=x)[0]
    kept = density.factors.kept[None]

    def chart(tilt):
        theta = problem.solve(problem.objective(x, tilt)).point.theta
        return theta - problem.loss.value_and_score(theta[None], x[None], kept)[1][0] - tilt

    return np.linalg.slogdet(
        [(chart(noise + step) - chart(noise - step)) / 2e-5 for step in 1e-5 * np.eye(noise.size)]
    )[1]


@cache
def _two_data_sets(name):
    """The first fit whose face and curvature are in play, another data set with that fit, and the
    Jacobians' gap.
    """
    case, rng = ESTIMATORS[name], np.random.default_rng(0)
    while True:
        x, fit = case.fit(rng)
        point = fit.solution.point
        is_on_a_face, is_curved = (
            0 < point.basis.shape[1] < fit.theta.size,
            (point.curvature @ point.basis).any(),
        )
        if (
            fit.failure
            or (name in HAS_A_FACE and not is_on_a_face)
            or (name in HAS_CURVATURE and not is_curved)
        ):
            continue
        density = FittedDensity(fit, x, rng)
        others = x + 0.3 * (density.starts(5) - x)
        others = others[np.isfinite(density.logp(others)) & density.solver_returns(others)]
        if len(others):
            return (
                density,
                np.stack([x, others[0]]),
                _log_jacobian(density, x) - _log_jacobian(density, others[0]),
            )


def _error(name, damage):
    density, pair, expected = _two_data_sets(name)
    damaged = FittedDensity(
        SABOTAGES[damage].of_fit(density.fit), density.observed, np.random.default_rng(0)
    )
    with np.errstate(invalid="ignore"):
        return abs(np.diff(damaged.deferred_logp(pair))[0] - expected)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_the_determinant_is_the_jacobian_and_is_not_with_a_wrong_u_or_without_c(name):
    assert _error(name, "nothing") < TOLERANCE
    damages = (
        ["no determinant"] + ["wrong U"] * (name in HAS_A_FACE) + ["no C"] * (name in HAS_CURVATURE)
    )
    for damage in damages:
        assert not _error(name, damage) < TOLERANCE, damage
