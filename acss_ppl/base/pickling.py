"""Pickling of objects that hold PyTensor graphs of any depth."""

from __future__ import annotations

import io
from typing import Any

import cloudpickle
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort


def dumps(value: Any) -> bytes:
    """Return `cloudpickle.dumps(value)`, also where a graph is deeper than Python's stack.

    Pickle follows a graph by recursion, and fails after about a hundred operations in a row, as in
    a recurrence that is written out step by step. `pickle.loads` reads the result.
    """
    file = io.BytesIO()
    _GraphPickler(file).dump(value)
    return file.getvalue()


class _GraphPickler(cloudpickle.Pickler):
    """Writes a graph from its inputs onwards, so that each node refers only to written ones."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self._scheduled: set[Variable] = set()

    def reducer_override(self, value: Any) -> Any:
        """Pickle a graph's node after all its ancestors, listed flat, so that recursion stays shallow."""
        if not isinstance(value, Apply) or self._scheduled.issuperset(value.outputs):
            return super().reducer_override(value)
        upstream = list(toposort(value.inputs, blockers=self._scheduled))
        for node in (*upstream, value):
            self._scheduled.update(node.outputs)
        state = (upstream, value.__getstate__())
        return object.__new__, (type(value),), state, None, None, _restore_node


def _restore_node(node: Apply, state: tuple[list[Apply], dict[str, Any]]) -> None:
    """Set a node's attributes. The nodes upstream came with them only to be written first."""
    vars(node).update(state[1])
