"""Finds the grid on which a sample was recorded, from its ties.

A continuous distribution gives no ties, so ties at many values mean rounding. Ties at one or two
values are a point mass, which is a misfit for the `ties` check to name.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
from scipy import ndimage, optimize

from acss_ppl.base.arrays import Array
from acss_ppl.model.rounding.grid import IDENTITY, Grid, Scale

ON_THE_GRID = 0.03
"""In steps. It allows for rounded values that were rescaled, and then saved with few digits."""
_ROUND_OFF = 1e-7
"""Values that differ by this share of the interquartile range are one value, computed in two ways."""
_SAME_ERROR = 1e-3
"""In steps. Of the scales that fit so closely, the first is taken, which is the data's own."""
_FEWEST_REPEATED_VALUES = 3
"""Two may be a floor and a ceiling, or yes/no data under a continuous distribution."""
_LEAST_SHARE_OF_TIES = 0.1
"""With fewer, a step is so small beside the spacing of the sample that no statistic sees it."""
_LEAST_SHARE_ON_A_LATTICE = 0.95
"""The rest may be slips of the pen, or values that were filled in."""
_ISOLATED_COUNT = 7
"""On the true grid, a value seen so often has two empty neighbours with chance 3⁻⁷ = 0.0005."""
_MOST_EXCESS_OF_TIES = 3.0
"""Tied pairs over pairs that are one step apart. It is exp(w²/4) for steps of w standard deviations."""
_FEWEST_TIED_PAIRS = 20
"""The ratio above is too noisy to use with fewer."""
_HEAP_Z_SCORE = 3.0
"""By which a value's count must exceed both its neighbours' to be a heap."""
_FEWEST_AMONG_SINGLES = 5
"""The count that makes a heap between values that occur once."""
_WIDEST_UNEVEN_STEP = 8.0
"""Times the steps around it. A wider gap is a hole in the distribution, and no step of the grid."""


def find_grids(sample: Array) -> list[tuple[Grid, float]]:
    """Return the grids of a sample, coarsest first, with the share of values rounded to each.

    Usually there is none, or one with a share of 1. Heaped data have a coarse grid for some values,
    and a finer one or none for the rest.
    """
    values, counts = distinct_values(sample)
    if not has_widespread_ties(counts):
        return []
    lattice = _best_lattice(values, counts, _scales(values, counts))
    heaped = _heaped_grids(values, counts, lattice)
    if heaped:
        return heaped
    if lattice is None or _is_too_fine(lattice, values, counts):
        return [(_uneven_grid(values, counts), 1.0)]
    return [(lattice, 1.0)]


def distinct_values(sample: Array) -> tuple[Array, Array]:
    """Return the sorted distinct values and their counts, ignoring differences of round-off."""
    values, counts = np.unique(sample, return_counts=True)
    if values.size < 2:
        return values, counts
    spread = np.subtract(*np.quantile(values, [0.75, 0.25]))
    starts = np.flatnonzero(np.diff(values, prepend=-np.inf) > _ROUND_OFF * spread)
    return values[starts], np.add.reduceat(counts, starts)


def has_widespread_ties(counts: Array) -> bool:
    """Say whether many values repeat, apart from the commonest one, which may be a point mass."""
    if np.sum(counts > 1) < _FEWEST_REPEATED_VALUES:
        return False
    others = np.sort(counts)[:-1]
    return bool(np.sum(others - 1) >= _LEAST_SHARE_OF_TIES * others.sum())


def _best_lattice(values: Array, counts: Array, scales: Iterable[Scale]) -> Grid | None:
    """Return the evenly spaced grid that holds the values most closely, on any of these scales."""
    lattices = [_lattice_on(scale, values, counts) for scale in scales]

    def error(lattice: Grid) -> float:
        points = lattice.scale.forward(lattice.values)
        steps = np.diff(points) / np.diff(lattice.numbers)
        return max(float(steps.std() / steps.mean()), _SAME_ERROR)

    return min(filter(None, lattices), key=error, default=None)


def _lattice_on(scale: Scale, values: Array, counts: Array) -> Grid | None:
    """Return an even grid on `scale` that the sorted distinct `values` lie on, or None.

    `counts` says how often each occurs. The step is tried at the median gap, weighted by the counts, and
    then at the smallest.
    """
    with np.errstate(all="ignore"):
        gaps = np.diff(scale.forward(values))
    if not np.all(np.isfinite(gaps) & (gaps > 0)):
        return None
    # The smallest gap is the step unless a value is off the grid. The usual gap then is.
    neighbours = np.minimum(counts[1:], counts[:-1])
    usual_gap = np.quantile(gaps, 0.5, weights=neighbours, method="inverted_cdf")
    return _lattice(values, counts, scale, usual_gap) or _lattice(values, counts, scale, gaps.min())


def _scales(values: Array, counts: Array) -> Iterator[Scale]:
    """Yield the inverses of the transformations that are commonly applied after rounding."""
    yield IDENTITY
    centre, rate = _rate_of_a_logarithm(values, counts)
    if rate:
        yield Scale(
            lambda x: np.exp(rate * (x - centre)) / rate,
            lambda y: centre + np.log(rate * y) / rate,
        )
    if values[0] >= 0:
        yield Scale(lambda x: x * np.abs(x), lambda y: np.sign(y) * np.sqrt(np.abs(y)))
    if values[0] > 0:
        yield Scale(np.log, np.exp)
        yield Scale(lambda x: -1 / x, lambda y: np.where(y < 0, -1 / y, np.inf))


