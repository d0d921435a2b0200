"""PyTensor's loops, run a step at a time on a whole batch at once.

A Scan's body becomes a tape of its own. At step t that tape reads entry t of each sequence, and earlier
entries of each state, and writes the next entries. States and other outputs live in buffers of shape
(time, *batch, *entry). The whole loop is one opaque node, which holds all the buffers, flattened.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.base.parallel import stop_if_cancelled
from acss_ppl.engine.tape.builder import Builder
from acss_ppl.engine.tape.nodes import Node, Opaque, Shape
from acss_ppl.engine.tape.tape import Tape

LOOP = "loop"
LowerBody = Callable[[list[Node]], list[Node]]
"""From a node for each of the body's inputs to one for each of its outputs."""


class _Operands(NamedTuple):
    """The inputs of a Scan, by their role."""

    n_steps: Node
    sequences: list[Node]
    states: list[Node]
    """Buffers that start with the initial values of the outputs that are fed back."""
    untraced: list[Node]
    """What is fed back with no history, as a random generator is."""
    lengths: list[Node]
    """Of the outputs that are not fed back."""
    fixed: list[Node]


@dataclass(frozen=True)
class _Buffer:
    """An array over time. Step t reads it at t + k for k in `reads`, and writes likewise."""

    shape: Shape
    reads: Sequence[int]
    writes: Sequence[int]
    dtype: Any


def has_loop(tape: Tape) -> bool:
    """Return whether any step of `tape` is a loop."""
    return any(node.op == "opaque" and node.attr.name == LOOP for node in tape.nodes)


def lower_scan(
    build: Builder, apply: Any, args: list[Node], lower_body: LowerBody, rng: Node
) -> list[Node] | None:
    """Return a node for each output of a Scan whose inputs are `args`.

    It is None for a loop whose length is not fixed, or that feeds back a value with no history other
    than the random source `rng`.
    """
    scan = _split_operands(apply.op.info, args)
    # A node's `inputs` names the tape's inputs that it depends on, so a constant has none.
    has_fixed_length = not (apply.op.info.as_while or scan.n_steps.inputs)
    if not has_fixed_length or any(node is not rng for node in scan.untraced):
        return None
    n_steps = int(scan.n_steps.attr)
    buffers = _state_buffers(apply, scan.states)
    if any(buffer.shape[0] < n_steps + max(*buffer.reads, *buffer.writes) for buffer in buffers):
        return None

    # The body's inputs: the entries that a step reads, and the fixed values that are no constants.
    shapes = [node.shape[1:] for node in scan.sequences]
    shapes += [buffer.shape[1:] for buffer in buffers for _ in buffer.reads]
    entries = [build.input(f"step {k} {shape}", shape) for k, shape in enumerate(shapes)]
    passed = [node for node in scan.fixed if node.inputs and node is not rng]
    stand_ins = {
        node: build.input(f"fixed {k} {node.shape}", node.shape) for k, node in enumerate(passed)
    }
    fixed = [stand_ins.get(node, node) for node in scan.fixed]
    outputs = lower_body([*entries, *scan.untraced, *fixed])
    outputs = outputs[: len(outputs) - len(scan.untraced)]
    n_fed_back = sum(len(buffer.writes) for buffer in buffers)
    for length, node in zip(scan.lengths, outputs[n_fed_back:], strict=True):
        dtype = apply.outputs[len(buffers)].dtype
        buffers.append(_Buffer((int(length.attr), *node.shape), [], [0], dtype))

    operands = [*scan.sequences, *scan.states, *stand_ins]
    loop = _Loop(
        body=Tape(outputs),
        entry_names=[node.attr for node in entries],
        fixed_names=[node.attr for node in stand_ins.values()],
        buffers=buffers,
        n_steps=n_steps,
        n_sequences=len(scan.sequences),
        ranks=[len(node.shape) for node in operands],
    )
    return _output_nodes(build, loop, operands, rng) + scan.untraced


def _split_operands(info: Any, args: list[Node]) -> _Operands:
    """Cut a Scan's flat inputs into their roles, in PyTensor's order and by the counts in `info`."""
    remaining = iter(args)
    return _Operands(
        n_steps=next(remaining),
        sequences=list(islice(remaining, info.n_seqs)),
        states=list(islice(remaining, len(_lags(info)))),
        untraced=list(islice(remaining, info.n_untraced_sit_sot)),
        lengths=list(islice(remaining, info.n_nit_sot)),
        fixed=list(remaining),
    )


