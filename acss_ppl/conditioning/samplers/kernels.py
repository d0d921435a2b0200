"""Chooses the kernel for a target, and tunes it."""

from __future__ import annotations

import numpy as np

from acss_ppl.conditioning.density.fitted import FittedDensity
from acss_ppl.conditioning.density.target import Target
from acss_ppl.conditioning.samplers.coordinates import Coordinates
from acss_ppl.conditioning.samplers.paths import (
    Tuned,
    metropolis_path,
    nuts_path,
    redraws_path,
    row_kernels,
)
from acss_ppl.conditioning.samplers.pymc_nuts import PymcEngine
from acss_ppl.conditioning.samplers.sitewise import SiteMetropolis
from acss_ppl.conditioning.samplers.stan_nuts import StanEngine
from acss_ppl.engine.tape.stanli_runtime import StanUnavailable

SAMPLERS = ("auto", "pymc", "stan", "metropolis", "exact")
FEWEST_ROWS_FOR_REDRAWS = 1000
"""With fewer, NUTS is quick enough, and it handles misfit of every size."""
_LEAST_ROOM_FOR_REDRAWS = 2
"""nτ²/d. At 2 over half of the redraws are accepted."""


def suits_redraws(density: FittedDensity) -> bool:
    likelihood, n_rows = density.likelihood, density.layout.n_rows
    room = n_rows * density.fit.problem.base_noise**2 / len(density.fit.whitener)
    return bool(
        n_rows >= FEWEST_ROWS_FOR_REDRAWS
        and room >= _LEAST_ROOM_FOR_REDRAWS
        and not density.is_restricted
        and density.moving.all()
        and likelihood.has_independent_rows
        and likelihood.simulator.is_fast
    )


def _suits_sweeps(density: FittedDensity) -> bool:
    """At a kink the score jumps with the data, and at a moving bound the density does. NUTS sees neither."""
    irregularity = density.likelihood.irregularity
    is_rough = irregularity is not None and irregularity.kind in ("kink", "support")
    return density.likelihood.has_independent_rows and is_rough and not density.is_restricted


def tuned_kernel(
    target: Target, sampler: str, n_rounds: int | None, rng: np.random.Generator, cores: int = 1
) -> tuple[str, Tuned]:
    """The name of the sampler that serves `target`, and its frozen path."""
    fitted: FittedDensity | None = target.factored
    if sampler in ("auto", "metropolis") and fitted is not None and suits_redraws(fitted):
        return "metropolis", redraws_path(fitted, n_rounds, rng, cores)
    if sampler == "auto" and fitted is not None and _suits_sweeps(fitted):
        sampler = "metropolis"
    if fitted is not None and fitted.is_continuous and sampler != "metropolis":
        coordinates = Coordinates(fitted)
        if sampler != "pymc":
            try:
                return "stan", nuts_path(StanEngine(coordinates), n_rounds, rng, cores)
            except StanUnavailable as error:
                if sampler == "stan":
                    raise ValueError(
                        f'sampler="stan" cannot be used: {error}. Use sampler="pymc".'
                    ) from error
        return "pymc", nuts_path(PymcEngine(coordinates), n_rounds, rng)
    if sampler in ("pymc", "stan"):
        reason = (
            "NUTS cannot move discrete or censored data"
            if fitted
            else "this distribution comes with no gradient"
        )
        raise ValueError(f'sampler="{sampler}" cannot be used: {reason}. Use sampler="auto".')
    if fitted is not None and fitted.likelihood.has_independent_rows:
        return "metropolis", metropolis_path(target, *row_kernels(fitted, rng), n_rounds, rng)
    is_atom = fitted.support.is_atom if fitted else None
    return "metropolis", metropolis_path(target, SiteMetropolis(target, is_atom), [], n_rounds, rng)
