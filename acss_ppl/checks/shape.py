"""What the checks of the residuals' distribution share."""

from __future__ import annotations

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.checks.battery.calibration import calibration_curve
from acss_ppl.checks.canvas import Panel
from acss_ppl.checks.check import Single
from acss_ppl.checks.panels import quantiles
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.response import CheckedResponse
from acss_ppl.checks.words import apart, typical

SKEWED = ("positive", "proportion")
"""In such data Pearson's dispersion also answers to shape, which the scores' own spread does not."""


class OfShape(Single):
    """A statistic of the residuals that ignores which row each belongs to."""

    @classmethod
    def applies(cls, response: CheckedResponse) -> bool:
        """Tell whether the data are a quantity. The codes of unordered categories have no shape."""
        return response.family.kind != "categorical"

    @property
    def panel(self) -> Panel | None:
        """The function that draws it: a calibration curve for categories, and else a quantile plot."""
        has_categories = self.response.category_components[0].categories is not None
        return calibration_curve if has_categories else quantiles

    def moment(self, residuals: ResponseResiduals, power: int, name: str) -> str:
        """Return a sentence that sets a standardised moment of the data beside that of the copies."""
        values = np.mean(residuals.standardised_nodes ** (power - 2) * residuals.squares, axis=1)
        observed, expected = apart(values[0], round(float(typical(values)), 2))
        return f"The {name} is {observed}, where {expected} is expected."


def placed_like(values: Array, ordered: Array) -> Array:
    """Return each row of `ordered`, arranged to have the ranks of that row of `values`."""
    out = np.empty(values.shape)
    np.put_along_axis(out, values.argsort(axis=1), ordered, axis=1)
    return out


def zeroed(values: Array) -> Array:
    """Round tiny values of a unitless statistic to zero, so that all symmetric data sets tie in skew."""
    return np.where(np.abs(values) < 1e-12, 0, values)
