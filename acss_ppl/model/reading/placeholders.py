"""A response with one value throughout, as `set_data` leaves behind when a model has predicted."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.traversal import ancestors

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import ModelError, NoVerdict, listed
from acss_ppl.engine.graphs.graphs import evaluate
from acss_ppl.model.reading.declaration import clone_model, uncast
from acss_ppl.model.reading.source import Source, as_source

_MIN_CONSTANT_VALUES = 5
"""Fewer values may well be equal by chance."""


def is_constant(values: Array) -> bool:
    """Return whether all the values are equal, and are too many for that to be chance."""
    return values.size >= _MIN_CONSTANT_VALUES and bool(np.ptp(values.astype(float)) == 0)


def constant_response(data: Mapping[str, Array]) -> str:
    """Return a `NoVerdict` with the likely causes if every variable is constant, and otherwise ""."""
    if not data or not all(map(is_constant, data.values())):
        return ""
    name, values = next(iter(data.items()))
    return NoVerdict(
        f"The response {name!r} is constant: all its {values.size} values are {values.flat[0]:g}, "
        "which says nothing of the model's fit. If they are placeholders left by pm.set_data or by "
        "predicting, set the real data again, or pass the fit as posterior=. If it is the zeros or "
        "the ones trick, declare the real data with pm.CustomDist(logp=..., observed=...). Otherwise "
        "check how the outcomes were coded."
    )


def with_fitted_data(source: Source, observed: Any, constants: Any) -> Source:
    """Return `source`, or where it holds placeholders, a copy with the data that a posterior recorded.

    `observed` and `constants` are that posterior's groups `observed_data` and `constant_data`, or None.
    """
    stale = _holding_placeholders(source.model, observed)
    if not stale or source.frame is not None:
        return source
    model = clone_model(source.model)
    used = set(ancestors([*model.observed_RVs, *model.potentials]))
    recorded = {
        data: constants[data.name]
        for data in model.data_vars
        if data in used and data.name in (constants or ())
    }
    for rv in model.observed_RVs:
        if rv.name not in observed:
            continue
        holder = uncast(model.rvs_to_values[rv])
        if isinstance(holder, SharedVariable):
            recorded[holder] = observed[rv.name]
        elif rv.name in stale:
            model.rvs_to_values[rv] = pt.constant(observed[rv.name].values.astype(rv.dtype))
    try:
        _set_data(model, recorded)
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"{listed(stale)} holds only placeholders, and the posterior's data do not fit into the "
            f"model ({error}). Set the real data again with pm.set_data."
        ) from error
    note = (
        f"The model's {listed(stale)} holds only placeholders, as after predicting, so the data "
        "that the posterior was fitted to were tested."
    )
    return replace(as_source(model), notes=(note,))


def _holding_placeholders(model: pm.Model, observed: Any) -> list[str]:
    """Return the names of the observed variables that are constant now, but varied when fitted."""
    names = []
    for rv in dict.fromkeys(model.observed_RVs):  # Predicting can list one twice.
        if rv.name in (observed or ()) and np.ptp(observed[rv.name].values.astype(float)) > 0:
            (values,) = evaluate([model.rvs_to_values[rv]])
            if np.unique(values).size == 1:
                names.append(rv.name)
    return names


def _set_data(model: pm.Model, recorded: dict[Any, Any]) -> None:
    """Give each pm.Data its recorded DataArray, and each resizable dimension its recorded labels."""
    coords = {dim: array[dim] for array in recorded.values() for dim in array.dims}
    for dim, labels in coords.items():
        if isinstance(model.dim_lengths.get(dim), SharedVariable):
            model.set_dim(dim, len(labels), labels.values)
    for data, array in recorded.items():
        data.set_value(array.values.astype(data.dtype).reshape(array.shape[: data.ndim]))
