"""The influence of each row and each group: the largest move of an estimate when it is left out.

One Newton step (see `deletion`) gives every shift, and refits correct the largest. A p-value is the rank
of a set's step among the largest step in each of some data sets simulated at the fit, so it allows for
the search over all sets and estimates. Where it is not small, the design alone explains the shift.
"""

from __future__ import annotations

import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from acss_ppl.base.arrays import Array, batches, stream
from acss_ppl.sensitivity.deletion import Deletion, SubsetFit
from acss_ppl.sensitivity.latents import redraw_latents
from acss_ppl.sensitivity.sandwich import MAX_COPIES, MIN_COPIES

_WORK_FOR_COPIES = 1e7
"""In arithmetic operations, as are the next two. It sets the number of copies."""
_WORK_FOR_REFITS = 3e6
"""It sets the number of sets that are refitted by Newton's method."""
_WORK_FOR_ALL_GROUPS = 3e7
"""Of one gradient without each group. Up to it, every group is refitted."""
_MIN_REFITS = 3
_MAX_REFITS = 30
_PILOTS = 8
_SLIGHT_LEVERAGE = 0.01
"""Below it, a copy's own fit would change no residual's variance by more than this share."""
_MIN_PRECISION = 0.05
"""Of a data set, over that expected. Where the loss is not convex, one may seem to have none."""
_TIE = 1e-6
"""Steps this close differ only by the round-off of their differences."""


@dataclass(frozen=True, eq=False)
class Influence:
    """Each array has an entry for each row, or for each group of one grouping."""

    shifts: Array
    """The largest move of any estimate, in its standard deviations. NaN if the refit failed."""
    estimates: Array
    """The position of that estimate in `Deletion.labels`."""
    pvalues: Array


def influence_of(deletion: Deletion, groupings: Sequence[Array]) -> list[Influence]:
    """Return the influence of the rows, and then of each grouping, which has a code for each row."""
    whole = deletion.whole
    thetas, copies = _simulate(deletion)
    leverage = deletion.leverage(thetas[:_PILOTS], copies[:_PILOTS], whole)
    memberships = [deletion.membership(codes) for codes in groupings]
    # There are several θs if each copy has latent values of its own.
    if len(thetas) > 1 or memberships or leverage.max() > _SLIGHT_LEVERAGE:
        # The data's own Hessian would suit them better than it does a copy, and so raise their rank.
        expected = deletion.with_expected_information(thetas[:_PILOTS], copies[:_PILOTS])
        expected_leverage = deletion.leverage(thetas[:_PILOTS], copies[:_PILOTS], expected)
        thetas = deletion.fit_copies(copies, thetas, expected.covariance)
        pvalues = _pvalues(
            deletion,
            thetas,
            copies,
            fit=expected,
            leverage=expected_leverage,
            memberships=memberships,
        )
    else:
        pvalues = _pvalues(
            deletion, thetas, copies, fit=whole, leverage=leverage, memberships=memberships
        )

    derivatives = deletion.along_estimates(whole.theta[None], deletion.x[None], whole)
    (row_steps,) = deletion.row_steps(derivatives, leverage)
    moves = [_row_moves(deletion, row_steps, leverage)]
    for codes, membership in zip(groupings, memberships, strict=True):
        (steps,), (shares,) = deletion.group_steps(derivatives, membership)
        moves.append(_group_moves(deletion, codes, steps, shares.max(axis=0)))
    return [
        Influence(sizes.max(axis=0), sizes.argmax(axis=0), ranks)
        for sizes, ranks in zip(moves, pvalues, strict=True)
    ]


def _row_moves(deletion: Deletion, steps: Array, leverage: Array) -> Array:
    """Return the size of each estimate's move without each row, of shape (m, rows)."""
    moves = np.abs(steps)
    picked = _worth_refitting(deletion, moves, leverage)
    moves[:, picked] = _exact_moves(deletion, np.arange(deletion.n_rows) != picked[:, None])
    return moves


