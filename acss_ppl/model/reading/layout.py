"""Where each named variable sits in the flat vectors x and θ."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import listed
from acss_ppl.model.reading.languages import PYMC
from acss_ppl.model.reading.view import DataView


@dataclass(frozen=True)
class Block:
    """One tested variable. A row is the part of it that has its own log-likelihood term."""

    name: str
    shape: tuple[int, ...]
    start: int = 0
    is_discrete: bool = False
    row_width: int = 1
    dims: tuple[str | None, ...] = ()
    missing: tuple[int, ...] = ()
    """Where the user's flattened array had missing values; they are not part of `shape`."""

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.size)

    @property
    def n_rows(self) -> int:
        return self.size // self.row_width


@dataclass(frozen=True)
class Layout:
    blocks: tuple[Block, ...]
    coords: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    view: DataView | None = None
    """None if the user's data are the blocks themselves."""
    language: str = PYMC
    """That of the user's model, in which advice is given."""

    @property
    def names(self) -> list[str]:
        return [block.name for block in self.blocks]

    @property
    def size(self) -> int:
        return sum(block.size for block in self.blocks)

    @property
    def n_rows(self) -> int:
        return sum(block.n_rows for block in self.blocks)

    @property
    def row_of_entry(self) -> Array:
        widths = np.concatenate([np.full(b.n_rows, b.row_width) for b in self.blocks])
        return np.repeat(np.arange(self.n_rows), widths)

    @property
    def is_discrete(self) -> Array:
        return np.concatenate([np.full(block.size, block.is_discrete) for block in self.blocks])

    @property
    def n_missing(self) -> int:
        return sum(len(block.missing) for block in self.blocks)

    def row_span(self, block: Block) -> slice:
        first = sum(other.n_rows for other in self.blocks if other.start < block.start)
        return slice(first, first + block.n_rows)

    def block(self, name: str) -> Block:
        if name not in self.names:
            raise KeyError(
                f"{name!r} is not tested; the tested variables are {listed(self.names)}."
            )
        return self.blocks[self.names.index(name)]

    def split(self, x: Array, *, as_data: bool = True) -> dict[str, Array]:
        """Flat vectors as arrays by name; with `as_data`, discrete variables hold integers."""
        parts = {b.name: x[..., b.span].reshape(x.shape[:-1] + b.shape) for b in self.blocks}
        return self._typed(parts) if as_data else parts

    def _typed(self, parts: dict[str, Array]) -> dict[str, Array]:
        return parts | {
            b.name: parts[b.name].astype(np.int64) for b in self.blocks if b.is_discrete
        }

    @property
    def as_passed(self) -> Layout:
        """Of the variables that the user knows."""
        if self.view is None:
            return self
        blocks: dict[str, Block] = {}
        for block in self.blocks:
            start = sum(other.size for other in blocks.values())
            if (part := self.view.parts.get(block.name)) is None:
                blocks[block.name] = replace(block, start=start)
            elif part.variable not in blocks:
                passed = self.view.data[part.variable]
                is_whole = block.is_discrete and not np.any(passed % 1)
                dims = block.dims if block.shape == passed.shape else ()
                blocks[part.variable] = Block(
                    part.variable, passed.shape, start, is_whole, dims=dims
                )
        return Layout(tuple(blocks.values()), self.coords)

    def shown(self, x: Array, *, as_data: bool = True) -> dict[str, Array]:
        """As `split`, but in the variables that the user knows."""
        if self.view is None:
            return self.split(x, as_data=as_data)
        parts = self.view.shown(self.split(x, as_data=False), x.shape[:-1])
        return self.as_passed._typed(parts) if as_data else parts

    def flatten(self, data: Any) -> Array:
        """One data set, given as an array or as arrays by name, as a flat vector. It undoes `shown`."""
        if self.view is not None:
            passed = self.as_passed.split(self.as_passed.flatten(data), as_data=False)
            parts = [self.view.own(name, passed) for name in self.names]
            return np.concatenate(parts)
        if not isinstance(data, Mapping):
            data = {self.names[0]: data}
        if set(data) != set(self.names):
            raise ValueError(f"Give the data as a dict with the keys {listed(self.names)}.")
        parts = [np.asarray(data[block.name], dtype=float) for block in self.blocks]
        for block, part in zip(self.blocks, parts, strict=True):
            if part.shape != block.shape:
                raise ValueError(f"{block.name!r} has shape {block.shape}; got {part.shape}.")
        return np.concatenate([part.ravel() for part in parts])


@dataclass(frozen=True)
class Parameter:
    """One free variable, as its unconstrained entries of θ."""

    name: str
    shape: tuple[int, ...]
    start: int
    is_transformed: bool
    is_discrete: bool = False

    @property
    def indices(self) -> Array:
        return np.arange(self.start, self.start + math.prod(self.shape))


def discrete_entries(parameters: Sequence[Parameter]) -> Array:
    return np.concatenate([np.full(p.indices.size, p.is_discrete) for p in parameters])
