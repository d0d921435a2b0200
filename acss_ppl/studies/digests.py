"""SHA-256 digests of models, data and settings that are the same in every process.

A pickle would not do, since it holds file names, memory layouts and the order of sets. Here each value is
split into a *kind*, which has a stable `repr`, and named *parts*; its digest is the hash of the kind and of
the parts' digests. Checkpoints of format 2 hold the same digests, so the quoted words must not change.

Code is not read. A function is known by its name and by the numbers and arrays that it holds.
"""

from __future__ import annotations

import dataclasses
import functools
import hashlib
import inspect
import sys
from collections.abc import Iterator, Mapping, Sequence
from types import FunctionType, MethodType, ModuleType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import xarray as xr
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.graph.traversal import toposort

GRAPH = f"graph under PyMC {pm.__version__}, PyTensor {pytensor.__version__}"
"""The name of a graph as a part. Other versions build other graphs, which cannot be compared."""

_NAMED_DEPTH = 4
_MOST_NAMED_PARTS = 50
"""Parts get digests of their own down to that depth and up to this number, so a refusal can name them."""
_GREATEST_DEPTH = 60
_HEX_DIGITS = 16
_LIBRARIES = sys.stdlib_module_names | {
    "acss_ppl", "arviz", "bambi", "numpy", "pandas", "pymc", "pytensor", "scipy", "xarray",
}  # fmt: skip
"""Their functions and classes are known by name alone."""
_ATOMS = (type(None), bool, int, float, complex, str, bytes, range, type(...), np.dtype)
_GENERATORS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator)


class Digest(NamedTuple):
    """The hash of a value, and whether that value holds a function or a class of the user's."""

    text: str
    has_user_code: bool


class _Split(NamedTuple):
    kind: Any
    parts: Mapping[str, Any] = {}
    is_user_code: bool = False


def digests(value: Any, name: str) -> dict[str, Digest]:
    """Return a digest for `value` and for each of its parts, by paths such as "name > penalty".

    The digest of a value whose parts are listed covers only their names. So two values are alike if they
    agree on every path that both have.
    """
    return dict(_digests_by_path(value, name, _NAMED_DEPTH))


def _digests_by_path(value: Any, path: str, depth: int) -> Iterator[tuple[str, Digest]]:
    """Yield digests of `value` and of its parts down to `depth`, so that a change can be named.

    Each comes with its path, such as "estimator > penalty".
    """
    split = _split(value)
    is_whole = isinstance(value, list | tuple) or split.is_user_code
    if is_whole or depth == 0 or len(split.parts) > _MOST_NAMED_PARTS:
        yield path, _Hasher().digest(value)
        return
    # This drops the versions from `GRAPH`, so that an upgrade leaves the parent's digest as it is.
    names = [name.partition(" under ")[0] for name in split.parts]
    yield path, Digest(_hash(split.kind, names), has_user_code=False)
    for name, part in split.parts.items():
        yield from _digests_by_path(part, f"{path} > {name}", depth - 1)


class _Hasher:
    """Hashes a value with all its parts, which may be shared or may refer back to it."""

    def __init__(self) -> None:
        self._enclosing: list[int] = []
        # Each value is kept beside its digest, so that no other can take its id.
        self._finished: dict[int, tuple[Any, Digest]] = {}

    def digest(self, value: Any) -> Digest:
        """Hash a value from its kind and its parts' digests.

        A cycle, or too deep a part, gets a placeholder.
        """
        if id(value) in self._enclosing or len(self._enclosing) > _GREATEST_DEPTH:
            return Digest("enclosing", has_user_code=False)
        if id(value) not in self._finished:
            split = _split(value)
            self._enclosing.append(id(value))
            parts = {name: self.digest(part) for name, part in split.parts.items()}
            self._enclosing.pop()
            text = _hash(split.kind, [(name, part.text) for name, part in parts.items()])
            has_user_code = split.is_user_code or any(part.has_user_code for part in parts.values())
            self._finished[id(value)] = value, Digest(text, has_user_code)
        return self._finished[id(value)][1]


