"""Sparse linear regressions by name, for Gaussian aCSS and for the statistics of `crt`.

Each takes standardised columns z, of shape (n, d), a standardised x, of shape (n,), and each column's
group, and returns coefficients β, of shape (d,), with no intercept. The penalised ones minimise
‖x − zβ‖² / 2n + penalty(β), with the penalty's level chosen by five-fold cross-validation.
"""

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
"""It maps z, x and falling levels of a penalty to the coefficients at each level."""
_N_FOLDS = 5
_MAX_STEPWISE_COLUMNS = 100


def folds(count: int) -> list[tuple[Array, Array]]:
    """Return the training rows and the test rows of each fold. The split is the same on every call."""
    fold = np.random.default_rng(0).permutation(count) % min(_N_FOLDS, count)
    return [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(fold.max() + 1)]


def _extra(module: str) -> Any:
    """Import a module of the optional extra `sparse`, or raise an error that says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"This estimator needs {module.split('.')[0]}. "
            "Install acss_ppl with its `sparse` extra."
        ) from error


def _quietly(fit: Callable[[], Any]) -> Any:
    """Run a fit with no ConvergenceWarning: the smallest penalties seldom converge, and are seldom chosen."""
    from sklearn.exceptions import ConvergenceWarning

    with quietly(ConvergenceWarning):
        return fit()


def least_squares(z: Array, x: Array, groups: Array) -> Array:
    """Return the least-squares coefficients; those of least norm, if they are not unique."""
    return np.linalg.lstsq(z, x)[0]


def lasso(z: Array, x: Array, groups: Array) -> Array:
    """Return the cross-validated lasso's coefficients."""
    from sklearn.linear_model import LassoCV

    search = LassoCV(alphas=30, eps=0.01, cv=folds(x.size), fit_intercept=False, tol=1e-3, n_jobs=1)
    return _quietly(lambda: search.fit(z, x)).coef_


