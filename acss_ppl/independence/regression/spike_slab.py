"""One posterior draw of the columns that a sparse linear regression uses.

The prior: a set of k columns has probability proportional to SIZE_DECAYᵏ / C(d, k), up to a
largest size; its coefficients have Zellner's g-prior, with g uniform on SLAB_SIZES; the errors are
normal. Coefficients and scale are integrated out, so the chain moves over sets and g alone.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.base.compat import jit

SIZE_DECAY = 0.8
"""Each further column is a little less likely: four are expected before the data are seen."""
SLAB_SIZES = 4.0 ** np.arange(1, 13)
"""g is a typical column's squared t statistic: from barely visible, t = 2, to t = 4,000."""
N_SWEEPS = 300
_SWEEPS_BETWEEN_REBUILDS = 25
"""Rank-one updates gather rounding error."""
_COLLINEAR_BELOW = 1e-7
"""A column with less than this share of its square outside the set adds nothing to it."""


class _Set(NamedTuple):
    """A set of columns, with what makes it cheap to add or drop one. x has unit norm."""

    members: Array
    """The columns in the set. Here and in `rows` and `inverse`, only the first `size[0]` count."""
    size: Array
    """One entry, like `squares`: a tuple's fields cannot be assigned."""
    squares: Array
    """Of x's residual."""
    rows: Array
    """The members' rows of the Gram matrix."""
    inverse: Array
    """Of the members' own Gram matrix."""
    left: Array
    """Each column's squared norm outside the set."""
    products: Array
    """Of each column with x's residual."""


def draw_active_set(
    columns: Array,
    gram: Array | None,
    x: Array,
    degrees_of_freedom: int,
    largest: int,
    start: Array,
    rng: np.random.Generator,
    x_scale: float | None = None,
) -> Array:
    """Draw the set of columns that x depends on from its posterior, and return their sorted positions.

    `columns`, of shape (n, d), have unit norm. If there is an intercept they and x are centred, and
    `degrees_of_freedom` is one less than the rows. `gram` saves computing their products with one another.
    The chain begins at the set `start`, and no set has more than `largest` members. `x_scale` is the
    errors' standard deviation, if it is known.
    """
    if not min(largest, columns.shape[1]):
        return np.zeros(0, int)
    norm = np.linalg.norm(x)
    return np.sort(
        _run_chain(
            np.ascontiguousarray(columns.T),
            np.zeros((0, 0)) if gram is None else np.ascontiguousarray(gram),
            x @ columns / norm,
            float(degrees_of_freedom),
            0.0 if x_scale is None else float(norm / x_scale) ** 2,
            min(largest, columns.shape[1]),
            np.array(start, dtype=np.int64),
            rng,
        )
    )


@jit(nogil=True)
def _run_chain(
    by_row: Array,
    gram: Array,
    with_x: Array,
    degrees_of_freedom: float,
    precision: float,
    largest: int,
    start: Array,
    rng: np.random.Generator,
) -> Array:
    """Run `N_SWEEPS` sweeps over the set of active columns from `start`, and return the last set.

    A sweep draws g, offers to add or drop each column in turn, and then redraws one member among all
    columns.

    `by_row`, of shape (d, n), holds the unit columns as rows. `gram` is their Gram matrix, or is empty.
    `with_x` holds their products with x / ‖x‖. `precision` is ‖x‖² / ν² if the errors' scale ν is known,
    and else 0. A set has at most `largest` members.
    """
    d = with_x.size
    state = _Set(
        np.zeros(largest, np.int64),
        np.zeros(1, np.int64),
        np.ones(1),
        np.zeros((largest, d)),
        np.zeros((largest, largest)),
        np.ones(d),
        with_x.copy(),
    )
    members, size, squares, _, inverse, left, products = state
    # Entry k is the log prior ratio of a set of k + 1 columns to one of k.
    log_odds_of_one_more = np.empty(largest)
    for k in range(largest):
        log_odds_of_one_more[k] = np.log(SIZE_DECAY * (k + 1) / (d - k))
    of_slabs = np.empty(SLAB_SIZES.size)
    of_columns = np.empty(d)
    for sweep in range(N_SWEEPS):
        if sweep % _SWEEPS_BETWEEN_REBUILDS == 0:
            _rebuild(
                state, start if sweep == 0 else members[: size[0]].copy(), by_row, gram, with_x
            )

        for k, slab in enumerate(SLAB_SIZES):
            of_slabs[k] = _log_fit(squares[0], slab, degrees_of_freedom, precision)
            of_slabs[k] -= size[0] / 2 * np.log1p(slab)
        g = SLAB_SIZES[_choose(of_slabs, rng.random())]
        price = np.log1p(g) / 2

        # Each column in turn is in or out, given the others.
        now = _log_fit(squares[0], g, degrees_of_freedom, precision)
        for j in range(d):
            # A member has nothing left outside the set, so only such columns need the search.
            position = _position_in(members, size[0], j) if left[j] < _COLLINEAR_BELOW else -1
            if position >= 0:
                gain = _coefficient(state, position, with_x) ** 2 / inverse[position, position]
                other = _log_fit(squares[0] + gain, g, degrees_of_freedom, precision)
                log_odds = other - now + price - log_odds_of_one_more[size[0] - 1]
            elif size[0] < largest and left[j] >= _COLLINEAR_BELOW:
                other = _log_fit(
                    squares[0] - products[j] ** 2 / left[j], g, degrees_of_freedom, precision
                )
                log_odds = other - now - price + log_odds_of_one_more[size[0]]
            else:
                continue
            if rng.random() * (1 + np.exp(-log_odds)) < 1:
                if position >= 0:
                    _drop(state, position, with_x)
                else:
                    _add(state, j, by_row, gram)
                now = other

        # One member is redrawn among all columns. Without this, a column would seldom give way
        # to a near copy of itself.
        if size[0]:
            position = int(rng.random() * size[0])
            dropped = members[position]
            _drop(state, position, with_x)
            for j in range(d):
                of_columns[j] = -np.inf
                if left[j] >= _COLLINEAR_BELOW or j == dropped:
                    after = squares[0] - products[j] ** 2 / left[j]
                    of_columns[j] = _log_fit(after, g, degrees_of_freedom, precision)
            _add(state, _choose(of_columns, rng.random()), by_row, gram)
    return members[: size[0]].copy()