def _hash(*items: Any) -> str:
    return hashlib.sha256(repr(items).encode(errors="backslashreplace")).hexdigest()[:_HEX_DIGITS]


def _split(value: Any) -> _Split:
    """Take any value apart into a kind, which is hashed as it is, and named parts that are hashed in turn."""
    if isinstance(value, np.generic) and value.dtype.kind in "biufUS":
        value = value.item()
    if isinstance(value, _ATOMS):
        return _Split(value)
    if isinstance(value, list | tuple):
        return _Split("sequence", {str(position): item for position, item in enumerate(value)})
    if isinstance(value, set | frozenset):
        return _Split(("set", sorted(_Hasher().digest(item).text for item in value)))
    if isinstance(value, _GENERATORS):  # Its state moves with use.
        return _Split("random numbers")
    return _split_data(value) or _split_graph(value) or _split_code(value) or _split_object(value)


def _split_data(value: Any) -> _Split | None:
    """Take apart an array, a pandas or xarray object, or a mapping. Return None for anything else."""
    if np.ma.isMaskedArray(value):
        return _Split("masked", {"mask": np.ma.getmaskarray(value), "values": value.compressed()})
    if isinstance(value, np.ndarray):
        if value.dtype.kind not in "biufcmMSU":
            return _Split(value.shape, {"cells": value.ravel().tolist()})
        return _Split((value.shape, value.dtype.str, hashlib.sha256(value.tobytes()).hexdigest()))
    if isinstance(value, pd.DataFrame):
        return _Split("frame", {"columns": [column for _, column in value.items()]})
    if isinstance(value, pd.Series):
        return _Split("column", {"name": value.name, "index": value.index, "values": value.array})
    if isinstance(value, pd.Categorical):
        return _Split(value.ordered, {"categories": value.categories, "codes": value.codes})
    if isinstance(value, pd.Index | pd.api.extensions.ExtensionArray):
        return _Split("values", {"values": np.asarray(value)})
    # The attributes of xarray's objects are left out, since they hold the time of sampling.
    if isinstance(value, xr.DataTree):
        return _Split("tree", value.to_dict())
    if isinstance(value, xr.Dataset):
        return _Split("dataset", {str(name): item.values for name, item in value.variables.items()})
    if isinstance(value, xr.DataArray):
        return _Split(value.dims, {"values": value.values})
    if isinstance(value, Mapping):
        has_names = all(isinstance(key, str) for key in value)
        return _Split("mapping", dict(value) if has_names else {"items": list(value.items())})
    return None


def _split_graph(value: Any) -> _Split | None:
    """Take apart a PyMC model, a PyTensor variable or an operation. Return None for anything else."""
    if isinstance(value, pm.Model):
        observed = [value.rvs_to_values[rv] for rv in value.observed_RVs]
        declared = _steps([*value.basic_RVs, *value.potentials, *observed])
        # A CustomDist's density, and each transform, shows only in the log density.
        density = _steps(value.logp(sum=False))
        return _Split(sorted(rv.name for rv in value.basic_RVs), {GRAPH: [declared, density]})
    if isinstance(value, Variable):
        return _Split("graph", {GRAPH: _steps([value])})
    if isinstance(value, Op):
        return _Split("operation", {"class": type(value), **_settings_of(value)})
    return None


def _settings_of(op: Op) -> dict[str, Any]:
    """Return what tells a PyTensor operation from others of its class: a graph, properties or functions."""
    if isinstance(op, HasInnerGraph):
        return {"inner": _steps(op.inner_outputs, op.inner_inputs)}
    settings = {name: getattr(op, name) for name in getattr(op, "__props__", None) or ()}
    if settings and _is_from_a_library(type(op)):
        return settings
    functions = {name: item for name, item in vars(op).items() if isinstance(item, FunctionType)}
    return settings | functions


