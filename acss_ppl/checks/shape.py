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
    """It looks at the residuals whatever their rows."""

    @classmethod
    def applies(cls, response: CheckedResponse) -> bool:
        """The codes of unordered categories are no quantity, so their residuals have no shape."""
        return response.family.kind != "categorical"

    @property
    def panel(self) -> Panel | None:
        has_categories = self.response.category_components[0].categories is not None
        return calibration_curve if has_categories else quantiles

    def moment(self, residuals: ResponseResiduals, power: int, name: str) -> str:
        values = np.mean(residuals.standardised_nodes**power, axis=1)
        own, usual = apart(values[0], round(float(typical(values)), 2))
        return f"{own} is the residuals' {name}, where {usual} is expected"


def placed_like(values: Array, ordered: Array) -> Array:
    """Each row of `ordered`, arranged to have the ranks of that row of `values`."""
    out = np.empty(values.shape)
    np.put_along_axis(out, values.argsort(axis=1), ordered, axis=1)
    return out


def zeroed(values: Array) -> Array:
    """Of a statistic that has no units. All symmetric data sets tie at a skew of zero."""
    return np.where(np.abs(values) < 1e-12, 0, values)
