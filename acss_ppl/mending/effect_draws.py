"""Gives the average effects at each posterior draw of a stage, for a bounded amount of work."""

from __future__ import annotations

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.mending.search import Search
from acss_ppl.mending.stages import Stage

_WORK_FOR_EFFECTS = 4e7
"""The arithmetic operations that one response's exact effects may take: about half a second."""
_MIN_DRAWS = 100
"""The fewest draws at which the effects are exact, whatever that costs."""


def effect_draws(search: Search, stage: Stage, thetas: Array) -> dict[str, Array]:
    """Return, by label, each effect at each of a stage's draws `thetas`.

    Where that would cost too much, only the first draws are exact, and the rest are extrapolated.
    """
    draws: dict[str, Array] = {}
    for name in stage.expansion_caches:
        effects = search.effects(stage, name)
        numeric = stage.numeric(name)
        # Normal draws come in antithetic pairs, so the number is kept even.
        n_pairs = int(_WORK_FOR_EFFECTS / max(effects.work_for(numeric), 1) / 2)
        n_exact = max(_MIN_DRAWS, 2 * n_pairs)
        user_thetas, betas = stage.parameters_of(name, thetas)
        exact = effects.of_draws(numeric, user_thetas[:n_exact], betas[:n_exact])
        if n_exact >= len(thetas):
            draws |= exact
        else:
            draws |= _completed(exact, search, stage, name, user_thetas, betas)
    return draws


def _completed(
    exact: dict[str, Array], search: Search, stage: Stage, name: str, thetas: Array, betas: Array
) -> dict[str, Array]:
    """Extend the effects of the first draws to all, by a regression on their linear approximation.

    The regression's residuals are recycled, so the draws keep their whole variance. An effect with no
    linear approximation keeps only its exact draws, so the arrays may differ in length.
    """
    ranking = search.ranking(stage, name)
    if ranking is None or ranking.current is None:
        return exact
    psis = np.hstack([thetas[:, ranking.linearization.free], betas])
    linearized = search.effects(stage, name).of_a_fit(ranking.current)
    completed = dict(exact)
    for label in exact.keys() & linearized.keys():
        proxy = psis @ linearized[label].gradient
        proxy = (proxy - proxy.mean()) / max(proxy.std(), 1e-300)
        line = np.polynomial.Polynomial.fit(proxy[: exact[label].size], exact[label], 1)
        residuals = exact[label] - line(proxy[: exact[label].size])
        completed[label] = line(proxy) + np.resize(residuals, proxy.size)
    return completed