def _group_moves(deletion: Deletion, codes: Array, steps: Array, leverage: Array) -> Array:
    """Return the size of each estimate's move without each group, of shape (m, groups)."""
    moves = np.abs(steps)
    groups = np.arange(leverage.size)
    is_refitted = np.zeros(groups.size, bool)
    if groups.size * (deletion.loss.cost + deletion.free.size**2) <= _WORK_FOR_ALL_GROUPS:
        thetas, is_refitted = deletion.refit_without_hessians(codes != groups[:, None])
        refitted = np.abs([deletion.shifts_at(theta) for theta in thetas]).T
        moves = np.where(is_refitted, refitted, moves)
    picked = _worth_refitting(deletion, moves, leverage)
    exact = _exact_moves(deletion, codes != picked[:, None])
    # One step falls short for all groups alike, by a factor that the refitted ones show.
    factors = exact.max(axis=0) / (np.abs(steps[:, picked]).max(axis=0) + 1e-12)
    moves[:, ~is_refitted] *= np.median(np.nan_to_num(factors, nan=1.0))
    moves[:, picked] = exact
    return moves


def _worth_refitting(deletion: Deletion, moves: Array, leverage: Array) -> Array:
    """Return the sets with the largest moves, and those whose leverage makes one step unreliable."""
    n_free = deletion.free.size
    work = deletion.likelihood.rows.cost * n_free + n_free**3 / 10
    count = int(np.clip(_WORK_FOR_REFITS // work, _MIN_REFITS, _MAX_REFITS))
    largest = np.argsort(-moves.max(axis=0))[:count]
    most_leverage = np.argsort(-leverage)[:_MIN_REFITS]
    return np.union1d(largest, most_leverage[leverage[most_leverage] > _SLIGHT_LEVERAGE])


def _exact_moves(deletion: Deletion, kept: Array) -> Array:
    """Refit on each set of `kept` rows, and return the estimates' absolute shifts; NaN if a fit fails."""
    fits = deletion.refit(kept, deletion.whole.theta)
    moves = np.abs([deletion.shifts_at(fit.theta) for fit in fits]).T
    return np.where([fit.converged for fit in fits], moves, np.nan)


def _simulate(deletion: Deletion) -> tuple[Array, Array]:
    """Return the θ of each copy, or one for all, and the copies.

    The data seed them, so no `random_seed` moves the result. One fixed stream would give all data
    sets of a design the same Monte Carlo error, and so that design a wrong significance level.
    """
    hierarchy = deletion.hierarchy
    likelihood = deletion.likelihood
    theta = deletion.whole.theta
    rng = stream(zlib.crc32(deletion.x.tobytes()), "influence")
    work = likelihood.rows.cost * len(deletion.labels)
    count = int(np.clip(_WORK_FOR_COPIES // work, MIN_COPIES, MAX_COPIES))
    latents = list(hierarchy.latents)
    if latents and likelihood.simulator.exists and hierarchy.redrawer(latents) is not None:
        thetas = redraw_latents(hierarchy, deletion.loss, theta, deletion.x, rng, count)
        return thetas, likelihood.simulator.at_each(thetas, rng, 1)[:, 0]
    return theta[None], likelihood.simulate_roughly(theta)(rng, count)


def _pvalues(
    deletion: Deletion,
    thetas: Array,
    copies: Array,
    fit: SubsetFit,
    leverage: Array,
    memberships: list[sparse.csr_array],
) -> list[Array]:
    """Rank each row's step, and then each group's, among the largest of each copy.

    One function measures the data and the copies: it steps in the directions of `fit`, and divides by
    each data set's own standard deviations.
    """
    prior_precision = deletion.share_of_the_priors(fit)

    def step_sizes(thetas: Array, data: Array) -> list[Array]:
        derivatives = deletion.along_estimates(thetas, data, fit)
        precision = prior_precision + derivatives.curvatures[..., : deletion.n_rows].sum(axis=-1)
        units = np.sqrt(np.maximum(precision, _MIN_PRECISION))[..., None]
        steps = [deletion.row_steps(derivatives, leverage)]
        steps += [deletion.group_steps(derivatives, matrix)[0] for matrix in memberships]
        return [np.abs(of_sets / units).max(axis=1) for of_sets in steps]

    largest = np.zeros((1 + len(memberships), len(copies)))
    for part in batches(len(copies), len(deletion.labels) * deletion.n_rows, 1 << 20):
        sizes = step_sizes(thetas[part] if len(thetas) > 1 else thetas, copies[part])
        largest[:, part] = [of_sets.max(axis=1) for of_sets in sizes]

    pvalues = []
    observed = step_sizes(fit.theta[None], deletion.x[None])
    for (of_sets,), null in zip(observed, largest, strict=True):
        n_smaller = np.searchsorted(np.sort(null), of_sets * (1 - _TIE))
        pvalues.append((1 + null.size - n_smaller) / (1 + null.size))
    return pvalues
