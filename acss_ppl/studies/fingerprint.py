"""Digests of users' functions, objects and models that are the same in every process.

A pickle would not do: it holds file names, line numbers and the order of sets, and knows a
module's function only by its name.
"""

from __future__ import annotations

import dataclasses
import dis
import functools
import hashlib
import site
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import xarray as xr
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.graph.traversal import toposort

from acss_ppl.model.reading.source import as_source, is_model

_NAMED_LEVELS = 4
_MOST_NAMED_PARTS = 50
"""Parts are listed by name down to this depth and up to this number; the rest share a digest."""
_DEEPEST = 60
_DIGITS = 16
_PYTHON = f"Python {sys.version_info.major}.{sys.version_info.minor}"
_PYMC = f"PyMC {pm.__version__}, PyTensor {pytensor.__version__}"
_INSTALLED = tuple(
    Path(str(folder)).resolve()
    for folder in (
        sysconfig.get_path("stdlib"),
        site.getusersitepackages(),
        *site.getsitepackages(),
        Path(__file__).parents[1],
    )
)
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, type(...), np.dtype)
_STREAMS = (np.random.Generator, np.random.RandomState, np.random.BitGenerator)

Parts = tuple[Any, Mapping[str, Any]]
"""What an object is, as something with a stable `repr`, and its parts by name."""


def fingerprints(value: Any, name: str) -> dict[str, str]:
    """A digest for `value` and for each of its parts, by paths such as "name > threshold".

    Each digest covers the names of the parts below it, so that two values are alike if they agree
    on the paths that both have. A part that depends on a version has that version in its path.
    """
    return dict(_Walk().named(value, name, _NAMED_LEVELS))


class _Walk:
    def __init__(self) -> None:
        self._open: list[int] = []
        # It keeps each value, so that no other can take its id.
        self._done: dict[int, tuple[Any, str]] = {}

    def named(self, value: Any, path: str, levels: int) -> Iterator[tuple[str, str]]:
        if not levels or id(value) in self._open or isinstance(value, list | tuple):
            yield path, self.digest(value)
            return
        kind, parts = _parts(value)
        if len(parts) > _MOST_NAMED_PARTS:
            yield path, self.digest(value)
            return
        yield path, _hash(kind, [name.partition(" under ")[0] for name in parts])
        self._open.append(id(value))
        for name, part in parts.items():
            yield from self.named(part, f"{path} > {name}", levels - 1)
        self._open.pop()

    def digest(self, value: Any) -> str:
        if id(value) in self._open or len(self._open) > _DEEPEST:
            return "enclosing"
        if id(value) not in self._done:
            kind, parts = _parts(value)
            self._open.append(id(value))
            digests = [(name, self.digest(part)) for name, part in parts.items()]
            self._open.pop()
            self._done[id(value)] = value, _hash(kind, digests)
        return self._done[id(value)][1]


def _hash(*items: Any) -> str:
    return hashlib.sha256(repr(items).encode(errors="backslashreplace")).hexdigest()[:_DIGITS]


def _numbered(items: Any) -> dict[str, Any]:
    return {str(number): item for number, item in enumerate(items)}


def _parts(value: Any) -> Parts:
    if isinstance(value, np.generic) and value.dtype.kind in "biufUS":
        value = value.item()
    if isinstance(value, _PLAIN):
        return value, {}
    if isinstance(value, list | tuple):
        return "sequence", _numbered(value)
    if isinstance(value, set | frozenset):
        return ("set", sorted(_Walk().digest(item) for item in value)), {}
    if isinstance(value, _STREAMS):  # Its state moves with use.
        return "random numbers", {}
    for reader in (_of_data, _of_model, _of_code):
        if (parts := reader(value)) is not None:
            return parts
    return _of_object(value)


