"""Where the data can lie: bounds of continuous values, and points with positive probability.

A density can end, or have a point mass, only at a constant c with which its graph compares the data. So
each row's log-likelihood is evaluated just below c, at c and just above it. If it is finite on one side
only, c is a bound. If it is finite at c but continuous with neither side, c is an *atom*, such as a
censoring limit or a hurdle's zero. Discrete variables are not probed.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.engine.tape import Tape
from acss_ppl.engine.tape.nodes import COMPARISONS
from acss_ppl.model.reading.layout import Block, Layout

_RELATIVE_GAP = 1e-14
"""How far from c the density is probed: some 50 rounding errors, so that the points are distinct."""
_ABSOLUTE_TOLERANCE = 1e-6
"""A continuous log density changes by less than this over the gap."""
_RELATIVE_TOLERANCE = 1e-11
"""This is small because the log density is huge far from the fit, and a jump is then relatively tiny."""


@dataclass(frozen=True)
class Support:
    """The bounds and point masses of each entry of x."""

    lower: Array
    """Shape (n,); −∞ where there is no bound."""
    upper: Array
    """Shape (n,); +∞ where there is no bound."""
    atoms: Array
    """Shape (k, n): one row for each kind of point mass, with NaN for the entries that lack it."""

    def is_atom(self, x: Array, span: slice = slice(None)) -> Array:
        """Mark the values that lie on a point mass. The last axis of `x` runs over the entries `span`."""
        return (x[..., None, :] == self.atoms[:, span]).any(axis=-2)

    @cached_property
    def distinct_atoms(self) -> Array:
        """`atoms` with each entry's point masses in rising order, none of them twice, and then NaN."""
        ordered = np.sort(self.atoms, axis=0)
        ordered[1:][ordered[1:] == ordered[:-1]] = np.nan
        return np.sort(ordered, axis=0)


def find_support(rows: Tape, layout: Layout, base: Array) -> Support:
    """Return the support of a density whose rows' log-likelihoods are the tape `rows`, bound at one θ.

    While one variable is probed, the others keep their values in `base`, a possible data set.
    """
    lower = np.full(layout.size, -np.inf)
    upper = np.full(layout.size, np.inf)
    atoms = []
    for block in layout.blocks:
        if block.is_discrete:
            continue
        span = block.span
        for edge in _candidate_edges(rows, block):
            below, at, above = _log_densities_around(edge, rows, layout, block, base)
            is_lower = ~np.isfinite(below) & np.isfinite(above)
            is_upper = np.isfinite(below) & ~np.isfinite(above)
            lower[span] = np.maximum(lower[span], np.where(is_lower, edge, -np.inf))
            upper[span] = np.minimum(upper[span], np.where(is_upper, edge, np.inf))
            is_atom = _is_a_point_mass(below, at, above)
            if is_atom.any():
                atom = np.full(layout.size, np.nan)
                atom[span] = np.where(is_atom, edge, np.nan)
                atoms.append(atom)
    return Support(lower, upper, np.array(atoms).reshape(-1, layout.size))


def _log_densities_around(
    edge: Array, rows: Tape, layout: Layout, block: Block, base: Array
) -> Array:
    """Return each entry's row's log-likelihood below, at and above `edge`, of shape (3, block.size)."""
    gap = np.clip(np.abs(edge) * _RELATIVE_GAP, 1e-30, 1e294)
    probes = np.tile(base, (3, 1))
    probes[:, block.span] = (edge - gap, edge, edge + gap)
    (terms,) = rows.batched((3,), x=probes)
    return np.repeat(terms[:, layout.row_span(block)], block.row_width, axis=1)


def _is_a_point_mass(below: Array, at: Array, above: Array) -> Array:
    """Tell where the log density `at` a point is finite, and unlike that just `below` and just `above`."""
    with np.errstate(invalid="ignore"):
        is_close = np.isclose(
            at, [below, above], rtol=_RELATIVE_TOLERANCE, atol=_ABSOLUTE_TOLERANCE
        )
    return np.isfinite(at) & ~is_close.any(axis=0) & (np.isfinite(below) | np.isfinite(above))


def _candidate_edges(rows: Tape, block: Block) -> list[Array]:
    """Return 0, 1, and the constants that the density compares with or shifts by, one for each entry."""
    constants = [np.zeros(1), np.ones(1)]
    for node in rows.nodes:
        # A constant node holds its array in `attr`.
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
