"""Estimators of a Gaussian mean from covariates. In Gaussian aCSS they see only the noisy data."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import require_choice
from acss_ppl.base.parallel import users_arithmetic
from acss_ppl.independence.regression.sparse import REGRESSIONS, folds

if TYPE_CHECKING:
    from sklearn.base import BaseEstimator

MeanEstimator: TypeAlias = "str | Callable[[Array, Array], Array] | BaseEstimator"
"""A name in `REGRESSIONS`, a function `(z, x) -> fitted means`, or a scikit-learn regressor."""
_ROUND_OFF = 1e-12


@dataclass(frozen=True)
class MeanFit:
    """A regression's fitted means, with a function that estimates its errors' variance on demand."""

    mean: Array
    """The fitted mean at every row of z, whether that row was used or not."""
    residual_variance: Callable[[], float]
    columns: Array | None = None
    """The columns that the fit uses, of shape (n, k) with any column of ones; None if that is unknown."""


def require_mean_estimator(estimator: MeanEstimator) -> None:
    """Raise unless `estimator` is a known name, an object with `fit`, or a function."""
    if isinstance(estimator, str):
        require_choice("estimator, if it is a name,", estimator, REGRESSIONS)
    elif isinstance(estimator, type) or not (callable(estimator) or hasattr(estimator, "fit")):
        raise TypeError(
            "estimator must be a name, a scikit-learn regressor or a function (z, "
            f"x) -> fitted means; got {estimator!r}."
        )


def fit_mean(
    estimator: MeanEstimator,
    z: Array,
    x: Array,
    *,
    intercept: bool,
    groups: Array,
    rows: Array | None = None,
) -> MeanFit:
    """Fit x, which holds the values at `rows` (all of them by default), on z."""
    used = z if rows is None else z[rows]
    if isinstance(estimator, str):
        return _by_name(estimator, z, used, x, intercept, groups)
    if hasattr(estimator, "fit"):
        return _by_regressor(estimator, z, used, x)
    if rows is not None:
        raise ValueError(
            "A function cannot predict rows that it has not seen. "
            "Use a name or a scikit-learn regressor."
        )
    estimator = users_arithmetic()(estimator)
    mean = _checked(estimator(z.copy(), x.copy()), len(z))
    return MeanFit(mean, lambda: _variance_by_probing(estimator, z, x, mean))


def _by_name(name: str, z: Array, used: Array, x: Array, intercept: bool, groups: Array) -> MeanFit:
    """Run one of `REGRESSIONS` on the standardised rows `used`, and predict all the rows of z."""
    centre = used.mean(axis=0) if intercept else np.zeros(z.shape[1])
    x_centre = x.mean() if intercept else 0.0
    units = np.sqrt(np.mean((used - centre) ** 2, axis=0))
    scale = np.sqrt(np.mean((x - x_centre) ** 2))
    # A rare indicator may be constant on the rows that are used, which then say nothing of it.
    varies = units > _ROUND_OFF * np.abs(centre)
    coefficients = np.zeros(z.shape[1])
    if varies.any() and scale > _ROUND_OFF * abs(x_centre):
        standardized = (used - centre)[:, varies] / units[varies]
        renumbered = np.unique(groups[varies], return_inverse=True)[1]
        # Each takes standardised columns, a standardised x, and groups numbered from 0 with no gaps.
        slopes = REGRESSIONS[name](standardized, (x - x_centre) / scale, renumbered)
        coefficients[varies] = slopes * scale / units[varies]
    active = np.flatnonzero(coefficients)
    squares = np.sum((x - x_centre - (used - centre) @ coefficients) ** 2)
    columns = np.column_stack([np.ones((len(z), int(intercept))), z[:, active]])

    def residual_variance() -> float:
        if len(x) - columns.shape[1] < 2:
            raise ValueError(
                f"The {name} fit leaves no degrees of freedom to estimate x_scale. Give x_scale, "
                "or use a sparser estimator."
            )
        return float(squares / (len(x) - columns.shape[1]))

    return MeanFit(x_centre + (z - centre) @ coefficients, residual_variance, columns)


def _by_regressor(regressor: Any, z: Array, used: Array, x: Array) -> MeanFit:
    """Fit a clone of a scikit-learn regressor to the rows `used`, and predict all the rows of z."""
    from sklearn.base import clone

    def predict(train: Array | slice, at: Array) -> Array:
        fresh = clone(regressor, safe=False)
        # An unseeded forest would make the same random_seed give different p-values.
        settings = fresh.get_params() if hasattr(fresh, "get_params") else {}
        if unseeded := {
            key: 0
            for key, value in settings.items()
            if key.endswith("random_state") and value is None
        }:
            fresh.set_params(**unseeded)
        fresh.fit(used[train], x[train])
        return _checked(fresh.predict(at), len(at))

    def residual_variance() -> float:
        """Estimate it from held-out rows, since a flexible fit's own residuals are too small."""
        errors = [x[test] - predict(train, used[test]) for train, test in folds(len(x))]
        return float(np.mean(np.concatenate(errors) ** 2))

    return MeanFit(predict(slice(None), z), residual_variance)


def _variance_by_probing(
    function: Callable[[Array, Array], Array], z: Array, x: Array, mean: Array
) -> float:
    """Return the residual variance of a black-box fit.

    The fit's degrees of freedom are the trace of its Jacobian in x. That is estimated from the fit's change
    along one vector of random signs (Hutchinson's estimator).
    """
    probe = np.random.default_rng(0).choice([-1.0, 1.0], x.size) * 0.1 * (x - mean).std()
    moved = _checked(function(z.copy(), x + probe), len(z)) - mean
    residual_degrees = x.size * (1 - np.clip(probe @ moved / max(probe @ probe, 1e-300), 0, 1))
    if residual_degrees < 2 or not probe.any():
        raise ValueError(
            "The estimator leaves no degrees of freedom to estimate x_scale. Give x_scale."
        )
    return float(np.sum((x - mean) ** 2) / residual_degrees)


def _checked(values: Sequence[float] | Array, count: int) -> Array:
    """Return what a user's estimator gave as a flat array; raise unless it is `count` finite numbers."""
    mean = np.asarray(values, dtype=float).ravel()
    if mean.size != count or not np.isfinite(mean).all():
        raise ValueError(
            f"The estimator must return {count} finite fitted means, one for each row; "
            f"it returned shape {np.shape(values)}."
        )
    return mean
