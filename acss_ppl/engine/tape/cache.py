"""Remembers tapes by the structure of their graphs, so that a model with new data is derived once."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort

from acss_ppl.engine.tape.tape import Tape

_MAX_TAPES = 24
_MAX_NUMBERS = 100_000
"""With more constants than this, deriving is cheap beside sampling and remembering is not."""

_tapes: dict[Hashable, Tape] = {}
_lock = threading.Lock()


def remembered(name: str, graphs: Sequence[Any], derive: Callable[[], Tape]) -> Tape:
    """Return the tape from `derive`, or the one that it gave for equal `name` and `graphs`.

    So `derive` must be a function of those two alone.
    """
    structure = _structure(graphs)
    if structure is None:
        return derive()
    with _lock:
        tape = _tapes.pop((name, structure), None)
    tape = tape or derive()
    with _lock:
        _tapes[name, structure] = tape
        if len(_tapes) > _MAX_TAPES:
            del _tapes[next(iter(_tapes))]  # The one that was used longest ago.
    return tape


def _structure(graphs: Sequence[Any]) -> Hashable | None:
    """Return a key that is equal for graphs of the same operations and constants, or None if unsure."""
    places: dict[Any, Hashable] = {}
    steps = []
    n_numbers = 0

    def key_of(variable: Any) -> Hashable:
        nonlocal n_numbers
        if variable not in places:
            data = variable.data if isinstance(variable, Constant) else variable.name
            if isinstance(data, np.ndarray | np.generic):
                n_numbers += data.size
                data = (data.shape, data.tobytes()) if n_numbers <= _MAX_NUMBERS else data
            if not isinstance(data, tuple | str | None):
                raise TypeError("This constant cannot serve as a key.")
            places[variable] = (variable.type, data)
        return places[variable]

    try:
        for number, apply in enumerate(toposort(graphs)):
            # A user's operation, or one that wraps other code, may hide values of its own.
            if not _is_plain(apply.op):
                return None
            steps.append((apply.op, *map(key_of, apply.inputs)))
            places.update((output, (number, k)) for k, output in enumerate(apply.outputs))
        structure = (*steps, *map(key_of, graphs))
        hash(structure)
    except TypeError:
        return None
    return structure


def _is_plain(op: Any) -> bool:
    """Return whether `op` is PyTensor's own and wraps no graph, so that equality tells what it does."""
    inner = getattr(op, "scalar_op", None) or getattr(op, "core_op", None)
    is_pytensors = type(op).__module__.startswith(("pytensor.tensor", "pytensor.scalar"))
    return is_pytensors and not hasattr(op, "fgraph") and (inner is None or _is_plain(inner))
