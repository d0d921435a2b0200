"""A program as stanli runs it."""

from __future__ import annotations

import io
import json
import re
import threading
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import redirect_stdout
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import ModelError, quietly
from acss_ppl.engine.tape.stanli_runtime import StanUnavailable, fewest_threads, load
from acss_ppl.stan.syntax import Syntax
from acss_ppl.stan.text import ProgramText

SEED = 1
"""Of every model that is built, so that `transformed data` always draws the same numbers."""
Density = Callable[[Array], tuple[float, Array]]
_PRINT = re.compile(r'\bprint\s*\((?:"[^"\n]*"|[^;"])*\)\s*;')
"""These statements go, or they would print at every point of the proof."""
_FUNCTIONS_BLOCK = re.compile(r"\s*functions\s*\{")
_LOG_MIX = " ".join(
    [
        f"real acss_log_mix(vector w, {kind} lp) {{ return log_sum_exp(log(w) + to_vector(lp)); }}"
        for kind in ("vector", "row_vector", "array[] real")
    ]
    + [
        f"real acss_log_mix(vector w, array[] {kind} lp) {{ real total = 0; "
        "for (n in 1:size(lp)) total += log_sum_exp(log(w) + to_vector(lp[n])); return total; }"
        for kind in ("vector", "row_vector")
    ]
)
"""On one line, so that the program's own lines keep their numbers."""
_building = threading.Lock()


def compiled(code: str, folder: Path | None = None) -> str:
    try:
        import bridgestan  # noqa: F401

        load()
    except (ImportError, StanUnavailable) as error:
        raise ImportError(
            "StanProgram needs stanli and bridgestan: install the extra `stan`."
        ) from error
    try:
        return (_compiled.__wrapped__ if "#include" in code else _compiled)(code, folder)
    except (RuntimeError, UnicodeError) as error:
        raise ModelError(f"The Stan program does not parse. {error}") from error


@lru_cache(maxsize=32)
def _compiled(code: str, folder: Path | None) -> str:
    with _building:
        return str(load()[0].stan_to_mir(code, folder))


def _encoded(data: Mapping[str, Array]) -> dict[str, Any]:
    """JSON has no infinity and no NaN, and stanli takes them as words."""
    found: dict[str, Any] = dict(data)
    for name, values in data.items():
        if not np.isfinite(values).all():
            words = np.where(np.isnan(values), "NaN", np.where(values > 0, "Infinity", "-Infinity"))
            found[name] = np.where(np.isfinite(values), values.astype(object), words.astype(object))
    return found


@lru_cache(maxsize=16)
def _as_json(name: str, dtype: str, shape: tuple[int, ...], values: bytes) -> str:
    """Writing the numbers takes longer than building a model, and most are the same for each copy."""
    array = np.frombuffer(values, dtype).reshape(shape)
    return json.dumps(_encoded({name: array}), default=np.ndarray.tolist)[1:-1]


def bridge(mir: str, data: Mapping[str, Array]) -> Any:
    """It has the generated quantities, and serves any thread."""
    # stanli prints a page for each function that it lacks, and our own error names those.
    with _building, redirect_stdout(io.StringIO()):
        return load()[0].bridgestan_model(mir=mir, data=_encoded(data), seed=SEED)


def native(mir: str, data: Mapping[str, Array]) -> Any:
    """It samples, and is quicker to build, but differentiates on only one thread."""
    parts = (_as_json(name, v.dtype.str, v.shape, v.tobytes()) for name, v in data.items())
    text = "{" + ",".join(parts) + "}"
    with _building, quietly(RuntimeWarning):
        return load()[0].Model(mir=mir, data=text, seed=SEED)


def density(mir: str, data: Mapping[str, Array]) -> Density:
    if fewest_threads() > 1:
        return bridge(mir, data).log_density_gradient
    return native(mir, data).log_prob_grad


def variant(
    text: ProgramText, syntax: Syntax, unconstrained: Collection[str] = (), generates: bool = False
) -> str:
    """The program, compiled with no constraints on some variables, and with or without its last block."""
    edits = {}
    for name, tree in syntax.declared("data", "transformed data", "parameters").items():
        if name in unconstrained and tree.type is not None:
            own = tree.type
            sizes = ", ".join(text.code[s.start : s.end] for s in own.sizes[own.array_rank :])
            edits[own.element] = f"{own.kind}[{sizes}]" if sizes else own.kind
    if not generates and (block := syntax.blocks.get("generated quantities")):
        edits[block.start, block.end] = ""
    plain = [(*span, new) for span, new in edits.items()]
    mixtures = [e for e in _own_log_mix(text, syntax) if not any(a <= e[0] < b for a, b in edits)]
    code = _PRINT.sub("{}", text.edited(plain + mixtures))
    if mixtures:
        if not (opening := _FUNCTIONS_BLOCK.match(code)):
            return compiled(f"functions {{ {_LOG_MIX} }} {code}")
        code = f"{opening[0]} {_LOG_MIX} {code[opening.end() :]}"
    return compiled(code)


def _own_log_mix(text: ProgramText, syntax: Syntax) -> Iterator[tuple[int, int, str]]:
    """Yield edits that call `_LOG_MIX`, since stanli lacks the log_mix of a vector of weights."""
    bodies = (function.body for overloads in syntax.functions.values() for function in overloads)
    for tree in (tree for root in (*bodies, *syntax.blocks.values()) for tree in root.walk()):
        if (tree.form, tree.word, len(tree.parts)) == ("call", "log_mix", 2):
            comma = text.code.index(",", tree.parts[0].end)
            yield tree.start, tree.start + len(tree.word), "acss_log_mix(to_vector"
            yield comma, comma + 1, "),"
