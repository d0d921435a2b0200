"""PyTensor's loops, run a step at a time on a whole batch at once."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import ModelError
from acss_ppl.base.parallel import stop_if_cancelled
from acss_ppl.engine.tape.builder import Builder
from acss_ppl.engine.tape.nodes import Node, Opaque, Shape
from acss_ppl.engine.tape.tape import Tape

LOOP = "loop"
LowerBody = Callable[[list[Node]], list[Node]]
"""From a node for each of the body's inputs to one for each of its outputs."""


@dataclass(frozen=True)
class _Buffer:
    """An array over time that the body reads at `reads` and writes at `writes`, from the step."""

    shape: Shape
    reads: Sequence[int]
    writes: Sequence[int]
    dtype: Any


def has_loop(tape: Tape) -> bool:
    return any(node.op == "opaque" and node.attr.name == LOOP for node in tape.nodes)


def lower_scan(
    build: Builder, apply: Any, args: list[Node], lower_body: LowerBody, rng: Node
) -> list[Node] | None:
    """None for a loop that stops early, or that carries a value with no history."""
    info, supply = apply.op.info, iter(args)
    n_steps = next(supply)
    sequences = list(islice(supply, info.n_seqs))
    taps = [*info.mit_mot_in_slices, *info.mit_sot_in_slices, *info.sit_sot_in_slices]
    states = list(islice(supply, len(taps)))
    untraced = list(islice(supply, info.n_untraced_sit_sot))
    lengths = list(islice(supply, info.n_nit_sot))
    fixed = list(supply)
    if info.as_while or n_steps.inputs or any(node is not rng for node in untraced):
        return None
    count = int(n_steps.attr)
    written = [*info.mit_mot_out_slices, *[(0,)] * (len(taps) - len(info.mit_mot_out_slices))]
    buffers = [
        _Buffer(
            state.shape,
            [k - min(reads) for k in reads],
            [k - min(reads) for k in writes],
            out.dtype,
        )
        for state, reads, writes, out in zip(states, taps, written, apply.outputs, strict=False)
    ]
    if any(b.shape[0] < count + max(*b.reads, *b.writes) for b in buffers):
        return None

    shapes = [node.shape[1:] for node in sequences]
    shapes += [buffer.shape[1:] for buffer in buffers for _ in buffer.reads]
    changing = [build.input(f"step {k} {shape}", shape) for k, shape in enumerate(shapes)]
    passed = [node for node in fixed if node.inputs and node is not rng]
    stand_ins = {
        node: build.input(f"fixed {k} {node.shape}", node.shape) for k, node in enumerate(passed)
    }
    outputs = lower_body([*changing, *untraced, *(stand_ins.get(node, node) for node in fixed)])
    outputs = outputs[: len(outputs) - len(untraced)]
    n_recurrent = sum(len(buffer.writes) for buffer in buffers)
    for length, node in zip(lengths, outputs[n_recurrent:], strict=True):
        dtype = apply.outputs[len(buffers)].dtype
        buffers.append(_Buffer((int(length.attr), *node.shape), [], [0], dtype))

    body = Tape(outputs)
    operands = [*sequences, *states, *stand_ins]
    names = [node.attr for node in (*changing, *stand_ins.values())]
    run = _runner(
        body, names, buffers, count, len(sequences), [len(node.shape) for node in operands]
    )
    is_random = body.depends_on("rng")
    step = Opaque(
        LOOP, run if is_random else partial(run, None), inner_steps=count * len(body.nodes)
    )
    sizes = [math.prod(buffer.shape) for buffer in buffers]
    whole = build.node("opaque", [rng] * is_random + operands, (sum(sizes),), step)
    parts = np.split(np.arange(whole.size), np.cumsum(sizes)[:-1])
    made = [
        build.gather(whole, part.reshape(b.shape)) for part, b in zip(parts, buffers, strict=True)
    ]
    return [
        build.elementwise("neq", node, build.constant(0.0)) if buffer.dtype == "bool" else node
        for node, buffer in zip(made, buffers, strict=True)
    ] + untraced


def _runner(
    body: Tape,
    names: list[str],
    buffers: list[_Buffer],
    count: int,
    n_sequences: int,
    ranks: list[int],
) -> Callable[..., Array]:
    n_states = sum(bool(buffer.reads) for buffer in buffers)

    def run(source: Any, *values: Array) -> Array:
        leads = [
            value.shape[: value.ndim - rank] for value, rank in zip(values, ranks, strict=True)
        ]
        batch = np.broadcast_shapes(*leads, () if source is None else source.batch)
        by_time = [np.moveaxis(values[k], len(leads[k]), 0) for k in range(n_sequences)]
        stores = [np.zeros((b.shape[0], *batch, *b.shape[1:])) for b in buffers]
        for store, state in zip(stores[:n_states], values[n_sequences:], strict=False):
            np.moveaxis(store, 0, len(batch))[...] = state
        pairs = list(zip(stores, buffers, strict=True))
        reads = [(array, 0) for array in by_time] + [(s, k) for s, b in pairs for k in b.reads]
        writes = [(store, k) for store, buffer in pairs for k in buffer.writes]
        given = dict(zip(names[len(reads) :], values[n_sequences + n_states :], strict=True))
        for step in range(count):
            stop_if_cancelled()
            for name, (array, k) in zip(names, reads, strict=False):
                given[name] = array[step + k].copy()  # The step may write where it has read.
            for (store, k), value in zip(writes, body(rng=source, **given), strict=True):
                store[step + k] = value
        flat = [np.moveaxis(store, 0, len(batch)).reshape(*batch, -1) for store in stores]
        return np.concatenate(flat, axis=-1)

    return run


def rejection(proposal: Tape, names: list[str], most_tries: int) -> Callable[..., Array]:
    """Draws of a truncated variable. Its arguments are a random source, the bounds, then `names`."""

    def run(source: Any, lower: Array, upper: Array, *values: Array) -> Array:
        given = dict(zip(names, values, strict=True), rng=source)
        (draws,) = proposal(**given)
        for _ in range(most_tries):
            stop_if_cancelled()
            outside = (draws < lower) | (draws > upper)
            if not outside.any():
                return draws
            draws = np.where(outside, proposal(**given)[0], draws)
        raise ModelError(
            f"A truncated variable gave no draw inside its bounds in {most_tries} tries. "
            "Give its parameters an initval= nearer the data, or raise its max_n_steps."
        )

    return run
