"""A list of primitive steps that can be run in batches or specialised to fixed inputs."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.engine.tape.builder import Builder
from acss_ppl.engine.tape.nodes import Node, Step, in_order, step_of

Rule = Callable[[Node, list[Node]], Node | None]
_Plan = list[tuple[Step, tuple[int, ...], int, list[int]]]


class Tape:
    def __init__(self, outputs: Sequence[Node]) -> None:
        self.outputs = list(outputs)
        self.nodes = in_order(outputs)

    def __call__(self, **inputs: Any) -> list[Array]:
        """Evaluate. An output carries the batch axes of those inputs that it depends on."""
        start, input_slots, plan, output_slots = self._schedule
        values = start.copy()
        for name, slot in input_slots:
            values[slot] = inputs[name]
        with np.errstate(all="ignore"):
            for step, args, slot, spent in plan:
                if len(args) == 2:
                    values[slot] = step(values[args[0]], values[args[1]])
                else:
                    values[slot] = step(*[values[arg] for arg in args])
                for arg in spent:
                    values[arg] = None
        return [values[slot] for slot in output_slots]

    def batched(self, batch: tuple[int, ...], **inputs: Any) -> list[Array]:
        """Evaluate, giving every output the leading axes `batch`."""
        return [
            value
            if value.shape == batch + node.shape
            else np.broadcast_to(value, batch + node.shape)
            for value, node in zip(self(**inputs), self.outputs, strict=True)
        ]

    def rewrite(self, builder: Builder, rule: Rule) -> Tape:
        """Rebuild every node; `rule` sees it with its new arguments and may replace it."""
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
        """Fix some nodes at constants. Tapes made with one `builder` share their common parts."""
        build = builder or Builder()
        return self.rewrite(
            build, lambda node, _: build.constant(values[node]) if node in values else None
        )

    def bind(self, builder: Builder | None = None, **values: Any) -> Tape:
        """Fix some inputs, computing now all that depends on them alone."""
        fixed = {n: values[n.attr] for n in self.nodes if n.op == "input" and n.attr in values}
        return self.substitute(fixed, builder)

    def feed(self, builder: Builder, **nodes: Node) -> Tape:
        """Compute some inputs by other nodes."""
        return self.rewrite(
            builder, lambda node, _: nodes.get(node.attr) if node.op == "input" else None
        )

    def select(self, *positions: int) -> Tape:
        return Tape([self.outputs[position] for position in positions])

    def depends_on(self, name: str) -> bool:
        return any(name in node.inputs for node in self.outputs)

    @cached_property
    def width(self) -> int:
        """The largest number of entries that one step computes."""
        return max((node.size for node in self.nodes if node.inputs), default=1)

    @cached_property
    def cost(self) -> int:
        """A rough count of the arithmetic in one evaluation."""
        steps = (node for node in self.nodes if node.inputs and node.op != "reshape")
        return sum(
            n.size * (1 + n.args[0].shape[-1] // 8 if n.op == "matmul" else 1) for n in steps
        )

    @property
    def is_batched(self) -> bool:
        """Whether many data sets share every step."""
        return all(node.attr.is_batched for node in self.nodes if node.op == "opaque")

    @property
    def looped_steps(self) -> int:
        return sum(node.attr.inner_steps for node in self.nodes if node.op == "opaque")

    @cached_property
    def _schedule(self) -> tuple[list[Any], list[tuple[str, int]], _Plan, list[int]]:
        slots = {node: slot for slot, node in enumerate(self.nodes)}
        last_user = {arg: node for node in self.nodes for arg in node.args}
        for node in self.outputs:
            last_user.pop(node, None)
        plan = [
            (
                step_of(node),
                tuple(slots[arg] for arg in node.args),
                slots[node],
                [slots[a] for a in node.args if a.args and last_user.get(a) is node],
            )
            for node in self.nodes
            if node.args
        ]
        start = [node.attr if node.is_constant else None for node in self.nodes]
        inputs = [(node.attr, slots[node]) for node in self.nodes if node.op == "input"]
        return start, inputs, plan, [slots[node] for node in self.outputs]
