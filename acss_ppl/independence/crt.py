"""The aCSS conditional randomization test (CRT) of the paper's section 6.

The null is that x and y are independent given z, each with n rows. Given a model for x given z, copies of
x are drawn with y and z held fixed, and a statistic T(x, y, z) is ranked among them (Candès, Fan, Janson
and Lv, 2018, *Panning for gold*). The model's parameters are unknown, so the copies are conditioned on a
statistic that is sufficient for them, or nearly so. This module reads the arguments, and `running.py`
runs the test.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from acss_ppl.base.aliases import ColumnLike, GroupsLike, TableLike
from acss_ppl.base.arrays import Array, Seed, resolve_seed
from acss_ppl.base.errors import warn
from acss_ppl.base.parallel import single_threaded_blas
from acss_ppl.base.tables import Column, Table, read_column, read_table, require_aligned
from acss_ppl.independence.fixed import Fixed
from acss_ppl.independence.generalized.method import OnTable
from acss_ppl.independence.inputs import (
    as_responses,
    direction_warnings,
    table_or_nothing,
    with_unlabelled,
)
from acss_ppl.independence.model_for_x import from_users_model
from acss_ppl.independence.options import CrtStatistic, EstimatorOfX, Options
from acss_ppl.independence.regression.covariates import read_covariates
from acss_ppl.independence.running import run_crt
from acss_ppl.model.aliases import ModelWithDensity
from acss_ppl.model.reading.source import as_source, is_model
from acss_ppl.results.result import Result


def crt(
    x: ColumnLike | ModelWithDensity,
    y: TableLike,
    z: TableLike | None = None,
    *,
    estimator: EstimatorOfX | None = None,
    sigma: float | None = None,
    x_scale: float | None = None,
    statistic: str | CrtStatistic = "auto",
    alternative: str = "two-sided",
    random_seed: Seed = None,
    noise: float | None = None,
    x_mean: ColumnLike | None = None,
    unlabelled: tuple[ColumnLike, TableLike] | None = None,
    groups: GroupsLike | None = None,
    intercept: bool = True,
    family: str = "auto",
    smooth: bool | Hashable | Sequence[Hashable] | None = None,
    check: bool = True,
    n_copies: int = 499,
    cores: int | None = None,
    progressbar: bool = True,
) -> Result:
    """Test that y and x are independent given z. It assumes a model for x given z, and none for y.

    Parameters
    ----------
    x : array_like, pymc.Model or bambi.Model
        A column of numbers, counts, two values, categories or ordered categories; or a model of x given z.
    y : array_like or str
        The response, with one value for each row. With a Bambi model, the name of a column in its data.
    z : array_like, data frame or list of str, optional
        The columns to condition on; by default none. Categorical columns become indicators. With a Bambi
        model, names of columns in its data will do.
    estimator : str, Estimator, Method, regressor or callable, optional
        By default "exact" (the conditional CRT) where the rows outnumber the columns, and
        otherwise "posterior": the same test on one posterior draw of the columns that x depends
        on, with those that predict y. It may be any estimator that `GaussianACSS` takes;
        "least_squares", `MLE()` or `Penalized(...)` for ordinary aCSS; or a `Method`.
    sigma : float, optional
        The size of the perturbation in absolute units, as in `GaussianACSS` or `condition`.
    x_scale : float, optional
        ν, the standard deviation of x given z, if it is known.
    statistic : str or callable, default "auto"
        By default "projected", or "studentised" where x's spread calls for it.
        The covariance of x's residual with y's ("projected"); the same, divided by its own
        standard error, for an x whose spread varies ("studentised"); or a test of any smooth
        change with x in y's mean or spread ("nonlinear"). "distilled" and "convex" are the
        paper's, and "marginal" uses y as it is. Or a function `(x, y, z) -> number`.
    alternative : {"two-sided", "greater", "less"}, default "two-sided"
        "greater" looks for a positive dependence. Unordered categories and "nonlinear" have no direction.
    random_seed : int or numpy.random.Generator, optional
        Makes the result reproducible.
    noise : float, optional
        The size of the perturbation in relative units, in place of `sigma`.
    x_mean : array_like, optional
        The true mean of x given z, for each row. With `x_scale`, it gives the oracle CRT.
    unlabelled : tuple, optional
        A pair (x, z) of further rows that have no y. They help to fit the model for x.
    groups : sequence, optional
        For the group estimators: a label for each column of z, or lists of positions.
    intercept : bool, default True
        Whether the model for x has an intercept.
    family : {"auto", "continuous", "binary", "count", "categorical", "ordered"}, default "auto"
        The model for x. By default it follows x's type, and whole numbers are counts if they fit
        better as such.
    smooth : bool, or names of columns, optional
        By default z is given a cubic spline in each column, and each product of two columns, that x
        or y clearly needs. True, or names of columns, asks for those splines and no others. False
        keeps x's mean linear in z.
    check : bool, default True
        Whether to check the model for x and the rows, and apply the remedies: splines and products,
        a studentised statistic, a trend or lags, and a safer test among many weak confounders. The
        result says what was done, and has no p-value (NaN) where no remedy helps.
    n_copies : int, default 499
        The number of copies of x, where the p-value has no closed form.
    cores : int, optional
        The most cores to use; by default all. The result does not depend on it.
    progressbar : bool, default True
        Whether to show progress.

    Returns
    -------
    Result
        It holds the `statistic`, its `pvalue` and any `warnings`. Its `details` hold x's `family`, the
        `remedies` in words and, where z has too many columns to use them all, the `columns` that were picked.

    See Also
    --------
    crt_columns : Test each column of a table, given all the others.

    Examples
    --------
    >>> import numpy as np, acss_ppl as acss
    >>> rng = np.random.default_rng(0)
    >>> z = rng.normal(size=(100, 3))
    >>> x = z[:, 0] + rng.normal(size=100)
    >>> acss.crt(x, x + rng.normal(size=100), z, random_seed=1).pvalue < 1e-6
    True
    """
    options = Options(
        estimator=estimator,
        sigma=sigma,
        x_scale=x_scale,
        statistic=statistic,
        alternative=alternative,
        noise=noise,
        x_mean=x_mean,
        groups=groups,
        intercept=intercept,
        family=family,
        smooth=smooth,
        check=check,
        n_copies=n_copies,
        cores=cores,
        progressbar=progressbar,
    )
    seed = resolve_seed(random_seed)
    source = as_source(x) if is_model(x) else None
    frame = None if source is None else source.frame
    if source is not None and any(given is not None for given in (unlabelled, x_mean, x_scale)):
        raise ValueError(
            "With a model for x, unlabelled, x_mean and x_scale do not apply: the model says all."
        )
    column = read_column(x, "x") if source is None else None
    response, responses = _read_y(y, frame, options)
    table = table_or_nothing(z, "z", len(response), frame)
    require_aligned(x=frame if column is None else column, y=response, z=table)
    # y and z as a user's statistic gets them.
    as_given = (_named(y, frame), _named(z, frame))
    notes = _notes_on_y(response, responses, options)
    if column is not None:
        if unlabelled is None:
            require_aligned(x=column, y=response, z=table, **_further_rows(options))
        else:
            column, table = with_unlabelled(column, table, unlabelled)
        notes += column.warnings if family == "auto" else column.spelling_warnings
        notes += direction_warnings(column, alternative)

    with single_threaded_blas():
        covariates = read_covariates(table, intercept)
        if column is not None and x_mean is None and not options.has_method:
            covariates = covariates.smoothed(smooth)
        fixed = Fixed(responses, covariates)
        tested = (
            from_users_model(source, len(response), options, seed) if column is None else column
        )
        result = run_crt(
            tested,
            fixed,
            as_given=lambda: as_given,
            options=options,
            seed=seed,
            notes=[*notes, *covariates.warnings],
        )
    warn(result.warnings)
    return _with_names(result, {"x": [] if column is None else [column], "y": response.columns})


def _with_names(result: Result, columns: dict[str, Sequence[Column]]) -> Result:
    """Return the result with the user's names for x and y, and with no sign if labels have no order."""
    single = {role: of_role[0] for role, of_role in columns.items() if len(of_role) == 1}
    names = {
        role: column.name
        for role, column in single.items()
        if isinstance(column.name, str) and column.name != role
    }
    # A one-sided test warns just when a column has two labels with no natural order.
    has_order = not any(direction_warnings(column, "greater") for column in single.values())
    is_signed = result.details["is_signed"] and has_order
    return replace(result, details=result.details | {"names": names, "is_signed": is_signed})