@jit()
def _log_fit(squares: float, g: float, degrees_of_freedom: float, precision: float) -> float:
    """Return a set's log marginal likelihood under the g-prior, without the term −½ k log(1 + g).

    `squares` is 1 − R². `precision` is ‖x‖² / ν² for a known scale ν, or 0 if the scale is integrated out.
    """
    unexplained = (1 + g * max(squares, 0.0)) / (1 + g)
    return (
        -precision / 2 * unexplained if precision else -degrees_of_freedom / 2 * np.log(unexplained)
    )


@jit()
def _choose(log_weights: Array, uniform: float) -> int:
    """Draw a position with chance proportional to exp(`log_weights`), by inversion of `uniform`."""
    best = 0
    for k in range(log_weights.size):
        if log_weights[k] > log_weights[best]:
            best = k
    total = 0.0
    for value in log_weights:
        total += np.exp(value - log_weights[best])
    remaining = uniform * total
    for k in range(log_weights.size):
        remaining -= np.exp(log_weights[k] - log_weights[best])
        if remaining < 0:
            return k
    return best


@jit()
def _position_in(members: Array, size: int, column: int) -> int:
    """Return the position of `column` among the first `size` of `members`, or −1."""
    for position in range(size):
        if members[position] == column:
            return position
    return -1


@jit()
def _coefficient(state: _Set, position: int, with_x: Array) -> float:
    """Return the least squares coefficient of the set's member at `position`, from the products `with_x`."""
    total = 0.0
    for other in range(state.size[0]):
        total += state.inverse[position, other] * with_x[state.members[other]]
    return total


@jit()
def _rebuild(state: _Set, columns: Array, by_row: Array, gram: Array, with_x: Array) -> None:
    """Reset `state` to the empty set and add `columns` again, which clears its rounding error.

    Columns that are collinear with earlier ones are left out. The other arguments are as in `_run_chain`.
    """
    state.size[0] = 0
    state.squares[0] = 1.0
    for j in range(with_x.size):
        state.left[j] = 1.0
        state.products[j] = with_x[j]
    for j in columns:
        if state.size[0] < state.members.size and state.left[j] >= _COLLINEAR_BELOW:
            _add(state, j, by_row, gram)


@jit()
def _add(state: _Set, column: int, by_row: Array, gram: Array) -> None:
    """Add `column` to the set in place, by rank-one updates of its inverse Gram matrix and residuals.

    `by_row` holds the unit columns as rows. Their Gram matrix `gram` is used instead unless it is empty.
    """
    members, size, squares, rows, inverse, left, products = state
    k = size[0]
    outside = gram[column].copy() if gram.size else by_row @ by_row[column]
    for j in range(left.size):
        rows[k, j] = outside[j]
    on_members = np.zeros(k)
    for a in range(k):
        for b in range(k):
            on_members[a] += inverse[a, b] * rows[b, column]
        for j in range(left.size):
            outside[j] -= on_members[a] * rows[a, j]
    norm = left[column]
    slope = products[column] / norm
    squares[0] -= slope**2 * norm
    for j in range(left.size):
        left[j] -= outside[j] ** 2 / norm
        products[j] -= outside[j] * slope
    left[column] = 0.0
    for a in range(k):
        for b in range(k):
            inverse[a, b] += on_members[a] * on_members[b] / norm
        inverse[a, k] = -on_members[a] / norm
        inverse[k, a] = inverse[a, k]
    inverse[k, k] = 1 / norm
    members[k] = column
    size[0] += 1


@jit()
def _drop(state: _Set, position: int, with_x: Array) -> None:
    """Remove the member at `position` from the set in place, by undoing the rank-one updates of `_add`.

    `with_x` holds each column's product with the unit vector x.
    """
    members, size, squares, rows, inverse, left, products = state
    last = size[0] - 1
    dual = inverse[position, : last + 1].copy()
    pivot = dual[position]
    coefficient = _coefficient(state, position, with_x)
    freed = np.zeros(left.size)
    for a in range(last + 1):
        for j in range(left.size):
            freed[j] += dual[a] * rows[a, j]
        for b in range(last + 1):
            inverse[a, b] -= dual[a] * dual[b] / pivot
    squares[0] += coefficient**2 / pivot
    for j in range(left.size):
        left[j] += freed[j] ** 2 / pivot
        products[j] += freed[j] * coefficient / pivot
        rows[position, j] = rows[last, j]
    # The last member fills the gap.
    for a in range(last + 1):
        inverse[position, a] = inverse[last, a]
    for a in range(last + 1):
        inverse[a, position] = inverse[a, last]
    members[position] = members[last]
    size[0] = last
    for a in range(last):
        left[members[a]] = 0.0
