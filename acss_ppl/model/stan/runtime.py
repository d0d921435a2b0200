"""A program as stanli runs it."""

from __future__ import annotations

import io
import re
import threading
from collections.abc import Callable, Collection, Mapping
from contextlib import redirect_stdout
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import ModelError, quietly
from acss_ppl.engine.tape.stanli_runtime import StanUnavailable, fewest_threads, load
from acss_ppl.model.stan.syntax import Syntax
from acss_ppl.model.stan.text import ProgramText

SEED = 1
"""Of every model that is built, so that `transformed data` always draws the same numbers."""
Density = Callable[[Array], tuple[float, Array]]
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


def bridge(mir: str, data: Mapping[str, Array]) -> Any:
    """It has the generated quantities, and serves any thread."""
    # stanli prints a page for each function that it lacks, and our own error names those.
    with _building, redirect_stdout(io.StringIO()):
        return load()[0].bridgestan_model(mir=mir, data=_encoded(data), seed=SEED)


def native(mir: str, data: Mapping[str, Array]) -> Any:
    """It samples, and is quicker to build, but differentiates on only one thread."""
    with _building, quietly(RuntimeWarning):
        return load()[0].Model(mir=mir, data=_encoded(data), seed=SEED)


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
    code = text.edited([(*span, new) for span, new in edits.items()])
    # What a program prints would be printed at each point of the proof.
    return compiled(re.sub(r"\bprint\s*\((?:\"[^\"\n]*\"|[^;\"])*\)\s*;", "{}", code))
