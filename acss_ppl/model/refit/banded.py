"""The Hessians in the latent values of many data sets, as one banded matrix.

Group effects, nested effects and the steps of a series each meet only a few others. After reordering
by reverse Cuthill-McKee, the Hessian H of q latent values then has Hᵢⱼ = 0 for |i − j| ≥ w. A few
Hessian-vector products give all of it (Curtis, Powell and Reid, 1974), and its Cholesky factor costs
q w² operations.

Bands and factors have the shape (m, q, w) for m data sets: entry [k, j, i] is row j + i of column j
of the k-th matrix. Stacked, they are one block-diagonal matrix in LAPACK's lower band storage, so one
call factors or solves them all.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import reverse_cuthill_mckee

from acss_ppl.base.arrays import Array
from acss_ppl.model.likelihood.loss import Loss

_DAMPINGS = 0.05 * 4.0 ** np.arange(12)
"""The shares by which the diagonal of a Hessian that is not positive definite is raised, in turn."""


class Band:
    """The band of a loss's Hessian in the entries `places` of θ.

    `pattern`, of shape (q, q), marks the entries of that Hessian that are not always zero.

    Attributes
    ----------
    places
        The same entries of θ, in the order that every band, factor and vector here uses.
    width
        w, the number of diagonals on and below the main one.
    directions
        The vectors whose products with the Hessian give the band, of shape (colours, d).
    """

    def __init__(self, loss: Loss, places: Array, pattern: Array) -> None:
        size = places.size
        pattern = pattern | pattern.T | np.eye(size, dtype=bool)
        order = reverse_cuthill_mckee(sparse.csr_array(pattern), symmetric_mode=True)
        pattern = pattern[np.ix_(order, order)]
        self._loss = loss
        self.places = places[order]
        nonzero_rows, nonzero_columns = np.nonzero(pattern)
        self.width = int((nonzero_rows - nonzero_columns).max()) + 1

        columns = np.arange(size)[:, None]
        rows = columns + np.arange(self.width)
        is_inside = rows < size
        rows = np.minimum(rows, size - 1)
        self._is_entry = pattern[rows, columns] & is_inside

        colours = _colour_columns(pattern)
        self.directions = np.zeros((colours.max() + 1, loss.start.size))
        self.directions[colours, self.places] = 1
        self._band_in_products = (slice(None), colours[:, None], self.places[rows])

    def factors(self, theta: Array, x: Array) -> Array:
        """Return the Cholesky factor of each data set's Hessian at its own row of `theta`.

        A Hessian that is not positive definite has its diagonal raised until it is.
        """
        products = self._loss.hessian_times(self.directions, theta, x)
        bands = np.nan_to_num(products[self._band_in_products] * self._is_entry, posinf=0, neginf=0)
        factors = bands.copy()
        n_done = 0
        while n_done < len(factors):
            n_done += _factor_in_place(factors[n_done:])
            if n_done < len(factors):
                factors[n_done] = _damped_factor(bands[n_done])
                n_done += 1
        return factors


def _colour_columns(pattern: Array) -> Array:
    """Colour greedily, so that columns of one colour share no row and one product serves them all."""
    shares_a_row = pattern.astype(np.float32) @ pattern.astype(np.float32) > 0
    # -1 marks a column with no colour yet, which the count below leaves out.
    colours = np.full(len(pattern), -1)
    for column, is_neighbour in enumerate(shares_a_row):
        uses = np.bincount(colours[is_neighbour] + 1, minlength=len(pattern) + 1)[1:]
        colours[column] = uses.argmin()
    return colours


def _factor_in_place(bands: Array) -> int:
    """Factor the bands up to the first that is not positive definite, and return how many that is.

    That one is spoilt, and later ones are left as they were.
    """
    stacked = bands.reshape(-1, bands.shape[-1]).T
    # LAPACK gives 0 on success, and else the first row, counted from 1, at which it failed.
    _, failed_minor = lapack.dpbtrf(stacked, lower=1, overwrite_ab=1)
    return (failed_minor - 1) // bands.shape[1] if failed_minor else len(bands)


def _damped_factor(band: Array) -> Array:
    """Return the factor of one band with its diagonal raised; at worst, that of the diagonal alone."""
    diagonal = np.maximum(np.abs(band[:, 0]), 1e-12 * np.abs(band).max() + 1e-300)
    for damping in _DAMPINGS:
        trial = band[None].copy()
        trial[0, :, 0] = (1 + damping) * diagonal
        if _factor_in_place(trial):
            return trial[0]
    return np.sqrt(diagonal)[:, None] * (np.arange(band.shape[1]) == 0)


def solve(factors: Array, vectors: Array) -> Array:
    """Return H⁻¹v for `vectors` of shape (any number, m, q), each with its own data set's H."""
    # All data sets share one call, so an overflow in one would spread to the rest.
    finite = np.clip(np.nan_to_num(vectors, posinf=0, neginf=0), -1e100, 1e100)
    stacked = factors.reshape(-1, factors.shape[-1]).T
    solutions, _ = lapack.dpbtrs(stacked, finite.reshape(len(vectors), -1).T, lower=1)
    return solutions.T.reshape(vectors.shape)


def half_log_det(factors: Array) -> Array:
    """Return ½ log det H for each data set."""
    return np.log(factors[:, :, 0]).sum(axis=1)
