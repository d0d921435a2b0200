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
    """The position in x of its first entry."""
    is_discrete: bool = False
    row_width: int = 1
    """The number of entries in a row: 1, or the size of one multivariate draw."""
    dims: tuple[str | None, ...] = ()
    missing: tuple[int, ...] = ()
    """Where the user's flattened array had missing values; they are not part of `shape`."""

    @property
    def size(self) -> int:
        """The number of its entries."""
        return math.prod(self.shape)

    @property
    def span(self) -> slice:
        """The slice of x that holds it."""
        return slice(self.start, self.start + self.size)

    @property
    def n_rows(self) -> int:
        """The number of its log-likelihood terms."""
        return self.size // self.row_width


@dataclass(frozen=True)
class Layout:
    """The tested variables, in the order in which they are laid end to end in x, of shape (n,)."""

    blocks: tuple[Block, ...]
    coords: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    view: DataView | None = None
    """None if the user's data are the blocks themselves."""
    language: str = PYMC
    """The language of the user's model, in which advice is given."""

    @property
    def names(self) -> list[str]:
        """The tested variables' names."""
        return [block.name for block in self.blocks]

    @property
    def size(self) -> int:
        """The number n of entries in x."""
        return sum(block.size for block in self.blocks)

    @property
    def n_rows(self) -> int:
        """The number of log-likelihood terms, over all the variables."""
        return sum(block.n_rows for block in self.blocks)

    @property
    def row_of_entry(self) -> Array:
        """The row to which each entry of x belongs, of shape (n,)."""
        widths = np.concatenate([np.full(b.n_rows, b.row_width) for b in self.blocks])
        return np.repeat(np.arange(self.n_rows), widths)

    @property
    def is_discrete(self) -> Array:
        """Marks the entries of x that are whole numbers, of shape (n,)."""
        return np.concatenate([np.full(block.size, block.is_discrete) for block in self.blocks])

    @property
    def n_missing(self) -> int:
        """The number of missing values that were left out of x."""
        return sum(len(block.missing) for block in self.blocks)

    def row_span(self, block: Block) -> slice:
        """Return the slice of all the rows that belongs to one variable."""
        first = sum(other.n_rows for other in self.blocks if other.start < block.start)
        return slice(first, first + block.n_rows)

    def block(self, name: str) -> Block:
        """Return the tested variable with this name, or raise a `KeyError` that lists those there are."""
        if name not in self.names:
            raise KeyError(
                f"{name!r} is not tested; the tested variables are {listed(self.names)}."
            )
        return self.blocks[self.names.index(name)]

    def split(self, x: Array, *, as_data: bool = True) -> dict[str, Array]:
        """Return data sets of shape (..., n) as arrays by name, each of shape (..., *its own shape).

        With `as_data`, the discrete variables hold integers.
        """
        parts = {b.name: x[..., b.span].reshape(x.shape[:-1] + b.shape) for b in self.blocks}
        return self._typed(parts) if as_data else parts

    def _typed(self, parts: dict[str, Array]) -> dict[str, Array]:
        """Return the named arrays with those of discrete variables cast to integers."""
        return parts | {
            b.name: parts[b.name].astype(np.int64) for b in self.blocks if b.is_discrete
        }

    @property
    def as_passed(self) -> Layout:
        """The layout of the variables as the user passed them, which is this one if there is no view."""
        if self.view is None:
            return self
        blocks: dict[str, Block] = {}
        for block in self.blocks:
            start = sum(other.size for other in blocks.values())
            part = self.view.parts.get(block.name)
            if part is None:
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
        """Return what `split` does, but in the variables as the user passed them."""
        if self.view is None:
            return self.split(x, as_data=as_data)
        parts = self.view.shown(self.split(x, as_data=False), x.shape[:-1])
        return self.as_passed._typed(parts) if as_data else parts

    def flatten(self, data: Any) -> Array:
        """Return one data set, given as an array or as arrays by name, as a flat x. This undoes `shown`."""
        if self.view is not None:
            passed = self.as_passed.split(self.as_passed.flatten(data), as_data=False)
            parts = [self.view.variable_from(name, passed) for name in self.names]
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
    """The position in θ of its first entry."""
    is_transformed: bool
    is_discrete: bool = False

    @property
    def indices(self) -> Array:
        """The positions of its entries in θ."""
        return np.arange(self.start, self.start + math.prod(self.shape))


def discrete_entries(parameters: Sequence[Parameter]) -> Array:
    """Mark the entries of θ that belong to discrete variables, in an array of shape (d,)."""
    return np.concatenate([np.full(p.indices.size, p.is_discrete) for p in parameters])
