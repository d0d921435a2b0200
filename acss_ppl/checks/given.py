"""The columns that a user passes beside the model, read and matched to the data's entries."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import numpy as np
import pandas as pd

from acss_ppl.base.arrays import Array
from acss_ppl.base.tables import Column, Table, read_column, read_table, require_aligned
from acss_ppl.model.design.design import Design
from acss_ppl.model.design.variables import ARGUMENT, Covariate, Grouping, Time, unused_name
from acss_ppl.model.guards.derived import is_a_group_summary, is_made_from
from acss_ppl.model.reading.layout import Block, Layout
from acss_ppl.model.structure.latent_variables import LatentVariable

_MOST_COORDINATES = 3
_MOST_RESPONSES = 30
"""A matrix with more columns is compared with a passed column only as a whole."""
# For each argument of `check`, the field of a `Design` that holds it.
DESIGN_FIELDS = {
    "covariates": "covariates",
    "groups": "groupings",
    "order": "time",
    "locations": "locations",
}


@dataclass(frozen=True)
class Given:
    """The columns that a user passed beside the model, as they came."""

    covariates: Any = None
    groups: Any = None
    order: Any = None
    locations: Any = None

    @property
    def is_empty(self) -> bool:
        """Whether no argument was given."""
        return all(value is None for value in vars(self).values())


NOTHING_GIVEN = Given()


@dataclass(frozen=True, eq=False)
class GivenVariables:
    """What was given, as variables with one value for each entry of the data."""

    design: Design = field(default_factory=lambda: Design(0))
    """It has no terms."""
    of_latents: dict[str, dict[str, Array]] = field(default_factory=dict)
    """By latent variable: covariates with one row for each of its entries, and not of the data."""
    index: pd.Index | None = None
    """The row labels of the model's frame, or else of the first argument that has any."""
    warnings: tuple[str, ...] = field(default=())
    notes: tuple[str, ...] = ()
    """What was done to the columns that the user should know, though it casts no doubt."""
    made_from_the_response: tuple[str, ...] = ()
    """The arguments among `groups`, `order` and `locations` that lost a column for that reason."""

    def over(self, earlier: GivenVariables, given: Given) -> GivenVariables:
        """Return these, with the `earlier` variables for each argument that was not `given`."""
        if given.is_empty:
            return earlier
        left = [name for name, value in vars(given).items() if value is None]
        if not left:
            return self
        kept = {DESIGN_FIELDS[name]: getattr(earlier.design, DESIGN_FIELDS[name]) for name in left}
        lost = tuple(argument for argument in earlier.made_from_the_response if argument in left)
        return replace(
            self,
            design=replace(self.design, **kept),
            of_latents=earlier.of_latents if "covariates" in left else self.of_latents,
            warnings=tuple(dict.fromkeys(earlier.warnings + self.warnings)),
            made_from_the_response=self.made_from_the_response + lost,
        )


def read_given(
    given: Given,
    layout: Layout,
    frame: pd.DataFrame | None,
    latent_sizes: Collection[int],
    observed: Array | None,
    latent_variables: Sequence[LatentVariable] = (),
    known: Sequence[Array] = (),
    is_censored: Array | None = None,
    counts: Array | None = None,
) -> GivenVariables:
    """Read the arguments beside a model, and leave out the columns that were made from its data.

    Those would stay fixed while the copies change. They are told by `observed`, by which entries are
    censored, and by the `counts` of a table. `known` are the model's own columns, which always stay.
    """
    shapes = [block.shape for block in (*layout.blocks, *layout.as_passed.blocks)]
    tables = _covariate_tables(given.covariates, frame)
    # A table is about groups if it is as long as a latent variable could be, and does not fit the rows.
    of_latents = [
        table
        for table in tables
        if len(table) in latent_sizes and _rows(len(table), layout.blocks[0], layout) is None
    ]
    of_rows = [table for table in tables if table not in of_latents]
    groups = _group_columns(given.groups, frame, shapes)
    order = _optional(given.order, "order", frame, shapes)
    places = None if given.locations is None else _locations(given.locations, frame)
    named: list[tuple[str, Any]] = [("covariates", table) for table in of_rows]
    named += [*(("groups", column) for column in groups), ("order", order), ("locations", places)]
    present = [(name, part) for name, part in named if part is not None]
    for name, part in present:
        _require_fit(name, len(part), layout, frame)
    index = _common_index(present, frame)

    responses = _Responses(
        layout, observed=observed, known=known, is_censored=is_censored, counts=counts
    )
    reader = _VariableReader(layout, responses)
    design = Design(
        layout.size,
        covariates=tuple(c for table in of_rows for c in reader.covariates(table)),
        groupings=tuple(reader.grouping(c) for c in groups if reader.is_usable("groups", c)),
        time=reader.time(order) if order is not None and reader.is_usable("order", order) else None,
    )
    if places is not None and reader.is_usable("locations", places):
        used, rows = _used_rows(places, layout)
        design = replace(design, locations=used.numbers()[rows])
    return GivenVariables(
        design=design,
        of_latents=_of_latents(of_latents, latent_variables, layout.blocks[0]),
        index=index,
        warnings=tuple(reader.warnings),
        notes=tuple(
            f"{title} was left out: it is made from the response." for title in reader.left_out
        ),
        made_from_the_response=tuple(reader.made_from_the_response),
    )