def _rate_of_a_logarithm(values: Array, counts: Array) -> tuple[float, float]:
    """Return c and r such that exp(r (x − c)) spaces the three commonest neighbours evenly.

    That undoes a logarithm to any base, also if it was then centred and scaled. r is 0 if those
    three are evenly spaced already.
    """
    middle = 1 + int(np.argmax(np.minimum.reduce([counts[:-2], counts[1:-1], counts[2:]])))
    below, above = np.diff(values[middle - 1 : middle + 2])
    if abs(above / below - 1) < 1e-6:
        return values[middle], 0.0

    def unevenness(rate: float) -> float:
        return np.expm1(rate * above) + np.expm1(-rate * below)

    # The root lies beyond the minimum of this convex function, whose other root is 0.
    at_the_minimum = np.log(below / above) / (below + above)
    beyond = np.sign(at_the_minimum) / min(below, above)
    return values[middle], optimize.brentq(unevenness, at_the_minimum, beyond)


def _lattice(values: Array, counts: Array, scale: Scale, step: float) -> Grid | None:
    """Return the grid with about this step on this scale, if it holds nearly all of the sample."""
    points = scale.forward(values)
    gaps = np.diff(points)
    step = gaps[np.abs(gaps / step - 1) < 2 * ON_THE_GRID].mean()
    # The commonest value may be one that was filled in, so the next is tried as an origin too.
    for origin in points[np.argsort(-counts)[:2]]:
        positions = (points - origin) / step
        numbers = np.round(positions)
        is_on = np.abs(positions - numbers) < ON_THE_GRID
        if counts[is_on].sum() >= _LEAST_SHARE_ON_A_LATTICE * counts.sum():
            numbers, first = np.unique(numbers[is_on], return_index=True)
            if numbers.size >= _FEWEST_REPEATED_VALUES:
                return Grid(
                    values[is_on][first], numbers, scale, step if scale is IDENTITY else None
                )
    return None


def _is_too_fine(lattice: Grid, values: Array, counts: Array) -> bool:
    """Say whether the values repeat far more than they fall on neighbouring points of the lattice.

    Then the lattice is only the number of decimals, as for readings of an instrument with an uneven
    scale.
    """
    counts = counts[np.isin(values, lattice.values)]
    is_adjacent = np.diff(lattice.numbers) == 1
    is_judged = np.arange(counts.size) != counts.argmax()
    has_a_neighbour = np.append(is_adjacent, False) | np.append(False, is_adjacent)
    n_isolated = np.sum((counts >= _ISOLATED_COUNT) & ~has_a_neighbour & is_judged)
    tied_pairs = np.sum(counts * (counts - 1) * is_judged)
    adjacent_pairs = np.sum(counts[1:] * counts[:-1] * is_adjacent)
    has_excess = tied_pairs >= max(_FEWEST_TIED_PAIRS, _MOST_EXCESS_OF_TIES * adjacent_pairs)
    return bool(n_isolated >= 2 or has_excess)


def _heaped_grids(values: Array, counts: Array, fine: Grid | None) -> list[tuple[Grid, float]]:
    """Return a coarse grid and the `fine` one, if evenly spaced values stand out from the rest."""
    padded = np.pad(counts, 1)
    neighbours = np.maximum(padded[:-2], padded[2:])
    is_heap = counts - neighbours > _HEAP_Z_SCORE * np.sqrt(counts + neighbours)
    is_heap |= (neighbours == 1) & (counts >= _FEWEST_AMONG_SINGLES)
    if is_heap.sum() < _FEWEST_REPEATED_VALUES:
        return []
    coarse = _lattice_on(IDENTITY, values[is_heap], counts[is_heap])
    if coarse is None or coarse.step is None:
        return []
    is_coarse = coarse.holds(values, tolerance=1e-3)
    share = counts[is_coarse].sum() / counts.sum()
    if fine is not None and fine.step is not None:
        by_chance = fine.step / coarse.step
        return [
            (coarse, (share - by_chance) / (1 - by_chance)),
            (fine, (1 - share) / (1 - by_chance)),
        ]
    return [] if has_widespread_ties(counts[~is_coarse]) else [(coarse, share)]


def _uneven_grid(values: Array, counts: Array) -> Grid:
    """Take the values as the grid. Where they are sparse, fill the gaps at the step nearby."""
    gaps = np.diff(values)
    middles = values[:-1] + gaps / 2
    neighbours = np.minimum(counts[1:], counts[:-1])
    is_dense = neighbours >= min(2, neighbours.max())
    smoothed = ndimage.median_filter(gaps[is_dense], size=5, mode="mirror")
    step_nearby = np.interp(middles, middles[is_dense], smoothed)
    is_one_step = is_dense & (gaps <= _WIDEST_UNEVEN_STEP * step_nearby)
    n_steps = np.where(is_one_step, 1, np.maximum(1, np.round(gaps / step_nearby)))
    return Grid(values, np.append(0, n_steps.cumsum()))
