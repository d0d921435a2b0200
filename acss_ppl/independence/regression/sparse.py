"""Sparse linear regressions by name. Each gets standardised z and x, and returns coefficients."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize, special

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import NoStableFit, quietly
from acss_ppl.conditioning.estimators.penalties import SCAD

Path = Callable[[Array, Array, Array], Iterator[Array]]
_N_FOLDS = 5


def folds(count: int) -> list[tuple[Array, Array]]:
    fold = np.random.default_rng(0).permutation(count) % min(_N_FOLDS, count)
    return [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(fold.max() + 1)]


def _extra(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This estimator needs {module.split('.')[0]}. "
            "Install acss_ppl with its `sparse` extra."
        ) from error


def _quietly(fit: Callable[[], Any]) -> Any:
    """A path's smallest penalties seldom converge, and are seldom chosen."""
    from sklearn.exceptions import ConvergenceWarning

    with quietly(ConvergenceWarning):
        return fit()


def least_squares(z: Array, x: Array, groups: Array) -> Array:
    return np.linalg.lstsq(z, x)[0]


def lasso(z: Array, x: Array, groups: Array) -> Array:
    from sklearn.linear_model import LassoCV

    search = LassoCV(alphas=30, eps=0.01, cv=folds(x.size), fit_intercept=False, tol=1e-3, n_jobs=1)
    return _quietly(lambda: search.fit(z, x)).coef_


