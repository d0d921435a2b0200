"""Tests each column of a table against y, given all the others."""

from __future__ import annotations

from contextlib import closing
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from acss_ppl.base.aliases import ColumnLike, TableLike
from acss_ppl.base.arrays import Array, Seed, resolve_seed, stream
from acss_ppl.base.errors import listed, require_choice, require_count, warn
from acss_ppl.base.parallel import share_out, single_threaded_blas
from acss_ppl.base.progress import progress
from acss_ppl.base.tables import Column, Table, read_column, read_table, require_aligned
from acss_ppl.conditioning.estimators.penalized import group_numbers
from acss_ppl.independence.fixed import Fixed
from acss_ppl.independence.generalized.linear import ExactFunction
from acss_ppl.independence.inputs import as_responses, direction_warnings
from acss_ppl.independence.options import Options
from acss_ppl.independence.regression.covariates import read_covariates
from acss_ppl.independence.regression.selection import order_of_entry
from acss_ppl.independence.running import run_crt

if TYPE_CHECKING:
    from distributed import Client

_COPIES_A_COLUMN = 200
"""With so many copies for each tested column, the smallest two-sided p-value is 0.01 after Holm's rule."""
_MOST_COPIES = 100_000


def crt_columns(
    table: TableLike,
    y: ColumnLike,
    *,
    adjust: str = "holm",
    unlabelled: TableLike | None = None,
    cores: int | None = None,
    client: Client | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    **options: Any,
) -> pd.DataFrame:
    """Run `crt` with each column of a table as x and the rest as z, and adjust for the many tests.

    Parameters
    ----------
    table : array_like or data frame
        The columns to test, with distinct names. They may hold numbers, counts or categories.
    y : array_like
        The response, with one value for each row.
    adjust : {"holm", "bh", "by"}, default "holm"
        "holm" bounds the chance of any false rejection. "bh" (Benjamini and Hochberg) and "by" (Benjamini
        and Yekutieli) bound the false discovery rate, "by" under any dependence.
    unlabelled : array_like or data frame, optional
        Further rows of the table that have no y.
    cores : int, optional
        The most processes to use; by default one for each core. They are started only once the work would
        repay it. The numbers do not depend on it.
    client : distributed.Client, optional
        A Dask client, which takes the place of those processes.
    random_seed : int or numpy.random.Generator, optional
        Makes the results reproducible.
    progressbar : bool, default True
        Whether to show progress.
    **options
        Passed on to `crt`, except for `x_mean`. Unless `n_copies` is given, a column whose p-value is near
        the smallest that its copies allow gets more of them, so that it can survive the adjustment.

    Returns
    -------
    pandas.DataFrame
        A row for each column: `statistic`, `pvalue`, `adjusted_pvalue`, `warning`, and the `remedy` that
        `crt` applied. A column that cannot be tested, or gets no verdict, has NaN, and its `warning` says
        why. `attrs["notes"]` holds what the tests assume.

    Examples
    --------
    >>> import numpy as np, pandas as pd, acss_ppl as acss
    >>> rng = np.random.default_rng(0)
    >>> table = pd.DataFrame(rng.normal(size=(100, 3)), columns=["a", "b", "c"])
    >>> y = table["b"] + rng.normal(size=100)
    >>> results = acss.crt_columns(table, y, random_seed=1)
    >>> list(results.index[results["adjusted_pvalue"] < 0.01])
    ['b']
    """
    require_choice("adjust", adjust, ("holm", "bh", "by"))
    if cores is not None:
        require_count("cores", cores)
    chosen = _read_options(options)
    labelled = read_table(table, "table")
    response = read_column(y, "y")
    require_aligned(table=labelled, y=response)
    names = _names_of(labelled)
    whole = labelled
    if unlabelled is not None:
        whole = labelled.followed_by(read_table(unlabelled, "unlabelled"))
    work = _prepare(
        whole,
        response,
        chosen,
        may_add_copies="n_copies" not in options,
        seed=resolve_seed(random_seed),
    )
    tested = work.fixed.covariates.table.names

    # `tested` lacks the constant columns, so only their rows keep this text.
    rows = {name: _Row(warning="Not tested: it is constant.") for name in labelled.names}
    batches = share_out(work.row, range(len(tested)), cores, client)
    with progress("Columns", progressbar, len(tested), "column") as bar, closing(batches):
        for batch in batches:
            rows |= {tested[position]: row for position, row in batch.items()}
            bar.update(len(batch))

    results = _as_frame(list(rows.values()), names, adjust)
    warn([*work.fixed.covariates.warnings, *response.warnings])
    warn(direction_warnings(response, chosen.alternative))
    warn(_worth_raising(rows))
    return results


def _names_of(table: Table) -> pd.Index:
    """Return the columns' names as an index, or raise if there are none or two are the same."""
    names = pd.Index(table.names, tupleize_cols=True)
    if names.has_duplicates:
        raise ValueError(f"The table has two columns named {names[names.duplicated()][0]!r}.")
    if names.empty:
        raise ValueError("The table has no columns.")
    return names


def _as_frame(rows: list[_Row], names: pd.Index, adjust: str) -> pd.DataFrame:
    """Return the table of results, with the p-values adjusted by the method `adjust`."""
    results = pd.DataFrame(
        [(row.statistic, row.pvalue, np.nan, row.warning, row.remedy) for row in rows],
        index=names,
        columns=["statistic", "pvalue", "adjusted_pvalue", "warning", "remedy"],
    )
    results.attrs["notes"] = list(dict.fromkeys(note for row in rows for note in row.notes))
    # The data decide which tests get no verdict, so those still count, as p-values of 1.
    was_tested = np.array([row.was_tested for row in rows])
    if was_tested.any():
        pvalues = results["pvalue"].to_numpy()[was_tested]
        adjusted = _adjusted(np.nan_to_num(pvalues, nan=1.0), adjust)
        results.loc[was_tested, "adjusted_pvalue"] = np.where(np.isnan(pvalues), np.nan, adjusted)
    return results


