"""Observed variables that are no random data, but a way to add a term to the log density.

The zeros trick observes 0 from Poisson(C − log L), and the ones trick 1 from Bernoulli(L / C).
Pseudo-observations of zero express a prior. A second variable may hold just the censored rows.
Each is what it is by construction, so its copies say nothing about the model.
"""

from __future__ import annotations

import numpy as np
from pymc.distributions.censored import CensoredRV

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import NoVerdict
from acss_ppl.model.families import family_of
from acss_ppl.model.guards.refusal import Refusal
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.reading.declaration import CENSORING_FORM
from acss_ppl.model.reading.placeholders import is_constant
from acss_ppl.model.reading.support import Support

_REFUSED_BELOW = 1e-4
"""Real data that are all zeros, all ones or all censored have a larger chance than this at the fit."""
_SUSPECT_BELOW = 0.01
"""With a smaller chance, such a variable could be the only reason for a rejection."""


def constant_by_construction(
    likelihood: Likelihood, theta: Array, x: Array, support: Support
) -> list[str]:
    """Return a reason for each variable whose data are all at one extreme, and not by chance."""
    layout = likelihood.layout
    (log_densities,) = likelihood.rows(theta=theta, x=x)
    is_atom = support.is_atom(x)
    reasons: list[str] = []
    for block, rv in zip(layout.blocks, likelihood.graphs.random, strict=True):
        values = x[block.span]
        kind = family_of(rv.owner.op).kind
        is_censored = isinstance(rv.owner.op, CensoredRV)
        if kind in ("count", "binary", "trials") and np.all(values == 0):
            text = _trick(block.name, 0)
        elif kind in ("binary", "trials") and np.all(values == 1):
            text = _trick(block.name, 1)
        elif is_censored and is_atom[block.span].all():
            text = _all_censored(block.name)
        else:
            is_continuous = not (block.is_discrete or is_atom[block.span].any())
            if is_continuous and is_constant(values) and len(layout.blocks) > 1:
                reasons.append(_pseudo_observations(block.name, values[0]))
            continue
        log_chance = log_densities[layout.row_span(block)].sum()
        if log_chance < np.log(_SUSPECT_BELOW):
            is_certain = log_chance < np.log(_REFUSED_BELOW)
            reasons.append(Refusal(text) if is_certain else NoVerdict(text))
    return reasons


def _trick(name: str, value: int) -> str:
    """Word the warning for a discrete variable that is `value` throughout, as in the zeros or ones trick."""
    return (
        f"{name!r} seems to be constant by construction, as in the zeros or the ones trick: it is "
        f"{value} throughout, which the fitted model makes very unlikely. Its copies would say nothing "
        "of the real data. Declare those with pm.CustomDist(logp=..., observed=...), or censored rows "
        f"as {CENSORING_FORM}. If it only expresses a prior, leave it out of var_names."
    )


def _all_censored(name: str) -> str:
    return (
        f"Every row of {name!r} is censored, which the fitted model makes very unlikely, so the rows "
        "seem to have been split by their outcome. Copies would not be, and a right model would be "
        f"rejected. Declare all rows in one variable: {CENSORING_FORM}."
    )


def _pseudo_observations(name: str, value: float) -> Refusal:
    return Refusal(
        f"{name!r} is continuous, yet is {value:g} throughout, so it holds no random data. If it "
        "expresses a prior or a constraint, leave it out of var_names. If it holds placeholders left "
        "by pm.set_data, set the real data again."
    )
