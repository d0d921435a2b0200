"""Checks that simulated data follow the program's density, over the data's declared support.

The proof compares log densities up to a constant, at data sets that we did not simulate. It cannot
see a simulator that draws from another distribution. These checks run at the fit, and see no data.

The density need not be normalised for them. If x has density p and x′ = x + u − v, for two more
draws u and v, then the proposal is symmetric, and Barker's (1965) acceptance probability
a = p(x′) / (p(x) + p(x′)) satisfies detailed balance. So E[a h(x, x′)] = 0 for any antisymmetric h.

A data set is a flat vector of *entries*. Consecutive entries form *rows*, each with one term of the log
density. An *atom* is a point mass, such as a limit of censoring. A `NoVerdict` is a warning that
withholds the p-value.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np
from scipy import special

from acss_ppl.base.arrays import Array, batches, generic_direction, nan_to_impossible, stream
from acss_ppl.base.errors import NoVerdict, listed
from acss_ppl.engine.tape import Tape
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.likelihood.simulation import Draw
from acss_ppl.model.reading.layout import Layout
from acss_ppl.model.reading.support import Support
from acss_ppl.stan.support import Bounds

ALARM = 4.0
"""In standard errors that are taken √2 times too large. Chance gives that under once in a million."""
SMALLEST_IMBALANCE = 0.02
"""As a share of the accepted moves. A shift of 0.04 standard deviations gives about so much."""
MOST_VALUES_OUTSIDE = 3.0
"""In a data set, on average. With more, fewer than e⁻³ = 5% of data sets lie within the bounds."""
MOST_NUMBERS = 300_000
"""For data sets times entries. It bounds the cost, and leaves chance well under the smallest imbalance."""
MOST_SINGLE_MOVES = 2_000
"""Each such move costs the density of a whole data set."""
DRAWS_COMPARED = 20
"""Data sets that are drawn at two θs. Each has several values outside, and one change among all suffices."""
_FIXED_SUM_TOLERANCE = 1e-9
"""Two rows whose sums differ by less are taken to have the same sum, as a simplex's do."""
RELATIVE_STEP = 0.3
"""In the unconstrained parameters: enough to move any mass that depends on them."""


def doubts_about_draws(
    likelihood: Likelihood, theta: Array, draws: Array, bounds: Mapping[str, Bounds]
) -> list[str]:
    """Return warnings where `draws`, of shape (data sets, entries), are not the program's at θ."""
    if not likelihood.simulator.exists:  # They were then drawn from the density itself.
        return []
    layout = likelihood.layout
    if not follow_the_density(likelihood, theta, draws):
        return [
            NoVerdict(
                f"Our draws of {listed(layout.names)} do not follow the Stan program's density, so "
                "no p-value can be given. Please report this program."
            )
        ]
    return list(
        doubts_about_bounds(
            layout, bounds, draws, simulator_at=likelihood.simulator.at, theta=theta
        )
    )


def doubts_about_bounds(
    layout: Layout,
    bounds: Mapping[str, Bounds],
    draws: Array,
    simulator_at: Callable[[Array], Draw],
    theta: Array,
) -> Iterator[str]:
    """Yield a warning for each variable whose draws at θ often pass its declared bounds."""
    for block in layout.blocks:
        if block.name not in bounds:
            continue
        declared = Bounds(bounds[block.name].lower.ravel(), bounds[block.name].upper.ravel())
        values = draws[:, block.span]
        is_outside = declared.excludes(values)
        if is_outside.sum(axis=1).mean() <= MOST_VALUES_OUTSIDE:
            continue
        side = "lower" if 2 * np.sum(values < declared.lower) > is_outside.sum() else "upper"
        fact = (
            f"{is_outside.mean():.1%} of the fitted model's values of {block.name!r} pass the {side} "
            "bound that the program declares for its data."
        )
        truncation = "T[L, ]" if side == "lower" else "T[, U]"
        if _is_mass_constant(declared, block.span, simulator_at, theta):
            yield NoVerdict(
                f"{fact} That share does not depend on the parameters, so the program fits the "
                "truncated distribution, and these are not its draws. Truncate the sampling "
                f"statement with {truncation}, and any replicate likewise."
            )
        else:
            yield (
                f"{fact} Such a bound does not truncate a distribution in Stan, so the model was "
                f"tested as it is fitted, without it. If the data are truncated, add {truncation} to "
                "the sampling statement. Otherwise try a family that keeps within the bound."
            )


def _is_mass_constant(
    bounds: Bounds, span: slice, simulator_at: Callable[[Array], Draw], theta: Array
) -> bool:
    """Return whether the same random numbers put the same entries outside, at θ and far from it."""
    step = RELATIVE_STEP * (1 + np.abs(theta)) * np.sign(generic_direction(theta.size))
    try:
        here, there = (
            simulator_at(point)(stream(0, "bounds"), DRAWS_COMPARED)[:, span]
            for point in (theta, theta + step)
        )
    except ValueError:  # The parameters overflow there.
        return False
    return np.array_equal(bounds.excludes(here), bounds.excludes(there))


