"""What a report shows of the data's own best fit. No p-value uses any of it."""

from __future__ import annotations

import numpy as np
import pandas as pd

from acss_ppl.base.arrays import Array
from acss_ppl.base.parallel import pytensor_flags, single_threaded_blas
from acss_ppl.checks.context import Context
from acss_ppl.checks.evidence import Evidence
from acss_ppl.conditioning.density.target import Target
from acss_ppl.model.refit.impact import FEWEST_CLUSTERS, interval_ratios
from acss_ppl.model.residuals.marginals import point_scores
from acss_ppl.results.ensemble import Ensemble

ByName = dict[str, pd.Series]


def residuals_and_fitted(
    ensemble: Ensemble, context: Context, levels: dict[str, Evidence]
) -> tuple[ByName, ByName]:
    def by_variable(values: Array) -> ByName:
        blocks = context.layout.blocks
        return {b.name: pd.Series(values[b.span], context.index_of(b), name=b.name) for b in blocks}

    assert ensemble.own_fit is not None
    with single_threaded_blas():
        fit = ensemble.own_fit()
    residuals = by_variable(point_scores(fit.stack)[0].astype(float))
    for level in (level for level in context.levels if level.name in levels):
        residuals[level.name] = pd.Series(
            levels[level.name].scores[0], level.labels, name=level.name
        )
    return residuals, by_variable(fit.mean)


@pytensor_flags()
def impact_of(target: Target, ensemble: Ensemble, context: Context) -> pd.DataFrame | None:
    if target.factored is None or ensemble.own_fit is None:
        return None
    problem = target.factored.fit.problem
    loss = problem.likelihood.loss(priors=True) if problem.is_a_draw else problem.loss
    with single_threaded_blas():
        if (theta := ensemble.own_fit().theta) is None:
            return None
        clusters = _clusters(context)
        try:
            return interval_ratios(
                problem.hierarchy, loss, theta, target.observed, clusters, problem.is_a_draw
            )
        except (ValueError, NotImplementedError):  # Some effects from the prior allow no data.
            return None


def _clusters(context: Context) -> Array | None:
    """For each row, the user's group; or else its stretch of time, which is long enough for short memory."""
    columns = context.columns
    if columns.grouping is not None:
        codes = columns.grouping.codes
    elif columns.times is not None and not context.has_fitted_effects:
        codes = columns.times // int(np.ceil(np.sqrt(columns.times.max() + 1)))
    else:
        return None
    if codes.max() + 1 < FEWEST_CLUSTERS:
        return None
    return codes[np.unique(context.layout.row_of_entry, return_index=True)[1]].astype(int)
