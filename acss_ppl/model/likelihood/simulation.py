"""Draws from f(·; θ), as arrays of shape (count, n). Nothing here sees the observed data.

They are exact if every tested variable has a way to draw. For a CustomDist that has only a logp, they
are the ends of adaptive random-walk Metropolis chains, which serve for tuning and for probing a model.
"""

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
from acss_ppl.model.reading.layout import Layout
from acss_ppl.model.reading.support import Support

Draw = Callable[[np.random.Generator, int], Array]
"""It maps a generator and a count to that many data sets, of shape (count, n)."""

_MAX_CHAINS_FOR_DEPENDENT_ROWS = 32
"""A sweep over dependent rows costs n evaluations, so few chains run, and their ends are repeated."""
_N_SWEEPS = 150
_TARGET_ACCEPTANCE = 0.4
"""This is near the best rate for a random walk in one dimension, which is 0.44."""


class Simulator:
    """Simulates a model's tested variables. `rows` is the tape of the rows' log-likelihoods."""

    def __init__(self, inputs: Inputs, rows: Tape) -> None:
        self._inputs = inputs
        self._rows = rows
        self._graphs = inputs.graphs

    @cached_property
    def engine(self) -> Tape | None:
        """The tape that maps "theta" and "rng" to one data set, or None if the model cannot draw."""
        try:
            return self._inputs.lower([pt.concatenate([rv.ravel() for rv in self._graphs.random])])
        except NotImplementedError:  # A CustomDist with a logp and no way to draw.
            return None

    @property
    def exists(self) -> bool:
        """Whether exact draws can be made."""
        return self.engine is not None

    @property
    def is_fast(self) -> bool:
        """Whether exact draws can be made without a loop over the rows."""
        return self.engine is not None and not has_loop(self.engine)

    def at(self, theta: Array) -> Draw:
        """Return a function that makes exact draws at θ, or raise a `ModelError` if there are none."""
        engine = self.engine
        size = self._graphs.layout.size
        if engine is None:
            raise ModelError(
                f"Cannot simulate {listed(self._graphs.layout.names)}. "
                "Give the CustomDist a random= or a dist= function."
            )
        tape = engine.bind(theta=theta)
        # A loop takes about as long for a large batch as for a small one.
        batch_budget = 1 << 20 if self.is_fast else 1 << 23

        def draw(rng: np.random.Generator, count: int) -> Array:
            data_sets = np.empty((count, size))
            for part in batches(count, tape.width, batch_budget):
                (data_sets[part],) = tape(rng=RandomSource(rng, (part.stop - part.start,)))
            return data_sets

        return draw

    def at_each(self, thetas: Array, rng: np.random.Generator, count: int) -> Array:
        """Return `count` exact draws at each of m values of θ, of shape (m, count, n)."""
        assert self.engine is not None
        batch = (len(thetas), count)
        return self.engine.batched(batch, theta=thetas[:, None], rng=RandomSource(rng, batch))[0]

    def walk_at(self, theta: Array, independent_rows: bool, support: Support) -> Draw:
        """Return a function that makes approximate draws at θ from the density alone."""
        rows = self._rows.bind(theta=theta)
        layout = self._graphs.layout
        has_a_term_for_each_entry = independent_rows and layout.n_rows == layout.size

        def draw(rng: np.random.Generator, count: int) -> Array:
            x = _RandomWalk(rows, layout, independent_rows).draw(support, rng, count)
            if support.atoms.size and has_a_term_for_each_entry:
                return _with_point_masses(x, rows, support, rng)
            return x

        return draw


def _with_point_masses(x: Array, rows: Tape, support: Support, rng: np.random.Generator) -> Array:
    """Move each entry of x to each of its point masses with that mass's probability.

    No walk lands on a point mass, but the logp there is the log of its probability.
    """
    uniforms = rng.random(x.shape)
    # Each has a value for every entry of x, and NaN for those that lack it.
    for atom in support.distinct_atoms:
        probability = np.exp(nan_to_impossible(rows(x=atom)[0])) * np.isfinite(atom)
        x = np.where((uniforms >= 0) & (uniforms < probability), atom, x)
        uniforms -= probability
    return x


class _RandomWalk:
    """Metropolis within Gibbs on x. Independent rows move at once, and each accepts on its own."""

    def __init__(self, rows: Tape, layout: Layout, independent_rows: bool) -> None:
        self._rows = rows
        self._layout = layout
        self._independent_rows = independent_rows
        self._row_of_entry = layout.row_of_entry
        self._is_discrete = layout.is_discrete

    def draw(self, support: Support, rng: np.random.Generator, count: int) -> Array:
        """Return the ends of `count` chains, of shape (count, n)."""
        n_chains = count if self._independent_rows else min(count, _MAX_CHAINS_FOR_DEPENDENT_ROWS)
        x = np.repeat(self._start(support), n_chains, axis=0)
        current = self._log_density(x)
        if not np.isfinite(current).all():
            raise ModelError(
                f"Cannot find possible values of {listed(self._layout.names)} to start from. "
                "Give the CustomDist a random= function."
            )
        scales = np.maximum(np.abs(x[0]), 1e-3)
        # Entries with the same number move together: one from each independent row, or a single one.
        group = np.arange(self._layout.size)
        if self._independent_rows:
            group -= np.searchsorted(self._row_of_entry, self._row_of_entry)
        for _ in range(_N_SWEEPS):
            for k in range(group.max() + 1):
                is_moving = group == k
                x, current, is_accepted = self._step(x, current, scales * is_moving, rng)
                scales *= np.exp(is_moving * (is_accepted.mean(axis=0) - _TARGET_ACCEPTANCE))
        return x[np.arange(count) % len(x)]

    def _log_density(self, x: Array) -> Array:
        """Return, for each entry, the log density that decides its move: its row's, or the total."""
        terms = nan_to_impossible(self._rows(x=x)[0])
        if self._independent_rows:
            return terms[:, self._row_of_entry]
        return terms.sum(axis=1, keepdims=True)

    def _start(self, support: Support) -> Array:
        """Return the likeliest of 0, ½ and ± the powers of ten for each entry, of shape (1, n)."""
        magnitudes = 10.0 ** np.arange(-9, 10)
        values = np.concatenate([[0, 0.5], magnitudes, -magnitudes])
        guesses = values[:, None] * np.ones(self._layout.size)
        guesses = np.where(self._is_discrete, np.rint(guesses), guesses)
        log_densities = self._log_density(guesses)
        if self._independent_rows:  # A walk would stick on a point mass, whose logp is no density.
            log_densities = np.where(support.is_atom(guesses), -np.inf, log_densities)
        best = np.where(np.isfinite(log_densities), log_densities, -np.inf).argmax(axis=0)
        return np.take_along_axis(guesses, best[None], 0)

    def _step(
        self, x: Array, current: Array, scales: Array, rng: np.random.Generator
    ) -> tuple[Array, Array, Array]:
        """Take one Metropolis step. Return the new x, its log density, and which moves were accepted."""
        steps = scales * rng.normal(size=x.shape)
        proposal = x + np.where(self._is_discrete, np.rint(steps), steps)
        proposed = self._log_density(proposal)
        # Minus the log of a uniform variable is exponential.
        slack = rng.exponential(size=(len(x), self._layout.n_rows))
        slack = slack[:, self._row_of_entry] if self._independent_rows else slack[:, :1]
        is_accepted = proposed + slack > current
        x = np.where(is_accepted, proposal, x)
        return x, np.where(is_accepted, proposed, current), is_accepted