def stepwise(z: Array, x: Array, groups: Array) -> Array:
    """Return least squares on the columns that the extended BIC picks (Chen and Chen, 2008).

    The candidates come from the lasso's path, pruned backwards. Without the lasso's shrinkage
    the fitted mean is close enough for the test to hold its level.
    """
    from sklearn.linear_model import lars_path

    n, d = z.shape
    largest = min(d, (n - 1) // 2, _MAX_STEPWISE_COLUMNS)
    _, _, path = _quietly(lambda: lars_path(z, x, method="lasso", max_iter=2 * largest))
    is_active = path != 0
    sizes = is_active.sum(axis=0)
    best = np.zeros(0, int)
    lowest = n * np.log(x @ x)
    for limit in {max(1, largest // 4), max(1, largest // 2), largest}:
        last_step = np.flatnonzero(sizes <= limit)[-1]
        for chosen, squares in _pruned_backwards(z, x, np.flatnonzero(is_active[:, last_step])):
            criterion = _extended_bic(squares, chosen.size, n, d)
            if criterion < lowest:
                best = chosen
                lowest = criterion
    coefficients = np.zeros(d)
    coefficients[best] = np.linalg.lstsq(z[:, best], x)[0]
    return coefficients


def _pruned_backwards(z: Array, x: Array, chosen: Array) -> Iterator[tuple[Array, float]]:
    """Yield ever smaller sets of columns, with their residual sums of squares. The least t goes first."""
    while chosen.size:
        inverse = np.linalg.pinv(z[:, chosen].T @ z[:, chosen], hermitian=True)
        coefficients = inverse @ (x @ z[:, chosen])
        yield chosen, np.sum((x - z[:, chosen] @ coefficients) ** 2)
        chosen = np.delete(chosen, np.argmin(coefficients**2 / np.diag(inverse)))


def _extended_bic(squares: float, k: int, n: int, d: int) -> float:
    """Return n log RSS + (k log n + 2 log C(d, k)) · n / (n − 2k), for k of d columns.

    The last factor is ours. With the errors' size unknown, each further column would otherwise lower the
    bar for the next.
    """
    log_subsets = special.gammaln(d + 1) - special.gammaln(k + 1) - special.gammaln(d - k + 1)
    penalty = (k * np.log(n) + 2 * log_subsets) * n / max(n - 2 * k, 1)
    return n * np.log(max(squares, 1e-300)) + penalty


def square_root_lasso(z: Array, x: Array) -> Array:
    """Return the square-root lasso's coefficients, by lassos whose level follows the residual's norm.

    Its unit residual v maximises xᵀv subject to ‖zᵀv‖∞ ≤ √(2 log d) and ‖v‖ ≤ 1, which is the paper's
    convex program for a test statistic.
    """
    from sklearn.linear_model import Lasso

    model = Lasso(fit_intercept=False, warm_start=True, tol=1e-8, max_iter=10_000)
    norm = np.linalg.norm(x)
    for _ in range(200):
        model.set_params(alpha=universal_threshold(z.shape[1]) * norm / x.size)
        _quietly(lambda: model.fit(z, x))
        previous = norm
        norm = np.linalg.norm(x - z @ model.coef_)
        has_settled = norm > previous * (1 - 1e-7)
        if has_settled or norm < 1e-6 * np.linalg.norm(x):
            break
    return model.coef_


def universal_threshold(n_columns: int) -> float:
    """Return √(2 log d), which the largest of d standard normals seldom passes."""
    return float(np.sqrt(2 * np.log(max(n_columns, 2))))


def dantzig(z: Array, x: Array, groups: Array) -> Array:
    """Return the Dantzig selector (Candès and Tao, 2007), by a linear program.

    It has the smallest ‖β‖₁ whose residuals correlate with no column more than noise would.
    """
    n, d = z.shape
    bound = universal_threshold(d) * np.sqrt(n) * (x - z @ stepwise(z, x, groups)).std()
    gram = z.T @ np.hstack([z, -z])  # The unknowns are β's positive and negative parts.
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
    """Return the coefficients of abess's best subset, whose size the extended BIC picks."""
    sizes = range(min(z.shape[1], x.size // 3, 50) + 1)
    if not np.ptp(z, axis=0).all():
        # abess refuses a constant column. With no intercept, a row of zeros changes no fit.
        z = np.vstack([z, np.zeros(z.shape[1])])
        x = np.append(x, 0)
    model = _extra("abess").LinearRegression(
        support_size=list(sizes), ic_type="ebic", fit_intercept=False, thread=1
    )
    return model.fit(z, x).coef_


def _cross_validated(path: Path, z: Array, x: Array) -> Array:
    """Return the coefficients at the level, among 15 on the path, with the least held-out error."""
    alphas = np.abs(x @ z).max() / x.size * np.geomspace(1, 0.03, 15)
    errors = sum(
        np.array([np.sum((x[test] - z[test] @ w) ** 2) for w in path(z[train], x[train], alphas)])
        for train, test in folds(x.size)
    )
    return list(path(z, x, alphas[: np.argmin(errors) + 1]))[-1]


def _follow(
    solver: Any, datafit: Any, penalties: Callable[[float, Array], Any], steps: int = 1
) -> Path:
    """Return a path of skglm's solutions, each started from the one before.

    `penalties` maps a level and the last solution to a penalty. It is renewed `steps` times at each level.
    """

    def path(z: Array, x: Array, alphas: Array) -> Iterator[Array]:
        columns = np.asfortranarray(z)
        w = np.zeros(z.shape[1])
        for alpha in alphas:
            for _ in range(steps):
                penalty = penalties(alpha, w)
                solve = partial(solver.solve, columns, x, datafit, penalty, w.copy(), columns @ w)
                w = _quietly(solve)[0]
            yield w

    return path


def _by_coordinate(name: str, gamma: float, z: Array, x: Array, groups: Array) -> Array:
    """Fit skglm's concave penalty of this name, with the concavity γ, by coordinate descent."""
    penalty = getattr(_extra("skglm.penalties"), name)
    solver = _extra("skglm.solvers").AndersonCD(fit_intercept=False, tol=1e-4)
    datafit = _extra("skglm.datafits").Quadratic()
    return _cross_validated(_follow(solver, datafit, lambda alpha, w: penalty(alpha, gamma)), z, x)


def _by_group(kind: str, z: Array, x: Array, groups: Array) -> Array:
    """Fit the group "lasso", the group "scad" or the "sparse" group lasso, by block coordinate descent."""
    penalties = _extra("skglm.penalties")
    sizes = np.bincount(groups)
    # skglm's layout: group g has the columns `members[starts[g] : starts[g + 1]]`.
    starts = np.concatenate([[0], sizes.cumsum()]).astype(np.int32)
    members = np.argsort(groups, kind="stable").astype(np.int32)

    def penalty(alpha: float, w: Array) -> Any:
        weights = np.sqrt(sizes)
        if kind == "sparse":
            on_columns = np.full(groups.size, 0.5)
            return penalties.WeightedL1GroupL2(alpha, weights / 2, on_columns, starts, members)
        if kind == "scad":  # Zou and Li's local linear approximation: a reweighted group lasso.
            root_mean_squares = np.sqrt(np.bincount(groups, w**2) / sizes)
            weights = weights * np.maximum(SCAD(alpha).derivative(root_mean_squares) / alpha, 1e-6)
        return penalties.WeightedGroupL2(alpha, weights, starts, members)

    solver = _extra("skglm.solvers").GroupBCD(
        fit_intercept=False, tol=1e-4, max_iter=30, ws_strategy="fixpoint"
    )
    datafit = _extra("skglm.datafits").QuadraticGroup(starts, members)
    path = _follow(solver, datafit, penalty, steps=2 if kind == "scad" else 1)
    return _cross_validated(path, z, x)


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
