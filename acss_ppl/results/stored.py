"""Residuals and what statistics know of the fit, as a file's groups and its header. It holds no model."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from acss_ppl.base.arrays import Array
from acss_ppl.checks.context import Context
from acss_ppl.model.reading.layout import Layout
from acss_ppl.model.residuals.marginals import Marginals
from acss_ppl.model.residuals.stack import Stack
from acss_ppl.model.structure.kinds import Family
from acss_ppl.model.structure.levels import Level

Groups = dict[str, xr.Dataset]
Header = dict[str, Any]
_ARRAYS_OF_A_FAMILY = ("probabilities", "zero_chances", "covariance")


def arrays_in(groups: Groups, name: str) -> dict[str, Array]:
    return {str(key): variable.values for key, variable in groups.get(name, {}).items()}


def group_of(arrays: dict[str, Array]) -> xr.Dataset:
    return xr.Dataset(
        {
            name: ([f"{name}_axis_{axis}" for axis in range(np.ndim(values))], values)
            for name, values in arrays.items()
        }
    )


def put_stack(groups: Groups, name: str, stack: Stack, with_x: bool = True) -> Header:
    """The user's names for variables and levels go in the header, and never name an array."""
    arrays = {key: values for key, values in stack.arrays().items() if with_x or key != ("x",)}
    keys = {key[0] if len(key) == 1 else f"{key[0]}_{k}": key for k, key in enumerate(arrays)}
    groups[name] = group_of({stored: arrays[key] for stored, key in keys.items()})
    return keys


def get_stack(groups: Groups, name: str, keys: Header, x: Array | None = None) -> Stack:
    arrays = arrays_in(groups, name)
    found = {tuple(key): arrays[stored] for stored, key in keys.items()}
    return Stack.of_arrays(found if x is None else {("x",): x} | found)


def put_context(groups: Groups, prefix: str, context: Context) -> Header:
    marginals, size = context.marginals, context.layout.size
    named = np.array(list(context.model_columns.values())).reshape(-1, size)
    variables = {
        "mean": ("entry", marginals.mean),
        "location": ("entry", marginals.location),
        "mean_error": ("entry", np.broadcast_to(marginals.mean_error, size)),
        "scale": ("entry", marginals.scale),
        "covariates": (["entry", "covariate"], context.model_covariates),
        "named": (["name", "entry"], named),
    }
    for k, family in enumerate(marginals.families()):
        for name in _ARRAYS_OF_A_FAMILY:
            if (values := getattr(family, name)) is not None:
                variables[f"{name}_{k}"] = (
                    [f"{name}_{k}_axis_{a}" for a in range(values.ndim)],
                    values,
                )
    groups[f"{prefix}fit"] = xr.Dataset(variables)
    groups |= {f"level_{k}": _level_group(level) for k, level in enumerate(context.levels)}
    return {
        "families": [
            vars(family) | dict.fromkeys(_ARRAYS_OF_A_FAMILY) for family in marginals.families()
        ],
        "covariates": list(context.model_columns),
        "has_fitted_effects": context.has_fitted_effects,
        "levels": [
            {
                "name": level.name,
                "labels": list(map(str, level.labels)),
                "covariates": list(level.covariates),
                "is_series": bool(level.is_series),
                "group_name": level.group_name,
            }
            for level in context.levels
        ],
    }


def _level_group(level: Level) -> xr.Dataset:
    covariates = np.array(list(level.covariates.values()), float).reshape(-1, len(level.labels))
    variables = {"covariates": (["covariate", "member"], covariates)}
    if level.group_of_entry is not None:
        variables["group_of_entry"] = (["entry"], level.group_of_entry)
    if level.covariance is not None:
        variables["covariance"] = (["member", "other member"], level.covariance)
    return xr.Dataset(variables)


def get_context(
    groups: Groups, prefix: str, header: Header, layout: Layout, observed: Array
) -> Context:
    """Earlier formats lack some parts."""
    fit = arrays_in(groups, f"{prefix}fit")
    families = tuple(
        Family(
            **f
            | {"traits": tuple(f["traits"])}
            | {n: fit.get(f"{n}_{k}") for n in _ARRAYS_OF_A_FAMILY}
        )
        for k, f in enumerate(header.get("families", ()))
    )
    levels = tuple(
        _level(described, arrays_in(groups, f"level_{k}"))
        for k, described in enumerate(header.get("levels", ()))
    )
    marginals = Marginals(
        fit["mean"],
        fit["scale"],
        lambda x: (x - fit["mean"]) / fit["scale"],
        lambda: families,
        fit.get("mean_error", 0.0),
        fit.get("location"),
    )
    return Context(
        layout,
        marginals,
        fit["covariates"],
        dict(zip(header["covariates"], fit["named"], strict=True)) if "named" in fit else None,
        level_sizes=tuple(len(level.labels) for level in levels),
        observed=observed,
        levels=levels,
        has_fitted_effects=header.get("has_fitted_effects", False),
    )


def _level(described: Header, arrays: dict[str, Array]) -> Level:
    return Level(
        described["name"],
        tuple(described["labels"]),
        dict(zip(described["covariates"], arrays["covariates"], strict=True)),
        arrays.get("group_of_entry"),
        described["is_series"],
        described.get("group_name", ""),
        arrays.get("covariance"),
    )