def _steps(outputs: Sequence[Variable], inputs: Sequence[Variable] = ()) -> list[Any]:
    """Return a graph as a flat list, in which a step refers to earlier ones by their places."""
    positions = {variable: position for position, variable in enumerate(inputs)}
    steps: list[Any] = []

    def position_of(variable: Variable) -> int:
        if variable not in positions:
            positions[variable] = len(positions)
            if isinstance(variable, SharedVariable):
                steps.append(variable.get_value(borrow=True))
            else:
                steps.append(variable.data if isinstance(variable, Constant) else variable.name)
        return positions[variable]

    for node in toposort(outputs):
        steps.append((node.op, [position_of(variable) for variable in node.inputs]))
        for variable in node.outputs:
            positions[variable] = len(positions)
    output_positions = [position_of(variable) for variable in outputs]
    return [*steps, output_positions]


def _package_of(value: Any) -> str:
    """Return only the top-level package, since a library may move things among its modules."""
    return (value.__module__ or "").partition(".")[0]


def _is_from_a_library(value: Any) -> bool:
    return _package_of(value) in _LIBRARIES


def _split_code(value: Any) -> _Split | None:
    """Take apart a function, a class or a module. Return None for anything else.

    A library's is known by its name. A user's is known by its name and the numbers in it, and is marked as
    user code.
    """
    if isinstance(value, ModuleType):
        return _Split(("module", value.__name__))
    if isinstance(value, MethodType):
        return _Split("method", {"function": value.__func__, "self": value.__self__})
    if isinstance(value, functools.partial):
        parts = {"function": value.func, "arguments": value.args, "with": value.keywords}
        return _Split("partial", parts)
    if isinstance(value, type | FunctionType):
        # Its name has "<locals>" or "<lambda>", so it may hold values that the name does not show.
        is_made_by_a_call = isinstance(value, FunctionType) and "<" in value.__qualname__
        if _is_from_a_library(value) and not is_made_by_a_call:
            return _Split(f"{_package_of(value)}.{value.__qualname__}")
        numbers = _numbers_in(value) if isinstance(value, FunctionType) else []
        return _Split(value.__name__, {"numbers": numbers}, is_user_code=True)
    if callable(value) and hasattr(value, "__wrapped__"):  # Such as Numba's functions, and caches.
        return _split(value.__wrapped__)
    return None


def _numbers_in(function: FunctionType) -> list[Any]:
    """Return the numbers and arrays among a function's constants, its defaults and the variables it reads."""
    try:
        variables = inspect.getclosurevars(function)
    except ValueError:  # It reads a variable that has not been assigned yet.
        variables = inspect.ClosureVars({}, {}, {}, set())
    held = [
        *function.__code__.co_consts,
        *(function.__defaults__ or ()),
        *(function.__kwdefaults__ or {}).values(),
        *variables.nonlocals.values(),
        *(variables.globals[name] for name in sorted(variables.globals)),
    ]
    kinds = (int, float, np.number, np.ndarray, pd.Series, pd.DataFrame)
    return [value for value in held if isinstance(value, kinds)]


def _split_object(value: Any) -> _Split:
    """Split a dataclass into its fields, and any other object as pickle would."""
    is_user_code = not _is_from_a_library(type(value))
    if dataclasses.is_dataclass(value):
        # Leaving defaults out lets a later release add a field.
        fields = {
            field.name: getattr(value, field.name, None)
            for field in dataclasses.fields(value)
            if not _is_default(getattr(value, field.name, None), field.default)
        }
        return _Split("object", {"class": type(value), **fields}, is_user_code)
    try:
        reduced = value.__reduce_ex__(4)
    except Exception:  # A lock, a file or a connection: pickling may raise anything.
        return _Split("object", {"class": type(value)}, is_user_code)
    if isinstance(reduced, str):
        return _Split(reduced)
    padded: list[Any] = [*reduced, None, None, None]
    constructor, arguments, state, items, pairs = padded[:5]
    contents = [constructor, arguments, list(items or ()), list(pairs or ())]
    has_names = isinstance(state, dict) and all(isinstance(key, str) for key in state)
    attributes = dict(sorted(state.items())) if has_names else {"state": state}
    return _Split(
        "object", attributes | {"its class": type(value), "contents": contents}, is_user_code
    )


def _is_default(value: Any, default: Any) -> bool:
    return isinstance(value, _ATOMS) and type(value) is type(default) and value == default
