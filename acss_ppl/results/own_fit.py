"""What a report shows of the data's own best fit. No p-value uses any of it."""

from __future__ import annotations

import numpy as np
import pandas as pd

from acss_ppl.base.arrays import Array
from acss_ppl.base.parallel import pytensor_flags, single_threaded_blas
from acss_ppl.checks.context import Context
from acss_ppl.checks.ensemble import Ensemble
from acss_ppl.checks.evidence import Evidence, ranks_of
from acss_ppl.conditioning.density.target import Target
from acss_ppl.model.refit.impact import FEWEST_CLUSTERS, interval_ratios
from acss_ppl.model.residuals.marginals import point_scores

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


def best_fit(target: Target) -> Array | str:
    """Or else why there is none."""
    if target.fitted_model is None or (own_fit := target.ensemble.own_fit) is None:
        return "the model's density is not known"
    with pytensor_flags(), single_threaded_blas():
        theta = own_fit().theta
    return "the fit is penalised, confined or trimmed" if theta is None else theta


@pytensor_flags()
def impact_of(target: Target, context: Context) -> pd.DataFrame | str:
    """Or else why there is none."""
    if isinstance(theta := best_fit(target), str):
        return theta
    model = target.fitted_model
    assert model is not None
    with single_threaded_blas():
        clusters, allows_for = _clusters(context)
        try:
            found = interval_ratios(
                model.hierarchy, model.loss, theta, target.observed, clusters, model.integrates
            )
        except (ValueError, NotImplementedError):
            return "some effects from the prior allow no data"
    if isinstance(found, pd.DataFrame):
        found.attrs["allows_for"] = allows_for
    return found


def _clusters(context: Context) -> tuple[Array | None, tuple[str, ...]]:
    """Sets of rows that may depend on each other, and the names of the groupings that lie within them.

    Stretches of time and tiles of space are large enough only for short memory.
    """
    columns, codes = context.columns, None
    allows_for = tuple(each.name for each in context.whole.groupings if each.is_modelled)
    if columns.groupings:
        # The coarsest that has groups enough.
        ordered = sorted(
            columns.groupings, key=lambda g: (len(g.labels) < FEWEST_CLUSTERS, len(g.labels))
        )
        codes, allows_for = ordered[0].codes, (ordered[0].name,)
    elif columns.times is not None and not context.has_fitted_effects:
        codes = columns.times // int(np.ceil(np.sqrt(columns.times.max() + 1)))
    elif columns.locations is not None and not context.has_fitted_effects:
        count = int(np.ceil(len(columns.locations) ** (0.4 / columns.locations.shape[1])))
        tiles = ((ranks_of(columns.locations.T) + 1) / 2 * count).astype(int)
        codes = np.unique(tiles.T, axis=0, return_inverse=True)[1].ravel()
    if codes is None or codes.max() + 1 < FEWEST_CLUSTERS:
        return None, () if columns.groupings else allows_for
    firsts = np.unique(context.layout.row_of_entry, return_index=True)[1]
    return codes[firsts].astype(int), allows_for