def stepwise(z: Array, x: Array, groups: Array) -> Array:
    """Least squares on the columns that the extended BIC picks (Chen and Chen, 2008).

    The candidates come from the lasso's path, pruned backwards. Without the lasso's shrinkage
    the fitted mean is close enough for the test to hold its level.
    """
    from sklearn.linear_model import lars_path

    n, d = z.shape
    largest = min(d, (n - 1) // 2, 100)
    path = _quietly(lambda: lars_path(z, x, method="lasso", max_iter=2 * largest))[2] != 0
    sizes = path.sum(axis=0)
    best, best_score = np.zeros(0, int), n * np.log(x @ x)
    for limit in {max(1, largest // 4), max(1, largest // 2), largest}:
        chosen = np.flatnonzero(path[:, np.flatnonzero(sizes <= limit)[-1]])
        while chosen.size:
            inverse = np.linalg.pinv(z[:, chosen].T @ z[:, chosen], hermitian=True)
            coefficients = inverse @ (x @ z[:, chosen])
            squares, k = np.sum((x - z[:, chosen] @ coefficients) ** 2), chosen.size
            n_subsets = special.gammaln(d + 1) - special.gammaln(k + 1) - special.gammaln(d - k + 1)
            # With the errors' size unknown, each further column also lowers the bar for the next.
            score = n * np.log(max(squares, 1e-300)) + (k * np.log(n) + 2 * n_subsets) * n / max(
                n - 2 * k, 1
            )
            if score < best_score:
                best, best_score = chosen, score
            chosen = np.delete(chosen, np.argmin(coefficients**2 / np.diag(inverse)))
    out = np.zeros(d)
    out[best] = np.linalg.lstsq(z[:, best], x)[0]
    return out


def square_root_lasso(z: Array, x: Array) -> Array:
    """Its unit residual v maximises xᵀv subject to ‖zᵀv‖∞ ≤ √(2 log d) and ‖v‖ ≤ 1."""
    from sklearn.linear_model import Lasso

    model, norm = (
        Lasso(fit_intercept=False, warm_start=True, tol=1e-8, max_iter=10_000),
        np.linalg.norm(x),
    )
    for _ in range(200):
        model.set_params(alpha=universal_level(z.shape[1]) * norm / x.size)
        before, norm = norm, np.linalg.norm(x - z @ _quietly(lambda: model.fit(z, x)).coef_)
        if norm > before * (1 - 1e-7) or norm < 1e-6 * np.linalg.norm(x):
            break
    return model.coef_


def universal_level(n_columns: int) -> float:
    return float(np.sqrt(2 * np.log(max(n_columns, 2))))


def dantzig(z: Array, x: Array, groups: Array) -> Array:
    """The smallest ‖β‖₁ whose residuals correlate with no column more than noise would (Candès and Tao)."""
    n, d = z.shape
    bound = universal_level(d) * np.sqrt(n) * (x - z @ stepwise(z, x, groups)).std()
    gram = z.T @ np.hstack([z, -z])
    program = optimize.linprog(
        np.ones(2 * d), np.vstack([gram, -gram]), np.concatenate([bound + x @ z, bound - x @ z])
    )
    if not program.success:
        raise NoStableFit(
            f"The Dantzig selector's linear program was not solved ({program.message}), so the "
            "p-value is 1. Use another estimator."
        )
    return program.x[:d] - program.x[d:]


def best_subset(z: Array, x: Array, groups: Array) -> Array:
    sizes = range(min(z.shape[1], x.size // 3, 50) + 1)
    if not np.ptp(z, axis=0).all():
        # abess refuses a constant column. With no intercept, a row of zeros changes no fit.
        z, x = np.vstack([z, np.zeros(z.shape[1])]), np.append(x, 0)
    return (
        _extra("abess")
        .LinearRegression(support_size=list(sizes), ic_type="ebic", fit_intercept=False, thread=1)
        .fit(z, x)
        .coef_
    )


def _cross_validated(path: Path, z: Array, x: Array) -> Array:
    alphas = np.abs(x @ z).max() / x.size * np.geomspace(1, 0.03, 15)
    errors = sum(
        np.array([np.sum((x[test] - z[test] @ w) ** 2) for w in path(z[train], x[train], alphas)])
        for train, test in folds(x.size)
    )
    return list(path(z, x, alphas[: np.argmin(errors) + 1]))[-1]


def _follow(
    solver: Any, datafit: Any, penalties: Callable[[float, Array], Any], steps: int = 1
) -> Path:
    """A warm-started path in skglm.

    `penalties` may depend on the last solution, and is renewed `steps` times.
    """

    def path(z: Array, x: Array, alphas: Array) -> Iterator[Array]:
        columns, w = np.asfortranarray(z), np.zeros(z.shape[1])
        for alpha in alphas:
            for _ in range(steps):
                w = _quietly(
                    partial(
                        solver.solve,
                        columns,
                        x,
                        datafit,
                        penalties(alpha, w),
                        w.copy(),
                        columns @ w,
                    )
                )[0]
            yield w

    return path


def _by_coordinate(name: str, gamma: float, z: Array, x: Array, groups: Array) -> Array:
    penalty = getattr(_extra("skglm.penalties"), name)
    solver = _extra("skglm.solvers").AndersonCD(fit_intercept=False, tol=1e-4)
    return _cross_validated(
        _follow(
            solver, _extra("skglm.datafits").Quadratic(), lambda alpha, w: penalty(alpha, gamma)
        ),
        z,
        x,
    )


def _by_group(kind: str, z: Array, x: Array, groups: Array) -> Array:
    penalties, sizes = _extra("skglm.penalties"), np.bincount(groups)
    index = (
        np.concatenate([[0], sizes.cumsum()]).astype(np.int32),
        np.argsort(groups, kind="stable").astype(np.int32),
    )

    def penalty(alpha: float, w: Array) -> Any:
        weights = np.sqrt(sizes)
        if kind == "sparse":
            return penalties.WeightedL1GroupL2(
                alpha, weights / 2, np.full(groups.size, 0.5), *index
            )
        if kind == "scad":  # Zou and Li's local linear approximation: a reweighted group lasso.
            weights = weights * np.maximum(
                SCAD(alpha).derivative(np.sqrt(np.bincount(groups, w**2) / sizes)) / alpha, 1e-6
            )
        return penalties.WeightedGroupL2(alpha, weights, *index)

    solver = _extra("skglm.solvers").GroupBCD(
        fit_intercept=False, tol=1e-4, max_iter=30, ws_strategy="fixpoint"
    )
    return _cross_validated(
        _follow(
            solver,
            _extra("skglm.datafits").QuadraticGroup(*index),
            penalty,
            2 if kind == "scad" else 1,
        ),
        z,
        x,
    )


REGRESSIONS: dict[str, Callable[[Array, Array, Array], Array]] = {
    "stepwise": stepwise,
    "least_squares": least_squares,
    "lasso": lasso,
    "scad": partial(_by_coordinate, "SCAD", 3.7),
    "mcp": partial(_by_coordinate, "MCPenalty", 3.0),
    "group_lasso": partial(_by_group, "lasso"),
    "group_scad": partial(_by_group, "scad"),
    "sparse_group_lasso": partial(_by_group, "sparse"),
    "best_subset": best_subset,
    "dantzig": dantzig,
}
