"""Where the data can lie: bounds of continuous values, and points with positive probability."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.engine.tape import Tape
from acss_ppl.engine.tape.nodes import COMPARISONS
from acss_ppl.model.reading.layout import Block, Layout


@dataclass(frozen=True)
class Support:
    lower: Array
    upper: Array
    atoms: Array
    """One row for each kind of point mass (a censoring limit, a hurdle's zero); NaN where none."""

    def is_atom(self, x: Array, span: slice = slice(None)) -> Array:
        return (x[..., None, :] == self.atoms[:, span]).any(axis=-2)

    @cached_property
    def distinct_atoms(self) -> Array:
        """`atoms` with each entry's own first, and none of them twice."""
        ordered = np.sort(self.atoms, axis=0)
        ordered[1:][ordered[1:] == ordered[:-1]] = np.nan
        return np.sort(ordered, axis=0)


def find_support(rows: Tape, layout: Layout, base: Array) -> Support:
    """Probe the density just below, at and just above each constant that it compares with."""
    lower, upper = np.full(layout.size, -np.inf), np.full(layout.size, np.inf)
    atoms = []
    for block in (block for block in layout.blocks if not block.is_discrete):
        for edge in _candidate_edges(rows, block):
            gap = np.clip(np.abs(edge) * 1e-14, 1e-30, 1e294)
            probes = np.tile(base, (3, 1))
            probes[:, block.span] = edge - gap, edge, edge + gap
            terms = rows.batched((3,), x=probes)[0][:, layout.row_span(block)]
            below, at, above = np.repeat(terms, block.row_width, axis=1)
            is_lower = ~np.isfinite(below) & np.isfinite(above)
            is_upper = np.isfinite(below) & ~np.isfinite(above)
            lower[block.span] = np.maximum(lower[block.span], np.where(is_lower, edge, -np.inf))
            upper[block.span] = np.minimum(upper[block.span], np.where(is_upper, edge, np.inf))
            # Far from the fit the log density is huge, and a jump in it is relatively tiny.
            with np.errstate(invalid="ignore"):
                continues = np.isclose(at, [below, above], rtol=1e-11, atol=1e-6).any(axis=0)
            is_atom = np.isfinite(at) & ~continues & (np.isfinite(below) | np.isfinite(above))
            if is_atom.any():
                atoms.append(np.full(layout.size, np.nan))
                atoms[-1][block.span] = np.where(is_atom, edge, np.nan)
    return Support(lower, upper, np.array(atoms).reshape(-1, layout.size))


def _candidate_edges(rows: Tape, block: Block) -> list[Array]:
    constants = [np.zeros(1), np.ones(1)]
    for node in rows.nodes:
        if node.op in COMPARISONS | {"eq", "neq", "maximum", "minimum"}:
            constants += [arg.attr for arg in node.args if arg.is_constant]
        elif node.op in ("add", "sub"):
            shifts = [arg.attr for arg in node.args if arg.is_constant and arg.size == 1]
            constants += [sign * shift for shift in shifts for sign in (1.0, -1.0)]
    edges = {}
    for constant in constants:
        try:
            edge = np.broadcast_to(constant, block.shape or (1,)).ravel().astype(float)
        except ValueError:
            continue
        edges[edge.tobytes()] = edge
    return [edge for edge in edges.values() if np.isfinite(edge).any()]