def _read_y(y: Any, frame: Any, options: Options) -> tuple[Table, Array]:
    """Return y as a table, for its length and its index, and as columns of numbers.

    A user's statistic may take any y that has a length, so both may then have no columns.
    """
    if not callable(options.statistic):
        column = read_column(y, "y", frame=frame)
        return read_table(column, "y"), as_responses(column)
    try:
        table = read_table(y, "y", frame=frame)
    except ValueError:
        if isinstance(y, str) or not hasattr(y, "__len__"):
            raise
        table = Table("y", (), len(y))
    parts = [np.zeros((len(table), 0))]
    for column in table:
        with suppress(ValueError):
            parts.append(as_responses(column))
    return table, np.hstack(parts)


def _notes_on_y(response: Table, responses: Array, options: Options) -> list[str]:
    """Return warnings about how y was read, where the test uses that reading."""
    notes = (
        [text for column in response.columns for text in column.warnings] if responses.size else []
    )
    if not callable(options.statistic):
        notes += direction_warnings(response.columns[0], options.alternative)
    return notes


def _named(given: Any, frame: Any) -> Any:
    """Return the columns of a Bambi model's data that `given` names, or else `given` itself."""
    names = given if isinstance(given, list | tuple) else [given]
    if frame is None or not all(isinstance(name, str) and name in frame for name in names):
        return given
    return frame[given if isinstance(given, str) else list(given)]


def _further_rows(options: Options) -> dict[str, Any]:
    """Return, by name, whatever else in the options must have x's rows."""
    if options.x_mean is not None:
        return {"x_mean": read_column(options.x_mean, "x_mean")}
    # A built-in `Method`, which holds a table of its own.
    if isinstance(options.estimator, OnTable):
        return {"the estimator's z": options.estimator.table}
    return {}