class _VariableReader:
    """Turns columns into variables, and keeps what must be said about them."""

    def __init__(self, layout: Layout, responses: _Responses) -> None:
        self._layout = layout
        self._responses = responses
        self._names: set[str] = set()
        self.warnings: list[str] = []
        self.left_out: list[str] = []
        self.made_from_the_response: list[str] = []

    def covariates(self, table: Table) -> Iterator[Covariate]:
        """Yield each column of a table that was not made from the response."""
        used, rows = _used_rows(table, self._layout)
        for whole, column in zip(table, used, strict=True):
            column.require_covariate()
            if self._responses.made(column, rows):
                self.left_out.append(column.title)
                continue
            self.warnings += column.warnings
            name = str(column.name)
            name = unused_name(f"covariates[:, {name}]" if name.isdigit() else name, self._names)
            self._names.add(name)
            values, labels = (
                column.categories() if column.is_categorical else (column.numbers(), ())
            )
            missing = self._in_missing_rows(whole, labels)
            yield Covariate(
                name, values[rows], tuple(map(str, labels)), ARGUMENT, in_missing_rows=missing
            )

    def is_usable(self, argument: str, part: Column | Table) -> bool:
        """Tell whether an argument was not made from the response, and note it if it was."""
        used, rows = _used_rows(read_table(part, argument), self._layout)
        are_labels = argument == "groups"
        titles = [c.title for c in used if self._responses.made(c, rows, are_labels)]
        if titles:
            self.left_out.append(titles[0] if argument != "locations" else "locations")
            self.made_from_the_response.append(argument)
        return not titles

    def grouping(self, whole: Column) -> Grouping:
        """Return a column of labels as a grouping."""
        column, rows = _used_rows(whole, self._layout)
        codes, labels = column.categories()
        self.warnings += column.spelling_warnings
        missing = self._in_missing_rows(whole, labels)
        return Grouping(
            _name(whole, "group"), codes[rows], tuple(map(str, labels)), in_missing_rows=missing
        )

    def time(self, whole: Column) -> Time:
        """Return a column of numbers, dates or ordered labels as a time."""
        column, rows = _used_rows(whole, self._layout)
        name = _name(whole, "time")
        ranks = column.ranks()
        if column.is_categorical:
            return Time(name, 1.0 * ranks[rows])
        values = column.numbers()[rows]
        missing = self._in_missing_rows(whole, ())
        if not column.holds_dates:
            return Time(name, values, "", missing)
        months = _months(values)
        # Dates count in months if no two share a month, and none are under 28 days apart.
        is_monthly = (
            np.unique(months).size == ranks.max() + 1
            and np.diff(np.unique(values)).min(initial=31) >= 28
        )
        if is_monthly:
            return Time(name, months, "months", None if missing is None else _months(missing))
        return Time(name, values, "days", missing)

    def _in_missing_rows(self, whole: Column, labels: Sequence[Any]) -> Array | None:
        """Return a column's numbers, or its codes, where the one tested variable has no value.

        It is None if no value is missing, or if the column does not give a known value in each such row.
        """
        block = self._layout.blocks[0]
        if not block.missing or len(whole) != block.size + len(block.missing):
            return None
        column = whole.take(np.array(block.missing))
        if column.is_missing.any():
            return None
        if not labels:
            return None if column.is_categorical else column.numbers()
        codes, own_labels = column.categories()
        known = pd.Index(labels).get_indexer(list(own_labels))[codes]
        return None if known.min() < 0 else known


