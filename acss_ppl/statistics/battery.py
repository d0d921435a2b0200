"""The built-in statistics. Each maps a stack of data sets to one number for each."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse, special, stats

from acss_ppl.arrays import Array
from acss_ppl.statistics.context import Evidence

_MOST_COVARIATES = 50


@dataclass(frozen=True)
class BuiltIn:
    compute: Callable[[Evidence], Array]
    alternative: str
    if_high: str
    if_low: str = ""
    is_specific: bool = True
    """A specific statistic names a cause. The others also react to what the specific ones find."""
    own_part: Callable[[Evidence], Array] | None = None
    """The statistic less what another one's cause would explain. It only orders the flags."""

    def on(self, span: slice) -> BuiltIn:
        own_part = self.own_part
        return replace(self, own_part=own_part and (lambda whole: own_part(whole.part(span))))


def _anderson_darling(evidence: Evidence) -> Array:
    z = np.sort(evidence.scores, axis=1)
    n = z.shape[1]
    return -n - (special.log_ndtr(z) + special.log_ndtr(-z[:, ::-1])) @ (2 * np.arange(n) + 1) / n


def _predictors(evidence: Evidence) -> Array:
    columns = [evidence.fitted, *evidence.covariates.T[:_MOST_COVARIATES]]
    if evidence.order is not None:
        columns.append(np.argsort(evidence.order))
    varying = [column for column in columns if np.ptp(column) > 1e-9 * np.abs(column).max()]
    return np.array(varying).reshape(-1, evidence.fitted.size).T


def _shapes(predictors: Array) -> Array:
    """A line and a parabola in each predictor's ranks, which no far-out row can dominate."""
    ranks = 2 * stats.rankdata(predictors, axis=0) / (len(predictors) + 1) - 1
    return np.hstack([ranks, ranks**2])


def _largest_projection(values: Array, columns: Array, known: Array | None = None) -> Array:
    """On the columns, after removing a constant and what the model has already fitted."""
    basis = np.ones((len(columns), 1))
    if known is not None and known.shape[1] < len(known) / 2:
        basis = np.hstack([basis, known / np.maximum(np.abs(known).max(axis=0), 1e-300)])
    basis = linalg.orth(basis)
    left = columns - basis @ (basis.T @ columns)
    norms = np.linalg.norm(left, axis=0)
    is_new = norms > 1e-6 * np.linalg.norm(columns, axis=0)
    return np.abs(values @ (left[:, is_new] / norms[is_new])).max(axis=1, initial=0.0)


def _trend(evidence: Evidence) -> Array:
    predictors = _predictors(evidence)
    centred = predictors - predictors.mean(axis=0)
    columns = np.hstack([centred, centred**2, _shapes(predictors)[:, predictors.shape[1] :]])
    return _largest_projection(evidence.standardised, columns, evidence.model_covariates)


def _indicators(evidence: Evidence, statistic: str) -> sparse.csr_array:
    if evidence.groups is None:
        raise ValueError(f"The statistic {statistic!r} needs groups=, one label for each row.")
    codes = np.unique(evidence.groups, return_inverse=True)[1]
    return sparse.csr_array((np.ones(codes.size), (np.arange(codes.size), codes)))


def _between_groups(values: Array, indicators: sparse.csr_array) -> Array:
    return ((values @ indicators) ** 2 / indicators.sum(axis=0)).mean(axis=1)


def _sizes(evidence: Evidence) -> Array:
    sizes = np.abs(evidence.standardised)
    return (sizes - sizes.mean(axis=1, keepdims=True)) / np.maximum(
        sizes.std(axis=1, keepdims=True), 1e-300
    )


def _varying_slopes(evidence: Evidence) -> Array:
    indicators, found = _indicators(evidence, "varying_slopes"), np.zeros(len(evidence.x))
    for column in evidence.covariates.T[:_MOST_COVARIATES]:
        centred = column - indicators @ (column @ indicators / indicators.sum(axis=0))
        norms = centred**2 @ indicators
        varies = norms > 1e-12 * np.sum(column**2)
        if varies.any():
            slopes = ((evidence.standardised * centred) @ indicators)[:, varies]
            found = np.maximum(found, (slopes**2 / norms[varies]).mean(axis=1))
    return found


def _autocorrelation(evidence: Evidence) -> Array:
    z = (
        evidence.standardised
        if evidence.order is None
        else evidence.standardised[:, evidence.order]
    )
    return (z[:, 1:] * z[:, :-1]).mean(axis=1)


BUILT_IN: dict[str, BuiltIn] = {
    "dispersion": BuiltIn(
        lambda e: np.mean(e.pearson**2, axis=1),
        "two-sided",
        "The data vary more than the model allows. For counts, try a negative binomial.",
        "The data vary less than the model implies.",
        own_part=lambda e: np.mean(e.pearson**2 * (e.x != 0), axis=1),
    ),
    "zeros": BuiltIn(
        lambda e: np.sum(e.x == 0, axis=1).astype(float),
        "greater",
        "There are too many zeros. Try a zero-inflated or a hurdle model.",
    ),
    "tails": BuiltIn(
        lambda e: np.log(np.maximum(np.mean(e.standardised**4, axis=1), 1.0)),
        "two-sided",
        "The tails are heavier than the model's. Try a Student t.",
        "The tails are lighter than the model's, or the data have several modes.",
    ),
    "skew": BuiltIn(
        lambda e: np.mean(e.standardised**2 * np.arcsinh(e.standardised), axis=1),
        "two-sided",
        "The residuals lean to the right. Try a log scale or a skewed family.",
        "The residuals lean to the left.",
    ),
    "outliers": BuiltIn(
        lambda e: np.abs(e.scores).max(axis=1),
        "greater",
        "At least one value is too extreme for the model.",
        is_specific=False,
    ),
    "distribution": BuiltIn(
        _anderson_darling,
        "greater",
        "The residuals do not follow the model's distribution.",
        is_specific=False,
    ),
    "trend": BuiltIn(
        _trend, "greater", "The mean misses a pattern along a covariate or the fitted values."
    ),
    "unequal_variance": BuiltIn(
        lambda e: _largest_projection(_sizes(e), _shapes(_predictors(e))),
        "greater",
        "The spread changes along a covariate or the fitted values.",
    ),
    "autocorrelation": BuiltIn(
        _autocorrelation,
        "two-sided",
        "Neighbouring residuals are alike.",
        "Neighbouring residuals alternate.",
    ),
    "group_means": BuiltIn(
        lambda e: _between_groups(e.standardised, _indicators(e, "group_means")),
        "greater",
        "The groups differ in their means more than the model says. Try a group effect.",
    ),
    "group_variances": BuiltIn(
        lambda e: _between_groups(_sizes(e), _indicators(e, "group_variances")),
        "greater",
        "The groups differ in their spread.",
    ),
    "varying_slopes": BuiltIn(
        _varying_slopes,
        "greater",
        "A covariate's effect differs between groups. Try a random slope.",
    ),
}


def suited_to(evidence: Evidence) -> list[str]:
    """The statistics that apply, judged on draws from the fitted model and so never on the data."""
    names = ["dispersion", "tails", "skew", "outliers", "distribution"]
    if np.all(evidence.x % 1 == 0) or np.any(evidence.x == 0):
        names.insert(1, "zeros")
    if _predictors(evidence).size:
        names += ["trend", "unequal_variance"]
    if evidence.order is not None:
        names.append("autocorrelation")
    if evidence.groups is not None:
        names += ["group_means", "group_variances"] + ["varying_slopes"] * bool(
            evidence.covariates.size
        )
    return names