def follow_the_density(likelihood: Likelihood, theta: Array, draws: Array) -> bool:
    """Return whether draws at θ keep detailed balance, and hit each point mass as often as is due."""
    support = likelihood.support_at(theta)
    log_density = partial(_row_log_densities, likelihood.rows.bind(theta=theta))
    if not _keep_detailed_balance(likelihood, support, log_density, draws):
        return False
    has_scalar_rows = likelihood.layout.n_rows == likelihood.layout.size
    if not (likelihood.has_independent_rows and has_scalar_rows):
        return True
    return all(_hit_as_often_as_due(atom, log_density, draws) for atom in support.distinct_atoms)


def _row_log_densities(tape: Tape, data_sets: Array) -> Array:
    """Return an array of shape (data sets, rows)."""
    terms = [
        tape.batched((part.stop - part.start,), x=data_sets[part])[0]
        for part in batches(len(data_sets), tape.width)
    ]
    return nan_to_impossible(np.concatenate(terms))


def _symmetric_moves(likelihood: Likelihood, draws: Array) -> tuple[Array, Array]:
    """Return data sets x, and a step u − v for each, both of shape (moves, entries)."""
    layout = likelihood.layout
    # Each data set takes its step from the next two, so the terms are martingale differences.
    count = int(np.clip(MOST_NUMBERS // layout.size, 1, len(draws) - 2))
    current = draws[:count]
    steps = draws[1 : count + 1] - draws[2 : count + 2]
    rng = stream(0, "moves")
    if not likelihood.has_independent_rows:
        current, steps = _single_moves(layout, current, steps, rng)
    # A row's entries share a sign, so that a step keeps any fixed sum.
    signs = rng.choice([-1, 1], (len(steps), layout.n_rows))
    return current, steps * signs[:, layout.row_of_entry]


def _keep_detailed_balance(
    likelihood: Likelihood, support: Support, log_density: Callable[[Array], Array], draws: Array
) -> bool:
    """Return whether E[a h] is near zero for two antisymmetric h. Independent rows each make a move."""
    current, steps = _symmetric_moves(likelihood, draws)
    proposed = current + steps
    first_entries = _first_entries(likelihood.layout)
    with np.errstate(all="ignore"):
        before = log_density(current)
        after = log_density(proposed)
        # No move lands on a point mass, so none may start from one.
        on_atom = support.is_atom(current) | support.is_atom(proposed)
        is_irreversible = np.logical_or.reduceat(on_atom & (steps != 0), first_entries, axis=1)
        if likelihood.has_independent_rows:
            direction = steps[:, first_entries]
        else:
            direction = steps[np.arange(len(steps)), np.argmax(steps != 0, axis=1)]
            before = before.sum(axis=1)
            after = after.sum(axis=1)
            is_irreversible = np.asarray(is_irreversible.any(axis=1))
        is_usable = np.isfinite(before) & (after < np.inf) & ~is_irreversible
        log_ratio = (after - before)[is_usable]
    acceptance = special.expit(log_ratio)
    # The first sign sees a wrong location or skew, and the second a wrong scale or tail.
    signs = (np.sign(direction[is_usable]), np.sign(log_ratio))
    return not any(_is_off(acceptance @ sign, acceptance @ np.abs(sign)) for sign in signs)


def _hit_as_often_as_due(atom: Array, log_density: Callable[[Array], Array], draws: Array) -> bool:
    """Return whether the draws equal a point mass as often as its probabilities say.

    `atom` has its value for each entry, and is not finite where an entry has none.
    """
    has_atom = np.isfinite(atom)
    at_atom = np.where(has_atom, atom, draws[0])
    with np.errstate(all="ignore"):
        chances = np.exp(log_density(at_atom[None])[0, has_atom])
    expected = len(draws) * chances.sum()
    n_hits = np.sum(draws == atom)
    return not _is_off(n_hits - expected, n_hits + expected)


def _first_entries(layout: Layout) -> Array:
    return np.searchsorted(layout.row_of_entry, np.arange(layout.n_rows))


def _single_moves(
    layout: Layout, current: Array, steps: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Repeat the data sets, each time with a step in one entry alone, for dependent entries.

    The entries of a row with a fixed sum move together.
    """
    rows = layout.row_of_entry
    first_entries = _first_entries(layout)
    has_fixed_sum = (
        np.abs(np.add.reduceat(steps, first_entries, axis=1)).max(axis=0) < _FIXED_SUM_TOLERANCE
    )
    unit_of_entry = np.where(has_fixed_sum[rows], first_entries[rows], np.arange(layout.size))
    units = np.unique(unit_of_entry)
    n_moves = int(np.clip(MOST_NUMBERS // layout.size, 1, MOST_SINGLE_MOVES))
    moves = rng.permutation(len(current) * units.size)[:n_moves]
    data_set, unit = np.divmod(moves, units.size)
    return current[data_set], np.where(unit_of_entry == units[unit, None], steps[data_set], 0.0)


def _is_off(difference: float, total: float) -> bool:
    """Return whether two counts, with this difference and this sum, differ by more than chance."""
    return bool(abs(difference) > ALARM * np.sqrt(total) + SMALLEST_IMBALANCE * total)
