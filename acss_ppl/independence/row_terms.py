"""Makes dependent rows independent given z, by adding a trend, cycles or the rows before to z.

The covariance of two residuals has the variance that the test assumes if either is white noise.
Terms are therefore chosen, one at a time, until neither x's residual nor y's shows another.

With earlier rows in z, the hypothesis is that x and y in the same row are independent given z and
the past. The copies hold x's lags fixed, as the t test of an autoregressive distributed lag model
does. Like that test, this is valid as the rows grow many, for random walks too (Sims, Stock and
Watson, 1990), but is not exact.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import fft, signal, special

from acss_ppl.base.arrays import Array
from acss_ppl.independence.fixed import Fixed
from acss_ppl.independence.model_for_x import has_rows_for_exact, stand_ins
from acss_ppl.independence.neighbours import is_sorted
from acss_ppl.independence.regression.covariates import Covariates
from acss_ppl.independence.regression.splines import curvature_basis
from acss_ppl.independence.residuals import Residuals, least_squares_residuals, predictive_for_x

_SELECTION_LEVEL = 0.05
"""For each kind of term. It is lenient: a needless term costs a few degrees of freedom."""
_MAX_LAG = 12
"""A year of months. Longer cycles are left to the sinusoids."""
_ROWS_A_LAG = 12
_WINDOWS = (4, 16, 64)
"""Of the moving averages, in rows. They follow sites, and levels that drift slowly under noise."""
_FEWEST_CYCLES = 3
"""A slower wave is a trend."""
_OVERSAMPLING = 16
"""Of the periodogram. A sinusoid at its peak is then out of phase by under 1/32 of a cycle."""
_MAX_LAGGED_COLUMNS = 40
_FEWEST_STEPS_OF_A_SERIES = 0.5
"""A sorted column that changes in a smaller share of its rows is a grouping, and no series."""


@dataclass(frozen=True)
class RowTerms:
    """The outcome of the search."""

    fixed: Fixed
    """Without its first `n_dropped` rows, and with the terms among its covariates."""
    n_dropped: int
    """The rows that lack one of the lags."""
    names: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class _Term:
    name: str
    kind: Literal["line", "smooth trend", "cycle", "past", "past of z"]
    variables: dict[str, Array]
    """Each becomes a column of z's table. Its array has shape (n, k): itself, then any splines."""
    n_rivals: int
    """The number of terms of its kind, which share the selection level."""
    lag: int = 0
    """The number of first rows at which it is unknown."""
    window: int = 0
    """Of a moving average of the rows before; 0 for a plain lag."""

    @property
    def columns(self) -> Array:
        """The columns of all the term's variables side by side, of shape (n, k)."""
        return np.hstack(list(self.variables.values()))


def with_row_terms(x: Array, family: str, fixed: Fixed) -> RowTerms | None:
    """Choose the terms for the values `x` of that `family`. Return None if no term can help."""
    # x on a scale that suits a linear regression: itself, log(1 + x), or its indicators.
    forms = np.column_stack(stand_ins(x, family))
    if family == "categorical":
        forms = forms[:, 1:]
    if _is_a_sorted_grouping(forms) or _is_a_sorted_grouping(fixed.responses):
        return None  # Its past would determine it, and leave nothing to test.
    covariates = fixed.covariates
    # Positions in z's design matrix: all, or with too few rows those that clearly predict x or y.
    in_design = np.arange(len(covariates.sources))
    if not has_rows_for_exact(covariates):
        in_design = np.union1d(predictive_for_x(x, family, covariates), fixed.predictive)
    series = np.hstack([forms, fixed.standardised])
    on_z = least_squares_residuals(series, covariates, in_design)
    # `least_squares_residuals` leaves out any series that z determines, and gives a list of at most one.
    if not on_z or on_z[0].values.shape != series.shape:
        return None
    names = [*_numbered("x", forms), *_numbered("y", fixed.responses)]
    # The past of x itself suits a random walk, and that of its residual suits correlated errors.
    candidates = [
        *_trends(x.size),
        *_pasts(dict(zip(names, (series - series.mean(axis=0)).T, strict=True))),
        *_pasts(dict(zip(names, on_z[0].values.T, strict=True))),
    ]
    longest_lag = max(term.lag for term in candidates)
    chosen: list[_Term] = []
    while True:
        # All candidates are compared on the rows that have every lag.
        extended = _with(chosen, covariates, longest_lag)
        added = np.arange(len(covariates.sources), len(extended.sources))
        fit = least_squares_residuals(series[longest_lag:], extended, np.append(in_design, added))
        if not fit or fit[0].values.shape[1] < series.shape[1]:
            return None  # x or y is an exact function of the terms, as the row's number is.
        max_columns = extended.n_spare_columns(is_linear_model=True)
        rivals = [*candidates, *_cycles(fit[0].values, x.size)]
        rivals = [term for term in rivals if term.columns.shape[1] <= max_columns]
        best = _best(rivals, fit[0], longest_lag, is_needed=not chosen)
        if best is None:
            break
        chosen.append(best)
        candidates = [term for term in candidates if _may_follow(term, best)]
        if best.kind == "past":
            candidates += _pasts_of_z(best, covariates, in_design)
    if not chosen:
        return None
    n_dropped = max(term.lag for term in chosen)
    remedied = Fixed(fixed.responses[n_dropped:], _with(chosen, covariates, n_dropped))
    return RowTerms(remedied, n_dropped, tuple(term.name for term in chosen))