def _lags(info: Any) -> list[Sequence[int]]:
    """Return, for each state, the times that a step reads, relative to its own."""
    return [*info.mit_mot_in_slices, *info.mit_sot_in_slices, *info.sit_sot_in_slices]


def _state_buffers(apply: Any, states: list[Node]) -> list[_Buffer]:
    """Describe the buffer of each recurrent state of a Scan: where a step reads it and writes it.

    Offsets are counted from the earliest lag that is read.
    """
    info = apply.op.info
    buffers = []
    for k, (state, reads) in enumerate(zip(states, _lags(info), strict=True)):
        # Only the loop of a gradient writes at other times than its own.
        writes = info.mit_mot_out_slices[k] if k < len(info.mit_mot_out_slices) else (0,)
        earliest = min(reads)
        read_offsets = [lag - earliest for lag in reads]
        write_offsets = [lag - earliest for lag in writes]
        buffers.append(_Buffer(state.shape, read_offsets, write_offsets, apply.outputs[k].dtype))
    return buffers


def _output_nodes(build: Builder, loop: _Loop, operands: list[Node], rng: Node) -> list[Node]:
    """Return a node for each buffer, cut from the one node that runs the loop."""
    is_random = loop.body.depends_on("rng")
    run = loop.run if is_random else partial(loop.run, None)
    step = Opaque(LOOP, run, inner_steps=loop.n_steps * len(loop.body.nodes))
    sizes = [math.prod(buffer.shape) for buffer in loop.buffers]
    whole = build.node("opaque", [rng, *operands] if is_random else operands, (sum(sizes),), step)
    parts = np.split(np.arange(whole.size), np.cumsum(sizes)[:-1])
    nodes = []
    for part, buffer in zip(parts, loop.buffers, strict=True):
        node = build.gather(whole, part.reshape(buffer.shape))
        if buffer.dtype == "bool":
            node = build.elementwise("neq", node, build.constant(0.0))
        nodes.append(node)
    return nodes


@dataclass(frozen=True, eq=False)
class _Loop:
    body: Tape
    entry_names: list[str]
    """The body's inputs that change: one for each sequence, then one for each read of a buffer."""
    fixed_names: list[str]
    buffers: list[_Buffer]
    """Those of the states come first."""
    n_steps: int
    n_sequences: int
    ranks: list[int]
    """The number of axes of each operand, without batch axes."""

    @cached_property
    def _n_states(self) -> int:
        return sum(bool(buffer.reads) for buffer in self.buffers)

    def run(self, source: Any, *operands: Array) -> Array:
        """Return the filled buffers, given the sequences, the states and then the fixed values."""
        leads = [v.shape[: v.ndim - rank] for v, rank in zip(operands, self.ranks, strict=True)]
        batch = np.broadcast_shapes(*leads, () if source is None else source.batch)
        first_fixed = self.n_sequences + self._n_states
        stores = [np.zeros((b.shape[0], *batch, *b.shape[1:])) for b in self.buffers]
        for store, state in zip(stores, operands[self.n_sequences : first_fixed], strict=False):
            np.moveaxis(store, 0, len(batch))[...] = state

        reads = [(np.moveaxis(operands[k], len(leads[k]), 0), 0) for k in range(self.n_sequences)]
        writes = []
        for store, buffer in zip(stores, self.buffers, strict=True):
            reads += [(store, offset) for offset in buffer.reads]
            writes += [(store, offset) for offset in buffer.writes]

        inputs = dict(zip(self.fixed_names, operands[first_fixed:], strict=True))
        for step in range(self.n_steps):
            stop_if_cancelled()
            for name, (array, offset) in zip(self.entry_names, reads, strict=True):
                inputs[name] = array[step + offset].copy()  # The step may write where it has read.
            values = self.body(rng=source, **inputs)
            for (store, offset), value in zip(writes, values, strict=True):
                store[step + offset] = value
        flat = [np.moveaxis(store, 0, len(batch)).reshape(*batch, -1) for store in stores]
        return np.concatenate(flat, axis=-1)
