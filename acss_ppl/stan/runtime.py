"""Compiles a program, or a variant of it, and runs it in stanli.

stanli interprets stanc3's intermediate representation of a program, called `mir` here, so it needs no
C++ compiler. It gives the log density that a reading is proved against, and the generated quantities.
"""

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
from acss_ppl.stan.syntax import StanType, Syntax
from acss_ppl.stan.text import ProgramText

SEED = 1
"""Every model is built with this seed, so that `transformed data` always draws the same numbers."""
Density = Callable[[Array], tuple[float, Array]]
"""A function from the unconstrained parameters to the log density and its gradient."""
_PRINT = re.compile(r'\bprint\s*\((?:"[^"\n]*"|[^;"])*\)\s*;')
"""These statements are removed, or they would print at every point of the proof."""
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
"""Stands in for the log_mix that stanli lacks. It is on one line, so that no line number moves."""
_building = threading.Lock()


def compiled(code: str, folder: Path | None = None) -> str:
    """Return a program's `mir`, or raise stanc3's complaint. Included files are sought in `folder`."""
    try:
        import bridgestan  # noqa: F401

        load()
    except (ImportError, StanUnavailable) as error:
        raise ImportError(
            "StanProgram needs stanli and bridgestan: install the extra `stan`."
        ) from error
    # An included file may have changed since the last call, so such a program is not cached.
    compile_code = _compiled.__wrapped__ if "#include" in code else _compiled
    try:
        return compile_code(code, folder)
    except (RuntimeError, UnicodeError) as error:
        raise ModelError(f"The Stan program does not parse. {error}") from error


@lru_cache(maxsize=32)
def _compiled(code: str, folder: Path | None) -> str:
    with _building:
        return str(load()[0].stan_to_mir(code, folder))  # `load()[0]` is the module stanli.


def _encoded(data: Mapping[str, Array]) -> dict[str, Any]:
    """Return the data with infinities and NaN as words, since JSON has no such numbers."""
    encoded: dict[str, Any] = dict(data)
    for name, values in data.items():
        if not np.isfinite(values).all():
            words = np.where(np.isnan(values), "NaN", np.where(values > 0, "Infinity", "-Infinity"))
            encoded[name] = np.where(
                np.isfinite(values), values.astype(object), words.astype(object)
            )
    return encoded


@lru_cache(maxsize=16)
def _as_json(name: str, dtype: str, shape: tuple[int, ...], values: bytes) -> str:
    """Return one variable as a member of a JSON object.

    It is cached: writing takes longer than building a model, and most data are the same in each copy.
    """
    array = np.frombuffer(values, dtype).reshape(shape)
    return json.dumps(_encoded({name: array}), default=np.ndarray.tolist)[1:-1]


def bridge(mir: str, data: Mapping[str, Array]) -> Any:
    """Return a model with BridgeStan's interface. It has the generated quantities, and serves any thread."""
    # stanli prints a page for each function that it lacks, and our own error names those.
    with _building, redirect_stdout(io.StringIO()):
        return load()[0].bridgestan_model(mir=mir, data=_encoded(data), seed=SEED)


def native(mir: str, data: Mapping[str, Array]) -> Any:
    """Return stanli's own model. It samples, and is quicker to build, but serves only one thread."""
    parts = (_as_json(name, v.dtype.str, v.shape, v.tobytes()) for name, v in data.items())
    text = "{" + ",".join(parts) + "}"
    with _building, quietly(RuntimeWarning):
        return load()[0].Model(mir=mir, data=text, seed=SEED)


def density(mir: str, data: Mapping[str, Array]) -> Density:
    """Return the program's log density and gradient, from the model that suits the calling thread."""
    # That is so on any thread but the one that imported stanli, where its own model would crash.
    if fewest_threads() > 1:
        return bridge(mir, data).log_density_gradient
    return native(mir, data).log_prob_grad


def variant(
    text: ProgramText, syntax: Syntax, unconstrained: Collection[str] = (), generates: bool = False
) -> str:
    """Return the `mir` of the program with no constraints on the variables named in `unconstrained`.

    The generated quantities are kept only if `generates` is set.
    """
    # New text, by the (start, end) of the code that it replaces. `element` is that of an element's type.
    replacements = {}
    for name, declaration in syntax.declared("data", "transformed data", "parameters").items():
        if name in unconstrained and declaration.type is not None:
            replacements[declaration.type.element] = _plain_type(text, declaration.type)
    if not generates and (block := syntax.blocks.get("generated quantities")):
        replacements[block.start, block.end] = ""
    edits = [(start, end, new) for (start, end), new in replacements.items()]
    mixture_edits = [
        edit
        for edit in _log_mix_edits(text, syntax)
        if not any(start <= edit[0] < end for start, end in replacements)
    ]
    code = _PRINT.sub("{}", text.edited(edits + mixture_edits))
    return compiled(_with_log_mix(code) if mixture_edits else code)


def _plain_type(text: ProgramText, stan_type: StanType) -> str:
    """Return an element's type without its constraints, such as `vector[K]` for `simplex[K]`."""
    element_sizes = stan_type.sizes[stan_type.array_rank :]
    sizes = ", ".join(text.code[size.start : size.end] for size in element_sizes)
    return f"{stan_type.kind}[{sizes}]" if sizes else stan_type.kind


def _with_log_mix(code: str) -> str:
    """Insert the definition `_LOG_MIX` into a program's block of functions, making one if need be."""
    if opening := _FUNCTIONS_BLOCK.match(code):
        return f"{opening[0]} {_LOG_MIX} {code[opening.end() :]}"
    return f"functions {{ {_LOG_MIX} }} {code}"


def _log_mix_edits(text: ProgramText, syntax: Syntax) -> Iterator[tuple[int, int, str]]:
    """Yield edits that call `_LOG_MIX`, since stanli lacks the log_mix of a vector of weights."""
    for tree in syntax.walk_all():
        if tree.form == "call" and tree.word == "log_mix" and len(tree.parts) == 2:
            comma = text.code.index(",", tree.parts[0].end)
            yield tree.start, tree.start + len(tree.word), "acss_log_mix(to_vector"
            yield comma, comma + 1, "),"
