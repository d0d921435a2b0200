"""y and z, which the test holds fixed. Anything computed from them alone may shape it.

Columns are positions in z's design matrix. In `Covariates`, `unit` is that matrix with standardised
columns, `sources` has each one's position in the user's table, and `is_required` marks those that a
remedy added.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.independence.regression.covariates import Covariates
from acss_ppl.independence.regression.selection import (
    best_start_of,
    count_for_y,
    order_of_entry,
    residual_after,
)

_SPARE_COLUMNS = 3
"""y chooses slightly more from a table that lacks a column; these let it reuse the same order."""


@dataclass(frozen=True, eq=False)
class Fixed:
    """The response y on its n labelled rows, and the covariates z, with what is derived from them."""

    responses: Array
    """y as columns of numbers: one, an indicator for each category but the first, or none."""
    covariates: Covariates
    """z on y's rows, and then on any unlabelled ones."""
    whole: tuple[Fixed, int] | None = None
    """The same with one more column in z, and that column's position."""

    def without(self, position: int) -> Fixed:
        """Return the same without one column of z's table. It reuses this one's work where it can."""
        return replace(self, covariates=self.covariates.without(position), whole=(self, position))

    @property
    def n_labelled(self) -> int:
        """The number n of rows that have a y."""
        return len(self.responses)

    @cached_property
    def labelled(self) -> Covariates:
        """The covariates on those rows."""
        return self.covariates.head(self.n_labelled)

    @cached_property
    def standardised(self) -> Array:
        """The responses with unit mean square, and centred if there is an intercept."""
        centred = self.responses - self.covariates.intercept * self.responses.mean(axis=0)
        return centred / np.sqrt(np.mean(centred**2, axis=0))

    @property
    def _count_for_each(self) -> int:
        """How many columns each response may choose."""
        count = count_for_y(self.labelled.degrees_of_freedom, len(self.labelled.sources))
        return count // max(self.responses.shape[1], 1)

    @cached_property
    def orders(self) -> list[Array]:
        """For each response, the columns that predict it best, the best first."""
        count = self._count_for_each
        if self.whole is not None:
            # A column that never entered the path had no effect on it.
            whole, position = self.whole
            is_kept = whole.covariates.sources != position
            if all(len(order) >= count and is_kept[order[:count]].all() for order in whole.orders):
                # Positions in the wider matrix become positions in this one.
                return [np.cumsum(is_kept)[order[:count]] - 1 for order in whole.orders]
        unit = self.labelled.unit
        # The order in which least angle regression takes the columns in.
        return [order_of_entry(unit, y, count + _SPARE_COLUMNS) for y in self.standardised.T]

    @property
    def chosen(self) -> Array:
        """The columns of the matrix that y chooses, and those that a remedy added."""
        parts = [order[: self._count_for_each] for order in self.orders]
        return np.concatenate([np.flatnonzero(self.covariates.is_required), *parts])

    @cached_property
    def predictive(self) -> Array:
        """The few of those that clearly predict y. The rest may only fit its noise."""
        parts = [np.flatnonzero(self.covariates.is_required)]
        for order, y in zip(self.orders, self.standardised.T, strict=True):
            parts.append(best_start_of(order[: self._count_for_each], self.labelled.unit, y))
        return np.unique(np.concatenate(parts))

    def residuals(self, conditioned_on: Covariates) -> Array:
        """Return what is left of each response after those columns, and after a ridge fit on the rest.

        It has shape (n, k), and a column of zeros for a response that z determines.
        """
        basis = conditioned_on.head(self.n_labelled).basis
        residuals = residual_after(basis, self.labelled.unit, self.standardised)
        return residuals * (np.mean(residuals**2, axis=0) > 1e-20)  # Rounding is no residual.