def _read_options(options: dict[str, Any]) -> Options:
    if unknown := set(options) - {field.name for field in fields(Options)}:
        raise TypeError(f"crt_columns and crt have no option {listed(sorted(unknown))}.")
    if options.get("x_mean") is not None:
        raise ValueError("x_mean belongs to one column. Pass it to crt.")
    return Options(**options, cores=1, progressbar=False)


@dataclass(frozen=True)
class _Row:
    statistic: float = np.nan
    pvalue: float = np.nan
    warning: str = ""
    remedy: str = ""
    notes: tuple[str, ...] = ()
    was_tested: bool = False


@dataclass(frozen=True, eq=False)
class _Work:
    """What the columns share: the design, its factorisations, and all that comes from y."""

    fixed: Fixed
    y: Column
    options: Options
    most_copies: int
    seeds: tuple[int, ...]

    @single_threaded_blas()
    def row(self, position: int) -> _Row:
        """Test one column. A failure becomes that row's warning, so that the other columns go on."""
        try:
            return self._test(position)
        except ExactFunction:
            return _Row(
                warning=f"Not tested: it is an exact function of {self._determinants(position)}."
            )
        except Exception as error:  # Also from a user's statistic or estimator.
            cause = error if isinstance(error, ValueError) else repr(error)
            return _Row(warning=f"Not tested. With this column as x and the others as z: {cause}")

    def _test(self, position: int) -> _Row:
        """Run `crt` with the column at `position` as x and the others as z, and return its row
        of the table.
        """
        x = self.fixed.covariates.table.columns[position]
        fixed = self.fixed.without(position)
        options = self.options
        seed = self.seeds[position]
        if options.groups is not None:
            options = replace(options, groups=np.delete(np.asarray(options.groups), position))

        def as_given() -> tuple[Array, pd.DataFrame]:
            columns = {column.name: column.to_pandas() for column in fixed.labelled.table}
            return self.y.to_pandas().to_numpy(), pd.DataFrame(columns)

        notes = direction_warnings(x, options.alternative)
        result = run_crt(
            x, fixed, as_given, options, seed, notes=notes, most_copies=self.most_copies
        )
        # How the table was read is said once, and not for every column.
        warnings = [text for text in result.warnings if text not in fixed.covariates.warnings]
        return _Row(
            statistic=result.statistic,
            pvalue=result.pvalue,
            warning=" ".join(warnings),
            remedy=" ".join(result.details["remedies"]),
            notes=tuple(result.details.get("notes", ())),
            was_tested=True,
        )

    def _determinants(self, position: int) -> str:
        """Return, as text, the names of the columns of which this one is a linear function."""
        whole = self.fixed.covariates
        # `unit` is the standardised design, and `sources` has each of its columns' position in the table.
        x = whole.unit[:, np.flatnonzero(whole.sources == position)[0]]
        others = whole.without(position)
        order = order_of_entry(others.unit, x, min(others.unit.shape))
        sizes = np.abs(np.linalg.lstsq(others.unit[:, order], x)[0])
        sources = sorted(set(others.sources[order[sizes > 1e-6]]))
        return listed(others.table.names[k] for k in sources) or "the other columns"


def _prepare(table: Table, y: Column, options: Options, may_add_copies: bool, seed: int) -> _Work:
    """Drop the constant columns, build the shared design, and give each column its own seed."""
    varies = np.array([len(column.categories()[1]) > 1 for column in table])
    constants = [column for column, keep in zip(table, varies, strict=True) if not keep]
    # A constant column other than zeros is dropped, and the intercept takes its place.
    intercept = options.intercept or any(c.is_categorical or c.numbers()[0] for c in constants)
    varying = replace(table, columns=tuple(c for c, k in zip(table, varies, strict=True) if k))
    covariates = read_covariates(varying, intercept).smoothed(options.smooth)
    if options.groups is not None:
        options = replace(options, groups=group_numbers(options.groups, varies.size)[varies])
    # A p-value near its floor is taken again with so many copies. With 0 it never is.
    most_copies = min(_COPIES_A_COLUMN * int(varies.sum()), _MOST_COPIES) if may_add_copies else 0
    seeds = tuple(resolve_seed(stream(seed, f"column {k}")) for k in np.flatnonzero(varies))
    return _Work(
        Fixed(as_responses(y), covariates),
        y=y,
        options=options,
        most_copies=most_copies,
        seeds=seeds,
    )


def _adjusted(pvalues: Array, method: str) -> Array:
    """Adjust p-values for their number: by Holm's rule, or for the false discovery rate ("bh", "by")."""
    if method != "holm":
        return stats.false_discovery_control(pvalues, method=method)
    # Holm's rule multiplies the i-th smallest of m p-values by m − i + 1, and keeps their order.
    order = np.argsort(pvalues)
    adjusted = np.empty(pvalues.size)
    adjusted[order] = np.maximum.accumulate(pvalues[order] * np.arange(pvalues.size, 0, -1))
    return np.minimum(adjusted, 1)


def _worth_raising(rows: dict[Any, _Row]) -> list[str]:
    """Return each distinct warning once, with the columns that have it."""
    by_text: dict[str, list[Any]] = {}
    for name, row in rows.items():
        if row.warning:
            by_text.setdefault(row.warning, []).append(name)
    return [
        f"Column{'s' * (len(names) > 1)} {listed(names)}: {text}" for text, names in by_text.items()
    ]
