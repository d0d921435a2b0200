"""Posterior predictive draws, to show the usual check beside the calibrated one."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm

from acss_ppl.arrays import Array
from acss_ppl.progress import progress
from acss_ppl.reading.declaration import name_of
from acss_ppl.reading.layout import Layout
from acss_ppl.reading.source import Source


def predictive_draws(
    source: Source, posterior: Any, layout: Layout, seed: int, progressbar: bool
) -> Array | None:
    """The posterior's own `posterior_predictive` group if it has one; else fresh draws.

    One flat data set a row. None with no posterior, and for latent variables, which have no such check.
    """
    if posterior is None:
        return None
    pymc_model = source.model
    if not set(layout.names) <= {name_of(pymc_model, rv) for rv in pymc_model.observed_RVs}:
        return None
    if not hasattr(posterior, "posterior_predictive"):
        if not hasattr(posterior, "posterior"):
            raise TypeError(
                f"posterior must be what pm.sample returns; got {type(posterior).__name__}."
            )
        with progress("Drawing from the posterior predictive", progressbar):
            if source.bambi is None:
                posterior = pm.sample_posterior_predictive(
                    posterior, model=pymc_model, random_seed=seed, progressbar=False
                )
            else:
                posterior = source.bambi.predict(
                    posterior, kind="response", inplace=False, random_seed=seed
                )
    group, parts = posterior.posterior_predictive, []
    for block in layout.blocks:
        name = next(
            (name for name in (f"{block.name}_observed", block.name) if name in group), None
        )
        draws = None if name is None else group[name].transpose("chain", "draw", ...).values
        if draws is None or draws[0, 0].size != block.size:
            raise ValueError(
                "The posterior predictive draws have no variable "
                f"{block.name!r} of shape {block.shape}."
            )
        parts.append(draws.reshape(-1, block.size))
    return np.hstack(parts).astype(float)
