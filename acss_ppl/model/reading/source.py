"""The user's model, PyMC's or Bambi's, with the frame that it came from."""

from __future__ import annotations

import copy
import sys
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Protocol

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors

from acss_ppl.base.arrays import Array
from acss_ppl.base.compat import bambi_intercepts, bambi_parameters
from acss_ppl.base.errors import ModelError
from acss_ppl.engine.graphs.graphs import evaluate, shape_of
from acss_ppl.model.design.formulae import columns_of_formulas
from acss_ppl.model.design.matching import Dictionary
from acss_ppl.model.reading.layout import Layout
from acss_ppl.model.reading.plain import plain_model
from acss_ppl.model.reading.view import DataView


class Foreign(ABC):
    """A model in another language, or in another form."""

    @abstractmethod
    def opened(self) -> Any:
        """Return the model's `Source` if it could be read into PyMC, and otherwise a `Simulable`."""


class Program(Protocol):
    """What the package asks of the program, in another language, that a PyMC model was read from."""

    language: ClassVar[str]

    def names_to_test(self, var_names: str | Sequence[str] | None) -> Sequence[str]:
        """Return the model's observed variables that a call with these `var_names` tests."""

    def view_of(self, names: Sequence[str]) -> DataView | None:
        """Return how these variables are made from the user's data, or None if they are those data."""

    def group_name(self, name: str, n_groups: int) -> str | None:
        """Return the name of the index that picks among a variable's groups, if there is one."""

    def groups_of(self, fit: Any) -> Any:
        """Return a fit of the program as ArviZ's groups, in the PyMC model's variables."""

    def doubts_at(self, likelihood: Any, theta: Array, draws: Array) -> list[str]:
        """Return warnings where `draws`, data sets simulated at θ, are not the program's."""


def opened(model: Any) -> Any:
    """Return what a `Foreign` model is read as, a `Source` or a `Simulable`; any other model unchanged."""
    return model.opened() if isinstance(model, Foreign) else model


class ExpandedModel(pm.Model):
    """What `acss.expand` returns: a PyMC model that remembers what its graph cannot say of the user's.

    `inherited` holds those fields of the first model's `Source`, such as a Bambi model's frame.
    """

    inherited: dict[str, Any]


@dataclass(frozen=True, eq=False)
class Source:
    """A user's model as a PyMC model. It can be pickled, which a Bambi model cannot always be."""

    model: pm.Model
    frame: pd.DataFrame | None = None
    """The rows of a Bambi model's data that it uses."""
    formula_columns: Dictionary | None = None
    """The variables of a Bambi model's formulas, and the columns that are made of them."""
    values: dict[Any, Array] = field(default_factory=dict)
    """The model's arrays as they were when it was given, whatever is done to them later."""
    bambi: Any = None
    """The built Bambi model, if it is one. It is left behind in pickling."""
    warnings: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    """How it was read, where the user should know that."""
    program: Program | None = None
    """The Stan program that it was read from, if any."""
    centred_intercepts: dict[str, tuple[list[str], Array]] = field(default_factory=dict)
    """For each intercept that Bambi samples at the predictors' means: those terms, and the means."""
    counts: Array | None = None
    """If the model was declared on a table of counts: for each expanded row, the count of its own."""
    view: DataView | None = None
    """How its data were made from the user's, if it was expanded from a program that says so."""
    variable_names: dict[str, str] = field(default_factory=dict)
    """For the containers and dims that `expand` made, the names of their variables."""

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"bambi": None}

    def with_view(self, layout: Layout) -> Layout:
        """Return `layout` with the map from its variables back to the user's own data, if they differ."""
        if self.program is None:
            has_them = self.view is not None and set(self.view.parts) <= set(layout.names)
            return replace(layout, view=self.view) if has_them else layout
        return replace(
            layout, view=self.program.view_of(layout.names), language=self.program.language
        )

    def labels_of(self, name: str) -> pd.Index | None:
        """Return the labels of a variable's flattened entries, or None unless all its dims have
        coordinates.
        """
        dims = self.model.named_vars_to_dims.get(name, ())
        axes = [self.model.coords.get(dim) for dim in dims]
        if not axes or any(labels is None for labels in axes):
            return None
        if len(axes) == 1:
            return pd.Index(axes[0], name=dims[0], tupleize_cols=False)
        return pd.MultiIndex.from_product(axes, names=dims)

    def group_name(self, name: str, n_groups: int) -> str:
        """Return what the `n_groups` groups of the free variable `name` are, such as "county"; or ""."""
        if self.program is not None and (index := self.program.group_name(name, n_groups)):
            return str(index)
        dims = [dim for dim in self.model.named_vars_to_dims.get(name, ()) if dim]
        dims.sort(key=lambda dim: len(self.model.coords.get(dim) or ()) != n_groups)
        if self.frame is not None and "|" in name:  # Bambi's term, such as "Days|Subject_offset".
            return name.rpartition("|")[2].removesuffix("_offset")
        of_bambi = [
            dim.removesuffix("__factor_dim") for dim in dims if dim.endswith("__factor_dim")
        ]
        name = [*of_bambi, *dims, ""][0]
        return self.variable_names.get(name, name)


