"""A list of primitive steps that can be run in batches or specialised to fixed inputs."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.engine.tape.builder import Builder
from acss_ppl.engine.tape.nodes import Node, Step, in_order, step_of

Rule = Callable[[Node, list[Node]], Node | None]
"""(a node, its rebuilt arguments) ↦ its replacement, or None to keep it."""

INCOMPLETE_FUNCTIONS = ("BetaInc", "GammaInc", "GammaIncC")
_COST_OF_AN_INCOMPLETE_FUNCTION = 30
"""In elementwise steps. Each value is a series or a continued fraction."""


class _Schedule(NamedTuple):
    """A tape as operations on a list of slots, one for each node."""

    constants: list[Any]
    """The slots at the start."""
    inputs: list[tuple[str, int]]
    steps: list[tuple[Step, tuple[int, ...], int, list[int]]]
    """Each has its function, its arguments' slots, its own slot, and the slots that it reads last."""
    outputs: list[int]


class Tape:
    """A function from named arrays to `outputs`, as the list `nodes` of the steps that they need."""

    def __init__(self, outputs: Sequence[Node]) -> None:
        self.outputs = list(outputs)
        self.nodes = in_order(outputs)

    def __call__(self, **inputs: Any) -> list[Array]:
        """Return the outputs for these inputs, each of shape (*batch, *its own shape).

        The inputs' batch axes broadcast, and an output has only those of the inputs that it depends
        on. Inputs that the tape does not read are ignored.
        """
        schedule = self._schedule
        values = schedule.constants.copy()
        for name, slot in schedule.inputs:
            values[slot] = inputs[name]
        with np.errstate(all="ignore"):
            for step, args, slot, last_read in schedule.steps:
                if len(args) == 2:  # The usual case, without the cost of a list.
                    values[slot] = step(values[args[0]], values[args[1]])
                else:
                    values[slot] = step(*[values[arg] for arg in args])
                for arg in last_read:
                    values[arg] = None
        return [values[slot] for slot in schedule.outputs]

    def batched(self, batch: tuple[int, ...], **inputs: Any) -> list[Array]:
        """Return the outputs, each broadcast to the leading axes `batch`."""
        return [
            value
            if value.shape == batch + node.shape
            else np.broadcast_to(value, batch + node.shape)
            for value, node in zip(self(**inputs), self.outputs, strict=True)
        ]

    def rewrite(self, builder: Builder, rule: Rule) -> Tape:
        """Return the tape with every node rebuilt, or replaced by what `rule` gives for it."""
        new: dict[Node, Node] = {}
        with np.errstate(all="ignore"):
            for node in self.nodes:
                args = [new[arg] for arg in node.args]
                replacement = rule(node, args)
                if replacement is not None:
                    new[node] = replacement
                elif node.op == "input":
                    new[node] = builder.input(node.attr, node.shape)
                else:
                    new[node] = builder.rebuild(node, args) if args else node
        return Tape([new[node] for node in self.outputs])

    def substitute(self, values: Mapping[Node, Any], builder: Builder | None = None) -> Tape:
        """Return the tape with some nodes fixed at constants.

        Tapes that are made with one `builder` share their common parts.
        """
        build = builder or Builder()
        return self.rewrite(
            build, lambda node, _: build.constant(values[node]) if node in values else None
        )

    def bind(self, builder: Builder | None = None, **values: Any) -> Tape:
        """Return the tape with some inputs fixed, and all that depends on them alone computed now."""
        # An input's `attr` is its name.
        fixed = {n: values[n.attr] for n in self.nodes if n.op == "input" and n.attr in values}
        return self.substitute(fixed, builder)

    def feed(self, builder: Builder, **nodes: Node) -> Tape:
        """Return the tape with the named inputs computed by other nodes of `builder`."""
        return self.rewrite(
            builder, lambda node, _: nodes.get(node.attr) if node.op == "input" else None
        )

    def select(self, *positions: int) -> Tape:
        """Return the tape of some of the outputs."""
        return Tape([self.outputs[position] for position in positions])

    def depends_on(self, name: str) -> bool:
        """Return whether any output reads the input `name`."""
        return any(name in node.inputs for node in self.outputs)

    @cached_property
    def width(self) -> int:
        """The largest number of entries that one step computes. Callers size their batches by it."""
        return max((node.size for node in self.nodes if node.inputs), default=1)

    @cached_property
    def cost(self) -> int:
        """A rough count of the arithmetic in one evaluation."""
        total = 0
        for node in self.nodes:
            if node.inputs and node.op != "reshape":
                # BLAS does about eight terms of a product in the time of one elementwise step.
                n_terms = node.args[0].shape[-1] if node.op == "matmul" else 0
                total += node.size * (1 + n_terms // 8)
                if node.op == "map" and node.attr.name in INCOMPLETE_FUNCTIONS:
                    total += node.size * _COST_OF_AN_INCOMPLETE_FUNCTION
        return total

    @property
    def is_batched(self) -> bool:
        """Whether many data sets share every step."""
        return all(node.attr.is_batched for node in self.nodes if node.op == "opaque")

    @property
    def looped_steps(self) -> int:
        """The number of steps that its loops run in one evaluation."""
        return sum(node.attr.inner_steps for node in self.nodes if node.op == "opaque")

    def _scalar_operands(self) -> set[Node]:
        """Return the constants of one entry that enter only arithmetic with a variable of their rank.

        NumPy takes such a step in half the time if the constant has no axes.
        """
        scalars = {node for node in self.nodes if node.is_constant and node.size == 1}
        for node in self.nodes:
            has_the_rank = any(
                arg.inputs and len(arg.shape) == len(node.shape) for arg in node.args
            )
            if not (node.op in ("add", "sub", "mul", "truediv") and has_the_rank):
                scalars.difference_update(node.args)
        return scalars.difference(self.outputs)

    @cached_property
    def _schedule(self) -> _Schedule:
        """The tape as a list of NumPy calls on numbered values, with the point at which each can be freed."""
        slots = {node: slot for slot, node in enumerate(self.nodes)}
        last_user = {arg: node for node in self.nodes for arg in node.args}
        for node in self.outputs:
            last_user.pop(node, None)
        steps = []
        for node in self.nodes:
            if node.args:
                args = tuple(slots[arg] for arg in node.args)
                last_read = [slots[a] for a in node.args if a.args and last_user.get(a) is node]
                steps.append((step_of(node), args, slots[node], last_read))
        constants = [node.attr if node.is_constant else None for node in self.nodes]
        for node in self._scalar_operands():
            constants[slots[node]] = node.attr.reshape(())
        return _Schedule(
            constants=constants,
            inputs=[(node.attr, slots[node]) for node in self.nodes if node.op == "input"],
            steps=steps,
            outputs=[slots[node] for node in self.outputs],
        )
