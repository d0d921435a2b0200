"""A frequency table, expanded into the rows that it stands for.

Weighting a row's log-likelihood by its count gives the right posterior, but describes no way of
generating data. So the model is declared again on the expanded rows, and that model is tested.
"""

from __future__ import annotations

import re
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.random.op import RandomVariable

from acss_ppl.base.aliases import ColumnLike
from acss_ppl.base.arrays import Array
from acss_ppl.base.compat import bambi_parameters, bambi_response
from acss_ppl.base.errors import ModelError
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.engine.graphs.graphs import array_of, evaluate
from acss_ppl.model.reading.declaration import clone_model, forget, observed_values
from acss_ppl.model.reading.source import Foreign, Source, as_source

if TYPE_CHECKING:
    import bambi as bmb

_MAX_ROWS = 10_000_000
_BY_HAND = (
    "Counted cannot tell which of this model's arrays have an entry for each row, or cannot repeat its "
    "distribution. Repeat the rows yourself, with np.repeat, and declare the model on those."
)


class Counted(Foreign):
    """A model of a table in which each row stands for several identical ones. Any call takes it.

    What is tested is the expanded data: row `k` of the table, `counts[k]` times over. A Bambi model
    is declared again on those rows with all its options, so its default priors are scaled to them.

    Parameters
    ----------
    model : pymc.Model or bambi.Model
        A PyMC model must observe each row of the table once, in one variable, with no weights, no
        missing values and no Potential. It is not changed.
    counts : array_like of int, or str, optional
        How often each row occurs; for Bambi, it may be a column's name. It is not needed where the
        formula has `weighted(y, n)`. The total may be up to ten million.

    Attributes
    ----------
    rows : ndarray of int
        For each expanded row, the table's row that it repeats. Index `covariates=` and `groups=` by it.

    Raises
    ------
    ModelError
        If the counts are not whole numbers, or the model cannot be declared again on the expanded rows.

    Examples
    --------
    >>> import pymc as pm, acss_ppl as acss
    >>> with pm.Model() as kicks:
    ...     _ = pm.Poisson("deaths", pm.Exponential("rate", 1), observed=[0, 1, 2, 3, 4])
    >>> acss.Counted(kicks, [109, 65, 22, 3, 1]).rows.size
    200
    """

    rows: Array

    def __init__(self, model: pm.Model | bmb.Model, counts: ColumnLike | None = None) -> None:
        source = as_source(model)
        if source.bambi is not None:
            self.rows, self._model = _of_bambi(source, counts)
        else:
            self.rows, self._model = _of_pymc(source.model, counts)

    def opened(self) -> Source:
        """Return the model of the expanded rows."""
        return replace(as_source(self._model), counts=np.bincount(self.rows)[self.rows])


def _rows_of(counts: Any, size: int) -> Array:
    """Check the counts of a table with `size` rows, and return the table's row for each expanded one."""
    if counts is None or isinstance(counts, str):
        raise ValueError("Counted needs counts: for each row of the table, how often it occurs.")
    values = np.asarray(counts, float)
    if values.shape != (size,):
        raise ValueError(f"counts has shape {values.shape}, but the table has {size} rows.")
    if not np.all(np.isfinite(values) & (values >= 0) & (values == np.round(values))):
        raise ModelError(
            "counts must be whole numbers, and none negative. Other weights, such as a survey's, describe "
            "no way of generating data, so a right model would be rejected."
        )
    if not 0 < values.sum() <= _MAX_ROWS:
        raise ValueError(
            f"The counts add up to {values.sum():,.0f}; their sum must be from 1 to {_MAX_ROWS:,}."
        )
    return np.repeat(np.arange(size), values.astype(int))


def _of_pymc(declared: pm.Model, counts: Any) -> tuple[Array, pm.Model]:
    """Return the table's row for each expanded one, and a copy of the model on the expanded rows."""
    responses = declared.observed_RVs
    if len(responses) != 1 or declared.potentials or responses[0].name.endswith("_observed"):
        raise ModelError(
            "Counted needs one observed variable with no missing values, and no Potential. Declare each "
            "row of the table once, with observed= and without its weight."
        )
    model = clone_model(declared)
    (old,) = model.observed_RVs
    observed = observed_values(model, old)
    rows = _rows_of(counts, len(np.atleast_1d(observed)))
    batch_shape = observed.shape[: observed.ndim - old.owner.op.ndim_supp]
    new = _Repeater(model, rows, batch_shape).distribution(old)
    forget(model, old)
    model.register_rv(new, old.name, observed=observed[rows])
    return rows, model


