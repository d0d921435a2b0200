"""Draws from f(·; θ). Nothing here sees the observed data."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
import pytensor.tensor as pt

from acss_ppl.base.arrays import Array, batches, nan_to_impossible
from acss_ppl.base.errors import ModelError, listed
from acss_ppl.engine.tape import RandomSource, Tape
from acss_ppl.engine.tape.loops import has_loop
from acss_ppl.model.reading.inputs import Inputs
from acss_ppl.model.reading.support import Support

Draw = Callable[[np.random.Generator, int], Array]
_CHAINS_WITHOUT_SIMULATOR = 32


class Simulator:
    def __init__(self, inputs: Inputs, rows: Tape) -> None:
        self._inputs, self._rows, self._graphs = inputs, rows, inputs.graphs

    @cached_property
    def engine(self) -> Tape | None:
        try:
            return self._inputs.lower([pt.concatenate([rv.ravel() for rv in self._graphs.random])])
        except NotImplementedError:  # A CustomDist with a logp and no way to draw.
            return None

    @property
    def exists(self) -> bool:
        return self.engine is not None

    @property
    def is_fast(self) -> bool:
        return self.engine is not None and not has_loop(self.engine)

    def at(self, theta: Array) -> Draw:
        engine, size = self.engine, self._graphs.layout.size
        if engine is None:
            raise ModelError(
                f"Cannot simulate {listed(self._graphs.layout.names)}. "
                "Give the CustomDist a random= or a dist= function."
            )
        tape = engine.bind(theta=theta)
        numbers = 1 << 20 if self.is_fast else 1 << 23  # A loop's time goes with its batches.

        def draw(rng: np.random.Generator, count: int) -> Array:
            out = np.empty((count, size))
            for part in batches(count, tape.width, numbers):
                (out[part],) = tape(rng=RandomSource(rng, (part.stop - part.start,)))
            return out

        return draw

    def at_each(self, thetas: Array, rng: np.random.Generator, count: int) -> Array:
        """`count` draws at each θ, of shape (θ, count, n)."""
        assert self.engine is not None
        batch = (len(thetas), count)
        return self.engine.batched(batch, theta=thetas[:, None], rng=RandomSource(rng, batch))[0]

    def walk_at(self, theta: Array, independent_rows: bool, support: Support) -> Draw:
        rows, layout = self._rows.bind(theta=theta), self._graphs.layout
        has_own_terms = independent_rows and layout.n_rows == layout.size

        def draw(rng: np.random.Generator, count: int) -> Array:
            x = self._walk(rows, independent_rows, support, rng, count)
            if not (support.atoms.size and has_own_terms):
                return x
            # No walk lands on a point mass, but the logp there is its probability.
            left = rng.random(x.shape)
            for atom in support.distinct_atoms:
                chance = np.exp(nan_to_impossible(rows(x=atom)[0])) * np.isfinite(atom)
                x = np.where((left >= 0) & (left < chance), atom, x)
                left -= chance
            return x

        return draw

    def _walk(
        self,
        rows: Tape,
        independent_rows: bool,
        support: Support,
        rng: np.random.Generator,
        count: int,
    ) -> Array:
        layout = self._graphs.layout
        owner, discrete = layout.row_of_entry, layout.is_discrete

        def log_density(x: Array) -> Array:
            terms = nan_to_impossible(rows(x=x)[0])
            return terms[:, owner] if independent_rows else terms.sum(axis=1, keepdims=True)

        magnitudes = 10.0 ** np.arange(-9, 10)
        guesses = np.concatenate([[0, 0.5], magnitudes, -magnitudes])[:, None] * np.ones(
            layout.size
        )
        guesses = np.where(discrete, np.rint(guesses), guesses)
        scores = log_density(guesses)
        if independent_rows:  # A walk would stick on a point mass, whose logp is no density.
            scores = np.where(support.is_atom(guesses), -np.inf, scores)
        x = np.take_along_axis(
            guesses, np.where(np.isfinite(scores), scores, -np.inf).argmax(axis=0)[None], 0
        )
        x = np.repeat(
            x, count if independent_rows else min(count, _CHAINS_WITHOUT_SIMULATOR), axis=0
        )
        current, scale = log_density(x), np.maximum(np.abs(x[0]), 1e-3)
        if not np.isfinite(current).all():
            raise ModelError(
                f"Cannot find possible values of {listed(layout.names)} to start from. "
                "Give the CustomDist a random= function."
            )
        # Entries that may move together: one from each independent row, or else a single one.
        position = np.arange(layout.size) - np.searchsorted(owner, owner) * independent_rows
        for _ in range(150):
            for moving in (position == k for k in range(position.max() + 1)):
                steps = scale * moving * rng.normal(size=x.shape)
                proposal = x + np.where(discrete, np.rint(steps), steps)
                proposed = log_density(proposal)
                chance = rng.exponential(size=(len(x), layout.n_rows))
                accept = (
                    proposed + (chance[:, owner] if independent_rows else chance[:, :1]) > current
                )
                x, current = np.where(accept, proposal, x), np.where(accept, proposed, current)
                scale *= np.exp(moving * (accept.mean(axis=0) - 0.4))
        return x[np.arange(count) % len(x)]
