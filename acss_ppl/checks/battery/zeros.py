"""Too many zeros, and too few."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import stats

from acss_ppl.base.arrays import Array
from acss_ppl.checks import remedies
from acss_ppl.checks.battery.calibration import calibration_curve
from acss_ppl.checks.canvas import Panel
from acss_ppl.checks.check import SHAPE, Check
from acss_ppl.checks.panels import rootogram
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.response import CheckedResponse
from acss_ppl.checks.words import typical, wider_family
from acss_ppl.model.design.expansion import Expansion

_FEWEST_INFLATED = 3
"""One or two zeros too many are extreme rows, which any wider family explains as well."""
_CLEAR_LEAD = 2.0
"""In log likelihood, between two families of one more parameter each: odds of about 7 to 1."""
_EXTRA_VARIANCES = np.geomspace(1e-3, 0.9, 16)
"""The values tried of a zero-inflated share π, and of a beta-binomial's correlation ρ. For a negative
binomial the squared coefficient of variation is π / (1 − π), which gives the same variance."""


def _lead_of_overdispersion(counts: Array, means: Array, variances: Array, kind: str) -> float:
    """Return the log likelihood of the overdispersed family less that of the zero-inflated one.

    The counts have a Poisson or a binomial fit with these means and variances. Both wider families keep
    the means, and each has its one new parameter at the best value of a grid.
    """
    share = _EXTRA_VARIANCES[:, None]
    means = np.maximum(means, 1e-9)
    if kind == "count":
        size = (1 - share) / share
        overdispersed = stats.nbinom.logpmf(counts, size, size / (size + means))
        uninflated = stats.poisson.logpmf(counts, means / (1 - share))
    else:
        # A binomial's variance over its mean is 1 − p.
        chance = np.clip(1 - variances / means, 1e-9, 1 - 1e-9)
        trials = np.maximum(np.rint(means / chance), counts)
        total = (1 - share) / share
        overdispersed = stats.betabinom.logpmf(counts, trials, chance * total, (1 - chance) * total)
        uninflated = stats.binom.logpmf(counts, trials, np.minimum(chance / (1 - share), 1 - 1e-9))
    at_zero = np.where(counts == 0, np.log(share), -np.inf)
    inflated = np.logaddexp(at_zero, np.log1p(-share) + uninflated)
    return float(overdispersed.sum(axis=1).max() - inflated.sum(axis=1).max())


class Zeros(Check):
    """The number of zeros, beyond what the fit expects."""

    name = "zeros"
    is_readable = True
    share = 1.5

    @classmethod
    def applies(cls, response: CheckedResponse) -> bool:
        """Tell whether a value can be exactly zero, other than as the code of a category."""
        can_be_zero = response.is_discrete or response.family.zero_chances is not None
        return can_be_zero and response.family.kind not in ("ordinal", "categorical")

    def measure(self, residuals: ResponseResiduals) -> Array:
        """Return the number of zeros, and how far it exceeds what the data set's own fit expects."""
        count = np.count_nonzero(residuals.x == 0, axis=1).astype(float)
        # It holds a total for each data set, or each entry's chance. If it is absent, none are expected.
        expected = residuals.arrays.zeros.get(self.response.name, 0 * count)
        return np.column_stack([count, count - expected.reshape(count.size, -1).sum(axis=1)])

    def conclude(self, measures: Array, summary: Array | None) -> Array:
        """Return each data set's excess of zeros, less what its estimates `summary` predict of it.

        If most data sets have no zero, it returns the plain count.
        """
        if summary is None:
            return measures[:, 1]
        if np.median(measures[:, 0]) == 0:  # Data sets with no zero differ only in their fits.
            return measures[:, 0]
        return self.residualized(measures[:, 1:], summary)[:, 0]

    def observed(self, measures: Array) -> float:
        """Return the data's plain number of zeros, which is what users are shown."""
        return float(measures[0, 0])

    def _are_of_a_wider_family(self, residuals: ResponseResiduals) -> bool:
        """Return whether the data's excess zeros are the tail of a larger variance, not inflation."""
        family = self.response.family
        zeros = self.shown(residuals)
        excess = zeros[0] - typical(zeros)
        if excess <= 0 or family.kind not in ("count", "trials"):
            return False
        if round(excess) < _FEWEST_INFLATED:
            return True
        if not family.has_fixed_variance:
            return False
        variances = residuals.scale[0] ** 2
        lead = _lead_of_overdispersion(residuals.x[0], residuals.fitted[0], variances, family.kind)
        return lead > _CLEAR_LEAD

    def can_be_a_cause(self, residuals: ResponseResiduals) -> bool:
        """Tell whether the zeros may lead the report: not if overdispersion explains them as well."""
        return not self._are_of_a_wider_family(residuals)

    def mended(self, residuals: ResponseResiduals) -> ResponseResiduals:
        """Return residuals that are zero where the data are, and are centred over the other rows."""
        counted = residuals.x != 0

        def among_the_rest(values: Array) -> Array:
            mean = np.sum(values * counted, axis=1) / np.maximum(counted.sum(axis=1), 1)
            return (values - mean[:, None]) * counted

        return residuals.after(among_the_rest)

    @property
    def implies(self) -> Sequence[str]:
        """The flags on shape and spread, which a wrong number of zeros can raise too."""
        return (*SHAPE, "dispersion", "unequal_variance")

    def problem(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Say that there are too many zeros if `is_high`, and else too few; and if overdispersion is why."""
        if not is_high:
            return "There are too few zeros"
        if self._are_of_a_wider_family(judged_on):
            return "There are too many zeros, which point to too small a variance and not to zero inflation"
        return "There are too many zeros"

    def size(self, residuals: ResponseResiduals, judged_on: ResponseResiduals) -> str:
        """Give the data's number of zeros, beside that of a typical copy."""
        counts = self.shown(residuals)
        zeros = "1 zero" if round(counts[0]) == 1 else f"{counts[0]:.0f} zeros"
        return (
            f"The data have {zeros}, where the model expects {max(float(typical(counts)), 0):.0f}."
        )

    def advice(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Suggest inflation or a wider family for too many zeros (`is_high`), else a hurdle or truncation."""
        family = self.response.family
        if not is_high and np.any(judged_on.x[0] == 0):
            return "Try a hurdle model, in which the zeros have a chance of their own."
        if not is_high:
            return (
                "If a zero could not have been recorded, the data are truncated: try "
                "pm.Truncated(..., lower=1). Otherwise try a hurdle model."
            )
        if "inflated" in family.traits or "censored" in family.traits:
            return "Let the chance of a zero have covariates of its own."
        if family.kind == "multinomial" or self._are_of_a_wider_family(judged_on):
            return wider_family(family)
        return "Try a zero-inflated or a hurdle model."

    @property
    def panel(self) -> Panel | None:
        """The function that draws it: a calibration curve for yes/no data, a rootogram for
        counts, or None.
        """
        if self.response.category_components[0].categories is not None:
            return calibration_curve
        return rootogram if self.response.is_discrete else None

    def expansions(self, is_high: bool, judged_on: ResponseResiduals) -> list[Expansion]:
        """Propose truncation or a hurdle for too few zeros, and inflation or overdispersion for too many.

        Overdispersion comes first if it explains the zeros as well. A family that is inflated or censored
        already gets no proposal for too many.
        """
        response = self.response
        family = response.family
        if not is_high:
            return remedies.new_families(response, "Truncated", "Hurdle")
        if "inflated" in family.traits or "censored" in family.traits:
            return []
        inflated = remedies.new_families(response, "ZeroInflated", "Hurdle")
        if self._are_of_a_wider_family(judged_on):
            return remedies.overdispersed(response) + inflated
        return inflated + remedies.overdispersed(response)


class FewZeros(Zeros):
    """Apart from `Zeros`, so that the search for the commoner fault keeps all its power."""

    name = "few_zeros"
    has_conditional_advice = True
    alternative = "less"
    share = 0.3

    @classmethod
    def applies(cls, response: CheckedResponse) -> bool:
        """Tell whether the data are counts, and not times to an event."""
        return (
            response.family.kind in ("count", "trials") and "survival" not in response.family.traits
        )