def _of_data(value: Any) -> Parts | None:
    if np.ma.isMaskedArray(value):
        return "masked", {"mask": np.ma.getmaskarray(value), "values": value.compressed()}
    if isinstance(value, np.ndarray):
        if value.dtype.kind not in "biufcmMSU":
            return value.shape, {"cells": value.ravel().tolist()}
        return (value.shape, value.dtype.str, hashlib.sha256(value.tobytes()).hexdigest()), {}
    if isinstance(value, pd.DataFrame):
        return "frame", {"columns": [column for _, column in value.items()]}
    if isinstance(value, pd.Series):
        return "column", {"name": value.name, "index": value.index, "values": value.array}
    if isinstance(value, pd.Categorical):
        return value.ordered, {"categories": value.categories, "codes": value.codes}
    if isinstance(value, pd.Index | pd.api.extensions.ExtensionArray):
        return "values", {"values": np.asarray(value)}
    # Their attributes hold the time of sampling.
    if isinstance(value, xr.DataTree):
        return "tree", value.to_dict()
    if isinstance(value, xr.Dataset):
        return "dataset", {str(name): item.values for name, item in value.variables.items()}
    if isinstance(value, xr.DataArray):
        return value.dims, {"values": value.values}
    if isinstance(value, Mapping):
        if all(isinstance(key, str) for key in value):
            return "mapping", dict(value)
        return "mapping", {"items": list(value.items())}
    return None


def _of_model(value: Any) -> Parts | None:
    if is_model(value):
        model = as_source(value).model
        outputs = [*model.basic_RVs, *model.potentials]
        outputs += [model.rvs_to_values[rv] for rv in model.observed_RVs]
        # A CustomDist's density, and each transform, shows only in the log density.
        graph = [_steps(outputs), _steps(model.logp(sum=False))]
        return sorted(rv.name for rv in model.basic_RVs), {f"graph under {_PYMC}": graph}
    if isinstance(value, Variable):
        return "graph", {f"graph under {_PYMC}": _steps([value])}
    if isinstance(value, pytensor.compile.Function):
        return "graph", {f"graph under {_PYMC}": _steps(value.maker.fgraph.outputs)}
    if isinstance(value, Op):
        settings = {name: getattr(value, name) for name in getattr(value, "__props__", None) or ()}
        if isinstance(value, HasInnerGraph):
            settings = {"inner": _steps(value.inner_outputs, value.inner_inputs)}
        elif not _is_installed(type(value).__module__) or not settings:
            settings |= {k: v for k, v in vars(value).items() if isinstance(v, types.FunctionType)}
        return "operation", {"class": type(value), **settings}
    return None


def _steps(outputs: Sequence[Variable], inputs: Sequence[Variable] = ()) -> list[Any]:
    """A graph as a flat list, in which a step refers to earlier ones by their places."""
    places = {variable: place for place, variable in enumerate(inputs)}
    steps: list[Any] = []

    def place_of(variable: Variable) -> int:
        if variable not in places:
            places[variable] = len(places)
            if isinstance(variable, SharedVariable):
                steps.append(variable.get_value(borrow=True))
            else:
                steps.append(variable.data if isinstance(variable, Constant) else variable.name)
        return places[variable]

    for node in toposort(outputs):
        steps.append((node.op, [place_of(variable) for variable in node.inputs]))
        for variable in node.outputs:
            places[variable] = len(places)
    ends = [place_of(variable) for variable in outputs]
    return [*steps, ends]


def _is_installed(module_name: str | None) -> bool:
    module = sys.modules.get(module_name or "")
    if module is None or module_name == "__main__":
        return False
    file = getattr(module, "__file__", None)
    return file is None or any(map(Path(file).resolve().is_relative_to, _INSTALLED))


def _public_name(value: Any) -> str:
    """Without the inner modules, among which a library may move it."""
    return f"{(value.__module__ or '').partition('.')[0]}.{value.__qualname__}"


