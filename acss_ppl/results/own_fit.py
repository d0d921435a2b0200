"""What a report shows of the data's own best fit. No p-value uses any of it."""

from __future__ import annotations

import pandas as pd

from acss_ppl.base.arrays import Array
from acss_ppl.base.parallel import single_threaded_blas
from acss_ppl.checks.context import Context
from acss_ppl.checks.reference_set import ReferenceSet
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.model.residuals.marginals import point_scores

ByName = dict[str, pd.Series]


def residuals_and_fitted(
    reference_set: ReferenceSet, context: Context, latent_residuals: dict[str, ResponseResiduals]
) -> tuple[ByName, ByName]:
    """Return the labelled residuals of each variable and latent variable, and the fitted means."""

    def by_variable(values: Array) -> ByName:
        blocks = context.layout.blocks
        return {b.name: pd.Series(values[b.span], context.index_of(b), name=b.name) for b in blocks}

    assert reference_set.own_fit is not None
    with single_threaded_blas():
        fit = reference_set.own_fit()
    residuals = by_variable(point_scores(fit.arrays)[0].astype(float))
    for latent in (
        latent for latent in context.latent_variables if latent.name in latent_residuals
    ):
        residuals[latent.name] = pd.Series(
            latent_residuals[latent.name].scores[0], latent.labels, name=latent.name
        )
    return residuals, by_variable(fit.mean)
