"""Whether continuous data have a mass on one value, such as a limit of detection or a default."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import ndimage, special

from acss_ppl.base.arrays import Array
from acss_ppl.checks import remedies
from acss_ppl.checks.canvas import Canvas
from acss_ppl.checks.check import SHAPE, Single
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.response import CheckedResponse
from acss_ppl.checks.words import percent
from acss_ppl.model.design.expansion import Expansion
from acss_ppl.model.design.terms import POINT_MASS, ZEROS, term_of
from acss_ppl.model.rounding.detection import distinct_values, has_widespread_ties

_MOST_LOOKED_AT = 2000
"""Rows. A mass that a sample of this size misses is under 0.3% of the data."""
_FEWEST_VALUES = 8
"""With fewer distinct values, the commonest stands out from its neighbours by rounding alone."""
_FEWEST_TIES = 5
_BY_CHANCE = 1e-6
"""The Poisson tail probability of a mass's count. It allows for searching a thousand values."""
_TIMES_ITS_NEIGHBOURS = 3
"""Rounding makes ties everywhere, so a value must be far commoner than those about it."""
_MOST_MASSES = 2
"""A floor and a ceiling. More of them are heaps, from rounding some values and not others."""


def _expected_counts(values: Array, counts: Array) -> Array:
    """Return the count that each value would have if the data were only rounded.

    It is that of the commonest of its four neighbours, or more where the value takes up a wider
    stretch of an uneven grid than they do. In data that were not rounded it is 0.1, since then even a
    few ties are no chance.
    """
    if not has_widespread_ties(counts):
        return np.full(counts.size, 0.1)
    window = np.array([True, True, False, True, True])
    commonest = ndimage.maximum_filter(counts, footprint=window, mode="constant")
    widths = np.gradient(values)
    densest = ndimage.maximum_filter(counts / widths, footprint=window, mode="constant")
    inner_widths = np.minimum(np.diff(values, prepend=-np.inf), np.diff(values, append=np.inf))
    is_an_end = np.isin(np.arange(values.size), [0, values.size - 1])
    # A value beside a wide gap was not rounded from all of it, so its stretch is capped. Widths count
    # only where some neighbour is tied too, since single values show no grid.
    by_width = densest * np.where(is_an_end, 0, np.minimum(widths, 4 * inner_widths))
    return np.maximum(commonest, by_width * (commonest > 1))


class Ties(Single):
    """The share of the data on such a value. Copies seldom have one, so the joint test pays little."""

    name = "ties"
    has_conditional_advice = True
    is_silent = True

    @classmethod
    def applies(cls, response: CheckedResponse) -> bool:
        """Tell whether the response is observed and continuous, so that ties should not occur."""
        return not response.is_discrete and response.family.kind != "latent"

    def _mass(self, residuals: ResponseResiduals, row: int) -> tuple[float, float]:
        """Return the share of data set `row` that lies on its largest mass, and that mass's value.

        With no mass the share is zero, and the value means nothing.
        """
        every = -(-self.response.size // _MOST_LOOKED_AT)
        intervals = residuals.pit_intervals
        x = continuous = residuals.x[row, ::every]
        if intervals is not None:  # The model's own masses, such as censoring limits.
            continuous = x[(intervals.high[row] - intervals.low[row])[::every] < 1e-6]
        values, counts = distinct_values(continuous)
        if values.size < _FEWEST_VALUES or counts.max() < _FEWEST_TIES:
            return 0.0, 0.0
        expected = _expected_counts(values, counts)
        is_mass = counts >= np.maximum(_TIMES_ITS_NEIGHBOURS * expected, _FEWEST_TIES)
        if np.count_nonzero(is_mass) > _MOST_MASSES:  # A true mass then stands out among the heaps.
            expected = np.maximum(expected, np.sort(counts[is_mass])[-_MOST_MASSES - 1])
            is_mass &= counts >= _TIMES_ITS_NEIGHBOURS * expected
        # This is the Poisson chance of so many ties or more.
        is_mass &= special.pdtrc(counts - 1, expected) < _BY_CHANCE
        worst = int(np.argmax(counts * is_mass))
        return counts[worst] * is_mass[worst] / x.size, values[worst]

    def value(self, residuals: ResponseResiduals) -> Array:
        """Return the share of each data set that lies on its largest point mass; zero if it has none."""
        return np.array([self._mass(residuals, row)[0] for row in range(len(residuals.x))])

    def conclude(self, measures: Array, summary: Array | None) -> Array:
        """Return the share as it is, with no regression on the estimates."""
        return measures[:, 0]

    def where(self, residuals: ResponseResiduals) -> str:
        """Name the value at which the data have a point mass."""
        return f"the value {self._mass(residuals, 0)[1]:.6g}"

    def problem(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Say which exact value is too common in the data of `judged_on`."""
        value = self._mass(judged_on, 0)[1]
        return f"Many values are exactly {value:.6g}, which a continuous distribution rules out"

    def size(self, residuals: ResponseResiduals, judged_on: ResponseResiduals) -> str:
        """Give the percentage of the data that lie on the point mass."""
        return f"That value makes up {percent(self._mass(residuals, 0)[0])} of the data."

    def advice(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Suggest a hurdle for a mass at a lowest value of 0, censoring at another end, or else a mixture."""
        value = self._mass(judged_on, 0)[1]
        data = judged_on.x[0]
        if value == 0 == data.min():
            return "If it stands for none, try a hurdle model; if for a limit, censoring."
        if value in (data.min(), data.max()):
            return "If it is a limit, declare the data as censored; if it stands for a missing value, NaN."
        return "If it stands for a missing value, write NaN; if not, give that value a point mass."

    def draw(self, canvas: Canvas) -> None:
        """Draw a histogram of the data over the copies' band, with 40 bins over the data and
        the first copy.
        """
        x = canvas.residuals.x
        edges = np.linspace(x[:2].min(), x[:2].max(), 41)
        counts = np.array([np.histogram(row, edges)[0] for row in x])
        canvas.bars((edges[1:] + edges[:-1]) / 2, [counts])
        canvas.finish(self.response.name or "value", "number of values")

    def z_score(self, residuals: ResponseResiduals) -> float:
        """Return 5 √(tied rows), which stands in for a z-score when flags are ordered.

        The copies' statistic is nearly always zero, so it has no standard deviation to divide by.
        """
        return float(np.sqrt(self._mass(residuals, 0)[0] * self.response.size) * 5)

    @property
    def implies(self) -> Sequence[str]:
        """The flags on shape and dispersion, which a point mass can raise too."""
        return (*SHAPE, "dispersion", "varying_shape")

    def expansions(self, is_high: bool, judged_on: ResponseResiduals) -> list[Expansion]:
        """Propose hurdle families for a mass at a lowest value of 0, and censoring for one at either end."""
        value = self._mass(judged_on, 0)[1]
        data = judged_on.x[0]
        names = ["HurdleGamma", "HurdleLogNormal"] if value == 0 == data.min() else []
        names += ["Censored"] if value in (data.min(), data.max()) else []
        mass = term_of("", POINT_MASS, float(f"{value:g}"), ZEROS)
        families = remedies.new_families(self.response, *names)
        return [*families, Expansion(self.response.name, (mass,))]