def _months(days: Array) -> Array:
    """Return the months since 1970 of dates that are given as days since 1970."""
    return np.floor(days).astype("datetime64[D]").astype("datetime64[M]").astype(float)


@dataclass(frozen=True, eq=False)
class _Responses:
    """The data in each form that a user's frame may hold. The fields are as in `read_given`."""

    layout: Layout
    observed: Array | None
    known: Sequence[Array]
    is_censored: Array | None
    counts: Array | None

    def made(self, column: Column, rows: Array, as_labels: bool = False) -> bool:
        """Tell whether the column was made from them. `rows` has its row for each entry."""
        are_codes = as_labels or column.is_categorical
        values = (column.categories()[0] if are_codes else column.numbers())[rows]
        for part in self._parts():
            known = [fitted[part] for fitted in self.known]
            forms = (self.observed, self.is_censored, self.counts)
            for data in (1.0 * form[part] for form in forms if form is not None):
                if is_made_from(values[part], data, known, are_codes):
                    return True
            if self.observed is not None and not are_codes:
                data = self.observed[part]
                if is_a_group_summary(values[part], data, known):
                    return True
        return False

    def _parts(self) -> Iterator[slice]:
        """Yield each variable, and each column of one that is a narrow matrix."""
        for block in self.layout.blocks:
            yield block.span
            width = math.prod(block.shape[1:])
            if 1 < width <= _MOST_RESPONSES:
                yield from (slice(block.start + k, block.span.stop, width) for k in range(width))


def _optional(
    given: Any, argument: str, frame: pd.DataFrame | None, shapes: list[tuple[int, ...]]
) -> Column | None:
    """Read the user's `argument` as one column, or return None if it was left out.

    `given` may name a column of `frame`, or have one of the tested variables' `shapes`.
    """
    if given is None:
        return None
    if isinstance(given, np.ndarray) and given.ndim > 2 and given.shape in shapes:
        given = given.ravel()
    return read_column(given, argument, frame=frame, shapes=shapes)


def _group_columns(
    given: Any, frame: pd.DataFrame | None, shapes: list[tuple[int, ...]]
) -> list[Column]:
    """Return the columns of `groups`. An array with the data's shape is one column."""
    if isinstance(given, Mapping) and given:
        columns = [
            cast(Column, _optional(values, "groups", frame, shapes)) for values in given.values()
        ]
        return [
            replace(column, name=str(name)) for name, column in zip(given, columns, strict=True)
        ]
    # Beside a frame, a list that is not as long as the frame holds names of columns.
    is_list = isinstance(given, list | tuple) and frame is not None and len(given) != len(frame)
    if is_list or (hasattr(given, "columns") and given.shape not in shapes):
        return list(read_table(given, "groups", frame=frame).columns)
    return [] if (column := _optional(given, "groups", frame, shapes)) is None else [column]


def _name(column: Column, otherwise: str) -> str:
    """Return the name that the user gave a column, or `otherwise` if it has only its argument's."""
    is_own = isinstance(column.name, str) and column.name not in ("groups", "order")
    return str(column.name) if is_own else otherwise


def _covariate_tables(given: Any, frame: pd.DataFrame | None) -> list[Table]:
    """Return a table for each length, since a dict may mix columns of the rows and of the groups."""
    if given is None:
        return []
    is_names = isinstance(given, list | tuple) and given and all(isinstance(v, str) for v in given)
    if frame is None and is_names and len(set(given)) == len(given):
        raise ValueError(
            "covariates holds names, and only a Bambi model has a frame to look them up in. Pass the "
            f"columns themselves, such as frame[{list(given[:3])}]."
        )
    parts = [given]
    if isinstance(given, Mapping) and given:
        by_length: dict[int, dict[Any, Any]] = {}
        for name, values in given.items():
            by_length.setdefault(len(read_table({name: values}, "covariates")), {})[name] = values
        parts = list(by_length.values())
    tables = [read_table(part, "covariates", frame=frame) for part in parts]
    if not tables[0].columns:
        raise ValueError("covariates has no columns. Leave it out to use the model's own.")
    return tables