def _of_code(value: Any) -> Parts | None:
    if isinstance(value, types.ModuleType):
        return ("module", value.__name__), {}
    if isinstance(value, types.FunctionType):
        return _of_function(value)
    if isinstance(value, types.CodeType):
        names = (value.co_names, value.co_varnames[: value.co_argcount + value.co_kwonlyargcount])
        return (value.co_code, value.co_exceptiontable, names), _numbered(value.co_consts)
    if isinstance(value, types.MethodType):
        return "method", {"function": value.__func__, "self": value.__self__}
    if isinstance(value, functools.partial):
        return "partial", {"function": value.func, "arguments": value.args, "with": value.keywords}
    if isinstance(value, property):
        return "property", {"function": value.fget}
    if isinstance(value, functools.cached_property):
        return "property", {"function": value.func}
    if isinstance(value, type):
        # A class made by `exec` claims to be a builtin, but has methods in Python.
        has_code = any(isinstance(member, types.FunctionType) for member in vars(value).values())
        if _is_installed(value.__module__) and not (value.__module__ == "builtins" and has_code):
            return _public_name(value), {}
        members = {
            name: member
            for name, member in vars(value).items()
            if not name.startswith("__") or isinstance(member, types.FunctionType)
        }
        return "class", {"bases": value.__bases__, **members}
    # Such as Numba's functions, caches and static methods.
    if callable(value) and _is_installed(type(value).__module__) and hasattr(value, "__wrapped__"):
        return _parts(value.__wrapped__)
    return None


def _of_function(function: types.FunctionType) -> Parts:
    code = function.__code__
    parts: dict[str, Any] = {}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        try:
            parts[name] = cell.cell_contents
        except ValueError:  # Not assigned yet.
            parts[name] = None
    defaults = [function.__defaults__, function.__kwdefaults__]
    if _is_installed(function.__globals__.get("__name__")):
        is_made_by_a_call = "<" in code.co_qualname
        return _public_name(function), parts | {"defaults": defaults} if is_made_by_a_call else {}
    instructions = [step for inner in _nested(code) for step in dis.get_instructions(inner)]
    for step in instructions:
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in function.__globals__:
            parts[step.argval] = function.__globals__[step.argval]
        elif step.opname == "IMPORT_NAME" and step.argval in sys.modules:
            parts[step.argval] = sys.modules[step.argval]
    used = sorted({name for inner in _nested(code) for name in inner.co_names})
    for name, part in list(parts.items()):
        if isinstance(part, types.ModuleType) and not _is_installed(part.__name__):
            parts |= {f"{name}.{key}": vars(part)[key] for key in used if key in vars(part)}
    if function.__doc__ is not None and code.co_consts[:1] == (function.__doc__,):
        code = code.replace(co_consts=("", *code.co_consts[1:]))
    own = {f"code under {_PYTHON}": [code], "defaults": defaults, "attributes": vars(function)}
    return "function", dict(sorted(parts.items())) | own


def _nested(code: types.CodeType) -> Iterator[types.CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _nested(constant)


def _of_object(value: Any) -> Parts:
    if dataclasses.is_dataclass(value):
        # Leaving defaults out lets a later release add a field.
        fields = {
            field.name: getattr(value, field.name, None)
            for field in dataclasses.fields(value)
            if not _is_default(getattr(value, field.name, None), field.default)
        }
        return "object", {"class": type(value), **fields}
    try:
        reduced = value.__reduce_ex__(4)
    except Exception:  # A lock, a file or a connection: pickling may raise anything.
        return "object", {"class": type(value)}
    if isinstance(reduced, str):
        return reduced, {}
    padded: list[Any] = [*reduced, None, None, None]
    maker, arguments, state, items, pairs = padded[:5]
    contents = [maker, arguments, list(items or ()), list(pairs or ())]
    is_named = isinstance(state, dict) and all(isinstance(key, str) for key in state)
    attributes = {key: state[key] for key in sorted(state)} if is_named else {"state": state}
    return "object", attributes | {"its class": type(value), "contents": contents}


def _is_default(value: Any, default: Any) -> bool:
    return isinstance(value, _PLAIN) and type(value) is type(default) and value == default