def _is_bambi(model: Any) -> bool:
    """Tell whether this is a Bambi model, without importing Bambi."""
    # Bambi is an extra. If nothing has imported it, this is none of its models.
    return "bambi" in sys.modules and isinstance(model, sys.modules["bambi"].Model)


def is_model(model: Any) -> bool:
    """Tell whether an argument is a PyMC model, a Bambi model, a `StanProgram` or a `Counted`."""
    return isinstance(model, pm.Model | Foreign) or _is_bambi(model)


def as_source(model: Any) -> Source:
    """Return any model with a density as a `Source`: a plain PyMC model, and what came with it.

    A Bambi model that is not built yet is built on a copy. An object that keeps a PyMC model as `.model`
    will do too.
    """
    if isinstance(reading := opened(model), Source):
        return reading
    if isinstance(model, Foreign):
        raise ModelError(f"This needs the model's density, but {reading.reason}.")
    if isinstance(model, ExpandedModel) and _has_its_first_rows(model):
        return Source(model, values=_arrays_of(model), **model.inherited)
    if isinstance(model, pm.Model):
        model = plain_model(model)
        return Source(model, values=_arrays_of(model))
    if _is_bambi(model):
        if not model.built:
            model = copy.copy(model)
            model.build()
        # Bambi lists the parameter of the main formula first. A constant one has no design.
        designs = [
            part.design for part in bambi_parameters(model).values() if hasattr(part, "design")
        ]
        built = model.backend.model
        frame = model.data
        if len(designs[0].data) < len(frame):  # With dropna=True.
            frame = frame.dropna(subset=designs[0].data.columns)
        notes = tuple(filter(None, (_coding(built, rv, frame) for rv in built.observed_RVs)))
        return Source(
            model=built,
            frame=frame,
            formula_columns=columns_of_formulas(designs, frame),
            values=_arrays_of(built),
            bambi=model,
            notes=notes,
            centred_intercepts=bambi_intercepts(model),
        )
    if isinstance(
        getattr(model, "model", None), pm.Model
    ):  # As libraries built on PyMC keep theirs.
        return as_source(model.model)
    raise TypeError(
        f"model must be a PyMC or a Bambi model, or a StanProgram; got {type(model).__name__}. check "
        "and goodness_of_fit also take a Simulated."
    )


def _has_its_first_rows(model: ExpandedModel) -> bool:
    """Tell whether the frame still has a row for each observation, as it may not after `set_data`."""
    frame = model.inherited["frame"]
    return frame is None or len(frame) == shape_of(model.observed_RVs[0])[0]


def _coding(model: pm.Model, rv: Any, frame: pd.DataFrame) -> str:
    """Say which number Bambi gave to each label of a response that is text. For any other, return ""."""
    if rv.name not in frame or pd.api.types.is_numeric_dtype(frame[rv.name]):
        return ""
    (codes,) = evaluate([model.rvs_to_values[rv]])
    if codes.shape != (len(frame),):
        return ""
    labels = frame[rv.name].astype(str).groupby(codes).unique()
    codings = (f"{code:g} is {' or '.join(map(repr, of_code))}" for code, of_code in labels.items())
    return f"{rv.name!r} is coded as numbers, which is how statistics get it: {', '.join(codings)}."


def _arrays_of(model: pm.Model) -> dict[Any, Array]:
    """Return a snapshot of every constant or shared array that the observed variables depend on."""
    return {
        variable: np.array(variable.data)
        if isinstance(variable, Constant)
        else variable.get_value()
        for variable in ancestors(model.observed_RVs)
        if isinstance(variable, Constant | SharedVariable)
        and isinstance(variable.type, pt.TensorType)
        and variable.type.ndim
    }