def _locations(given: Any, frame: pd.DataFrame | None) -> Table:
    """Read the user's `locations=` as a table of coordinates, and refuse too many columns or none."""
    table = read_table(given, "locations", frame=frame)
    if not 1 <= len(table.columns) <= _MOST_COORDINATES:
        raise ValueError(
            f"locations must have a row for each observation and 1 to {_MOST_COORDINATES} columns "
            f"of coordinates; it has shape {(len(table), len(table.columns))}."
        )
    return table


def _rows(length: int, block: Block, layout: Layout) -> Array | None:
    """Return the row of each entry in a column of this length, or None if the length fits nothing."""
    # Under a view the column follows the array as passed, in which `places` locates each entry.
    if layout.view is not None and (part := layout.view.parts.get(block.name)) is not None:
        passed = layout.view.data[part.variable]
        if length in (passed.size, *passed.shape[:1]):
            return part.places // (passed.size // length)
    if length == block.size + len(block.missing):
        return np.delete(np.arange(length), list(block.missing))
    if length in (block.size, *block.shape[:1]):
        return np.arange(length).repeat(block.size // length)
    return None


def _require_fit(name: str, length: int, layout: Layout, frame: pd.DataFrame | None) -> None:
    """Raise unless an argument with `length` rows can be matched to the rows of every tested variable."""
    for block in layout.blocks:
        if _rows(length, block, layout) is None:
            hint = "" if frame is None else " A column's name selects the rows that the model uses."
            raise ValueError(
                f"{name} has {length} rows, but {block.name!r} has shape {block.shape}.{hint}"
            )


def _common_index(parts: list[tuple[str, Any]], frame: pd.DataFrame | None) -> pd.Index | None:
    """Raise unless the named columns of equal length have matching indexes. Return the first index.

    `frame` is a Bambi model's data, which come first. The result is None if nothing has an index.
    """
    everything = parts if frame is None else [("the model's data", frame), *parts]
    for length in {len(part) for _, part in everything}:
        alike: dict[str, Any] = {}
        for name, part in (pair for pair in everything if len(pair[1]) == length):
            alike[f"{name} ({len(alike) + 1})" if name in alike else name] = part
        require_aligned(**alike)
    return next((part.index for _, part in everything if part.index is not None), None)


def _used_rows(part: Any, layout: Layout) -> tuple[Any, Array]:
    """Return a column without the rows of untested responses, and the row of each entry in the rest."""
    rows = [cast(Array, _rows(len(part), block, layout)) for block in layout.blocks]
    if not layout.n_missing and layout.view is None:
        return part, np.concatenate(rows)
    used, places = np.unique(np.concatenate(rows), return_inverse=True)
    return part.take(used), places


def _of_latents(
    tables: list[Table], latent_variables: Sequence[LatentVariable], block: Block
) -> dict[str, dict[str, Array]]:
    """Match tables of group-level covariates to the latent variables with as many entries as rows.

    Return each such variable's numeric columns by name. A table that fits none raises an error, which
    quotes the shape of the response `block`.
    """
    by_latent: dict[str, dict[str, Array]] = {}
    for table in tables:
        if not (
            fitting := [latent for latent in latent_variables if len(latent.labels) == len(table)]
        ):
            sizes = "".join(
                f", and {v.name!r} has {len(v.labels)} entries" for v in latent_variables
            )
            raise ValueError(
                f"covariates has {len(table)} rows, but {block.name!r} has shape {block.shape}{sizes}."
            )
        for latent in fitting:
            design = _by_label(table, latent).design()
            by_latent.setdefault(latent.name, {}).update(
                zip(design.names, design.matrix.T, strict=True)
            )
    return by_latent


def _by_label(table: Table, latent: LatentVariable) -> Table:
    """Return the table in a latent variable's order, if its index holds that variable's labels."""
    if table.index is None:
        return table
    labels = table.index.map(str)
    if labels.is_unique and set(labels) == set(latent.labels):
        return table.take(labels.get_indexer(latent.labels))
    is_numbered = latent.labels == tuple(map(str, range(len(table))))
    if table.index.equals(pd.RangeIndex(len(table))) or (
        is_numbered and table.index.is_monotonic_increasing
    ):
        return table
    raise ValueError(
        f"covariates has a row for each entry of {latent.name!r}, but its index does not hold their "
        f"labels, such as {latent.labels[0]!r}. Align it, or pass arrays to match rows by position."
    )