class _Repeater:
    """Rebuilds a distribution on the expanded `rows`. `shape` is the table's batch shape.

    Each array with an entry for each of the table's rows is replaced by its repeated values. Indexing
    the finished arguments by `rows` would be simpler, but that index would give the response away.
    """

    def __init__(self, model: pm.Model, rows: Array, shape: tuple[int, ...]) -> None:
        self._model = model
        self._rows = rows
        self._shape = shape
        self._rebuilt: dict[Graph, Graph] = {}

    def distribution(self, rv: Graph) -> Graph:
        """Return the same distribution, and any that it wraps, with a draw for each expanded row."""
        op = rv.owner.op
        constructor = op if isinstance(op, RandomVariable) else getattr(op, "rv_op", None)
        if constructor is None or op.ndims_params is None or "CustomDist" in type(op).__name__:
            raise ModelError(_BY_HAND)
        arguments = [
            self.distribution(value) if self._is_a_component(value) else self._argument(value, rank)
            for value, rank in zip(op.dist_params(rv.owner), op.ndims_params, strict=True)
        ]
        return constructor(*arguments, size=(self._rows.size, *self._shape[1:]))

    def _is_a_component(self, argument: Graph) -> bool:
        """Return whether an argument is a distribution that is wrapped, and not a free variable."""
        is_random = argument.owner is not None and hasattr(argument.owner.op, "dist_params")
        return is_random and argument not in self._model.free_RVs

    def _argument(self, old: Graph, rank: int) -> Graph:
        """Return an argument with `rank` core axes on the expanded rows, having checked its values."""
        try:
            new = self._repeated(old)
            before, after = evaluate([old, new])
            core_shape = before.shape[before.ndim - rank :]
            expected = np.broadcast_to(before, (*self._shape, *core_shape))[self._rows]
            is_right = np.allclose(after, expected, equal_nan=True)
        except (ValueError, TypeError, IndexError, NotImplementedError):
            is_right = False
        if not is_right:
            raise ModelError(_BY_HAND)
        return new

    def _repeated(self, old: Graph) -> Graph:
        """Return a graph with the table's columns repeated. The free variables stay as they are.

        A `pm.Data` is replaced in the model itself, which must therefore be a clone.
        """
        if old in self._rebuilt or old in self._model.free_RVs:
            return self._rebuilt.get(old, old)
        new = old
        if old.owner is not None:
            inputs = [self._repeated(variable) for variable in old.owner.inputs]
            if inputs != old.owner.inputs:
                new = old.owner.op.make_node(*inputs).outputs[old.index]
        elif (values := array_of(old)) is not None and values.shape[:1] == self._shape[:1]:
            new = pt.constant(values[self._rows], name=old.name)
            if old in self._model.data_vars:
                forget(self._model, old)
                new = pm.Data(old.name, values[self._rows], model=self._model)
        self._rebuilt[old] = new
        return new


def _of_bambi(source: Source, counts: Any) -> tuple[Array, Any]:
    """Return the table's row for each expanded one, and a new Bambi model on the expanded rows."""
    old = source.bambi
    frame = source.frame
    assert frame is not None
    formula = old.formula.main
    if weighted := re.match(r"\s*weighted\((.+),\s*(\w+)\s*\)\s*(~.*)", formula, re.S):
        response, weights, right_side = weighted.groups()
        formula = f"{response} {right_side}"
        counts = weights if counts is None else counts
    if isinstance(counts, str) and counts not in frame:
        raise ValueError(f"The model's data have no column {counts!r} to count by.")
    counts = frame[counts] if isinstance(counts, str) else counts
    rows = _rows_of(counts, len(frame))
    if hasattr(counts, "iloc") and not counts.index.equals(frame.index):
        raise ValueError("The index of counts is not that of the model's data. Align them first.")
    expanded = frame.iloc[rows].reset_index(drop=True)
    whole_formula = type(old.formula)(formula, *old.formula.additionals)
    new = _declare_in_bambi(
        type(old),
        formula=whole_formula,
        data=expanded,
        family=old.family,  # It holds the links.
        priors=chosen_priors(old),
        potentials=old.potentials,
        dropna=old.dropna,
        auto_scale=old.auto_scale,
        noncentered=old.noncentered,
        center_predictors=old.center_predictors,
        extra_namespace=_names_outside_the_frame(old, frame, rows),
    )
    _copy_aliases(old, new)
    return rows, new


def _declare_in_bambi(model_class_: Any, **arguments_: Any) -> Any:
    """Call Bambi's model class from a frame that holds only these two names.

    A formula sees its caller's variables before `extra_namespace`, so any others could hide the user's.
    """
    return model_class_(**arguments_)


def chosen_priors(model: Any) -> dict[str, Any]:
    """Return the priors that the user chose. Bambi scales its defaults again, to the expanded rows."""

    def is_chosen(prior: Any) -> bool:
        return prior is not None and not getattr(prior, "auto_scale", False)

    priors: dict[str, Any] = {}
    for name, parameter in bambi_parameters(model).items():
        if not hasattr(parameter, "terms"):
            priors |= {name: parameter.prior} if is_chosen(parameter.prior) else {}
            continue
        of_terms = {
            label: term.prior
            for label, term in parameter.terms.items()
            if is_chosen(getattr(term, "prior", None))
        }
        priors |= of_terms if name == model.family.likelihood.parent else {name: of_terms}
    return priors


def _names_outside_the_frame(model: Any, frame: pd.DataFrame, rows: Array) -> dict[str, Any]:
    """Return the user's functions and values that the formulas name, with any columns expanded."""
    namespace = bambi_parameters(model)[model.family.likelihood.parent].design.env.namespace
    text = " ".join([model.formula.main, *model.formula.additionals])
    outside = {}
    for name in set(re.findall(r"[^\W\d]\w*", text)) - set(frame.columns):
        if name in namespace:
            value = namespace[name]
            is_array = isinstance(value, np.ndarray | pd.Series)
            is_column = is_array and value.shape[:1] == (len(frame),)
            outside[name] = np.asarray(value)[rows] if is_column else value
    return outside


def _copy_aliases(old: Any, new: Any) -> None:
    """Give the new Bambi model's response, parameters and terms the names that the user set."""
    pairs = [(bambi_response(old), bambi_response(new))]
    new_parameters = bambi_parameters(new)
    for name, parameter in bambi_parameters(old).items():
        pairs.append((parameter, new_parameters[name]))
        terms = getattr(parameter, "terms", {})
        pairs += [(term, new_parameters[name].terms[label]) for label, term in terms.items()]
    for original, copy in pairs:
        if original.alias is not None:
            copy.alias = original.alias
        if getattr(original, "hyperprior_alias", None):
            copy.hyperprior_alias = original.hyperprior_alias