def _may_follow(term: _Term, chosen: _Term) -> bool:
    """Whether `term` is still a candidate once another has been chosen.

    A smooth trend is fitted to the later rows too. Beside a slow function of the past it therefore
    reveals the row's own error, and both look significant in any random walk.
    """
    if term.name == chosen.name:
        return False
    if term.kind == "smooth trend":
        return not chosen.lag
    return not (term.window and chosen.kind == "smooth trend")


def _is_a_sorted_grouping(columns: Array) -> bool:
    """Tell whether these columns sort the rows, and change so seldom that they are groups."""
    changes = np.diff(columns, axis=0).any(axis=1)
    return is_sorted(columns) and bool(changes.mean() < _FEWEST_STEPS_OF_A_SERIES)


def _numbered(name: str, columns: Array) -> list[str]:
    count = columns.shape[1]
    return [name] if count == 1 else [f"{name}[{k + 1}]" for k in range(count)]


def _with(terms: list[_Term], covariates: Covariates, n_dropped: int) -> Covariates:
    """Return z with the variables of `terms` added, and without its first `n_dropped` rows."""
    for term in terms:
        for name, columns in term.variables.items():
            covariates = covariates.with_variable(name, columns)
    return covariates.on_rows(slice(n_dropped, None))


def _best(terms: list[_Term], fit: Residuals, first_row: int, is_needed: bool) -> _Term | None:
    """Return the term with the smallest adjusted p-value, if that is significant or one `is_needed`.

    `fit` covers the rows from `first_row` on. It returns None if no term qualifies; even one that is
    needed must have an adjusted p-value below 1.
    """
    # The last of the nested z-scores tests all of a term's columns together.
    log_pvalues = [
        special.log_ndtr(-fit.nested_z_scores(term.columns[first_row:].T[None])[0, -1])
        + np.log(term.n_rivals)
        for term in terms
    ]
    threshold = 0.0 if is_needed else np.log(_SELECTION_LEVEL / fit.values.shape[1])
    if not terms or min(log_pvalues) >= threshold:
        return None
    return terms[int(np.argmin(log_pvalues))]


def _trends(n_rows: int) -> Iterator[_Term]:
    """Yield two candidate terms in the row number: a line, and a spline."""
    row = np.arange(n_rows, dtype=float)
    yield _Term("a linear trend along the rows", "line", {"row number": row[:, None]}, 1)
    spline = np.column_stack([row, curvature_basis(row)])
    yield _Term("a smooth trend along the rows", "smooth trend", {"row number": spline}, 1)


def _pasts(series: dict[str, Array]) -> Iterator[_Term]:
    """Lags and moving averages of the named series, which are x and y."""
    n_rows = len(next(iter(series.values())))
    max_lag = int(np.clip(n_rows // _ROWS_A_LAG, 1, _MAX_LAG))
    # Each is (lag, window, number of rivals). The first lag is tested alone, with no adjustment.
    filters = [(lag, 0, 1 if lag == 1 else max_lag) for lag in range(1, max_lag + 1)]
    filters += [(1, window, len(_WINDOWS)) for window in _WINDOWS if window <= n_rows / 2]
    for lag, window, n_rivals in filters:
        when = _when(lag, window)
        variables = {
            f"{name} {when}": _filtered(values, lag, window) for name, values in series.items()
        }
        yield _Term(f"x and y {when}", "past", variables, n_rivals=n_rivals, lag=lag, window=window)


def _pasts_of_z(past: _Term, covariates: Covariates, in_design: Array) -> Iterator[_Term]:
    """Yield the lag or average that `past` takes, of each column of z at the positions `in_design`.

    These matter where z is a series too.
    """
    positions = in_design[~covariates.is_curvature[in_design]][:_MAX_LAGGED_COLUMNS]
    when = _when(past.lag, past.window)
    for position in positions:
        name = covariates.table.names[covariates.sources[position]]
        variables = {
            f"{name} {when}": _filtered(covariates.unit[:, position], past.lag, past.window)
        }
        yield _Term(
            f"column {name!r} {when}",
            "past of z",
            variables,
            n_rivals=positions.size,
            lag=past.lag,
            window=past.window,
        )


def _when(lag: int, window: int) -> str:
    return f"averaged over about {window} earlier rows" if window else f"at lag {lag}"


def _filtered(values: Array, lag: int, window: int) -> Array:
    """Return the values `lag` rows earlier, or their exponential moving average; shape (n, 1)."""
    earlier = np.append(np.zeros(lag), values[:-lag])
    if window:
        decay = 1 - 1 / window
        earlier = signal.lfilter([1 - decay], [1, -decay], earlier)
    return earlier[:, None]


def _cycles(residuals: Array, n_rows: int) -> Iterator[_Term]:
    """Yield a sine and cosine pair at the periodogram's peak, for each column of `residuals`."""
    length = fft.next_fast_len(_OVERSAMPLING * n_rows, real=True)
    frequencies = fft.rfftfreq(length)
    is_a_cycle = frequencies * n_rows >= _FEWEST_CYCLES
    if not is_a_cycle.any():
        return
    for values in residuals.T:
        frequency = frequencies[np.argmax(np.abs(fft.rfft(values, length)) * is_a_cycle)]
        angles = 2 * np.pi * frequency * np.arange(n_rows)
        name = f"a cycle of {1 / frequency:.3g} rows"
        yield _Term(
            name, "cycle", {name: np.column_stack([np.cos(angles), np.sin(angles)])}, n_rows
        )
