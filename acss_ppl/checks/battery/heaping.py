"""Whether counts pile up on round numbers, as remembered or estimated ones do."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.checks.canvas import Canvas
from acss_ppl.checks.check import RARE, Check
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.response import CheckedResponse
from acss_ppl.checks.words import apart, typical

_ROUND_NUMBERS = np.array([5, 10, 2, 7, 12, 100])
_LEAST_REACH = 10
"""Most counts must be able to get so far."""


class Heaping(Check):
    """The largest excess of multiples of a round number, as a z score."""

    name = "heaping"
    share = RARE

    @classmethod
    def applies(cls, response: CheckedResponse) -> bool:
        """Tell whether the data are counts, of which half or more can reach `_LEAST_REACH` within 2 SD."""
        reach = np.median(response.fitted + 2 * response.scale)
        return response.family.kind in ("count", "trials") and bool(reach >= _LEAST_REACH)

    def _counts(self, residuals: ResponseResiduals) -> tuple[Array, Array]:
        """Return the number of non-zero multiples of each round number, and what their neighbours suggest."""
        whole = residuals.x.astype(np.int64)
        seen = []
        expected = []
        for step in _ROUND_NUMBERS:
            left = whole % step
            seen.append(np.sum((left == 0) & (whole != 0), axis=1))
            # Zero is not counted as a multiple, so 1 is not counted as its neighbour.
            sides = np.sum(left == step - 1, axis=1) + np.sum((left == 1) & (whole != 1), axis=1)
            expected.append(sides / 2)
        return np.column_stack(seen), np.column_stack(expected)

    def measure(self, residuals: ResponseResiduals) -> Array:
        """Return a z-score for the excess of multiples of each round number; shape (data sets, numbers).

        With O multiples, and E the mean count of the values just below and just above them, it is (O − E) /
        √(1 + O + E/2). For multiples of 2 both sides are the same odd values, so E replaces E/2.
        """
        seen, expected = self._counts(residuals)
        return (seen - expected) / np.sqrt(
            1 + seen + expected * np.where(_ROUND_NUMBERS == 2, 1, 0.5)
        )

    def where(self, residuals: ResponseResiduals) -> str:
        """Name the round number whose multiples are most clearly in excess."""
        return f"multiples of {_ROUND_NUMBERS[self.worst(residuals)]}"

    def problem(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Say on the multiples of which number the counts in `judged_on` pile up."""
        return f"The counts pile up on {self.where(judged_on)}"

    def size(self, residuals: ResponseResiduals, judged_on: ResponseResiduals) -> str:
        """Give the percentage of values that are multiples of the worst number, beside a typical copy's."""
        shares = 100 * self._counts(residuals)[0][:, self.worst(judged_on)] / self.response.size
        observed, expected = apart(shares[0], float(typical(shares)))
        return f"Such values make up {observed}% of the data, where {expected}% is expected."

    def advice(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Suggest allowing for the rounding, or hiding it in wider bins."""
        return "Model the rounding, or test the counts in wider bins."

    def draw(self, canvas: Canvas) -> None:
        """Draw how often each remainder occurs on dividing by the worst round number, over the
        copies' band.
        """
        step = _ROUND_NUMBERS[self.worst(canvas.judged_on)]
        left = canvas.residuals.x.astype(np.int64) % step
        canvas.bars(np.arange(step), [np.array([np.bincount(row, minlength=step) for row in left])])
        canvas.whole_ticks()
        canvas.finish(f"what is left on dividing by {step}", "number of values")

    @property
    def implies(self) -> Sequence[str]:
        """The flags `distribution` and `spike`, which heaps can raise too."""
        return ("distribution", "spike")
