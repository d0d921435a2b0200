"""Conditions a count or a category on one posterior draw of its regression."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.conditioning.density.closed_forms import ClosedForm
from acss_ppl.conditioning.density.discrete_closed_forms import (
    IndependentCategories,
    IndependentCounts,
)
from acss_ppl.independence.regression.glm import (
    Estimate,
    Logit,
    NegativeBinomial,
    Regression,
    posterior_draw,
    posterior_mode,
)


@dataclass(frozen=True, eq=False)
class PosteriorDraw:
    """The `Method` that releases one posterior draw of a regression's parameters.

    If the parameters came from the prior, the data given the draw are a plain sample at it.
    """

    regression: Regression
    is_doubtful: Array
    """For each column, whether it is there only as a precaution."""
    releases = "one posterior draw"

    def release(self, x: Array, rng: np.random.Generator) -> Estimate:
        """Return one draw from the posterior given x."""
        return posterior_draw(posterior_mode(self.regression, x, self.is_doubtful), x, rng)

    def estimate(self, released: Estimate) -> dict[str, Any]:
        """Return the draw itself, under the name "draw"."""
        return {"draw": released}

    def conditional(self, released: Estimate, estimate: dict[str, Any]) -> ClosedForm:
        """Return the regression's distribution of x at the draw."""
        regression = released.regression
        if isinstance(regression, NegativeBinomial):
            return IndependentCounts(regression.mean(released.theta), regression.dispersion)
        assert isinstance(regression, Logit)
        return IndependentCategories(regression.probabilities(released.theta))
