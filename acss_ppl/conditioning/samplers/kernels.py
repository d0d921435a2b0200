"""Chooses the kernel for a target from its structure, and has the pilot tune it."""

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
_MIN_NOISE_FOR_REDRAWS = 2
"""For nτ²/d, the noise's variance over that of one row's whole score. At 2, most redraws are accepted."""


def tuned_kernel(
    target: Target,
    sampler: str,
    n_rounds: int | None,
    rng: np.random.Generator,
    cores: int = 1,
    max_work: float = np.inf,
) -> tuple[str, Tuned]:
    """Return the name of the sampler that serves `target`, and its path, tuned and frozen.

    `sampler` is one of `SAMPLERS`. Raise `TooSlow` as soon as the pilot shows that one path of NUTS
    would take over `max_work` arithmetic operations.
    """
    density: FittedDensity | None = target.factored
    if density is not None:
        if sampler in ("auto", "metropolis") and suits_redraws(density):
            return "metropolis", redraws_path(density, n_rounds, rng, cores)
        if sampler == "auto" and _is_too_rough_for_nuts(density):
            sampler = "metropolis"
        if density.is_continuous and sampler != "metropolis":
            return _tuned_nuts(density, sampler, n_rounds, rng, cores, max_work)
    if sampler in ("pymc", "stan"):
        reason = (
            "NUTS cannot move discrete or censored data"
            if density
            else "this distribution comes with no gradient"
        )
        raise ValueError(f'sampler="{sampler}" cannot be used: {reason}. Use sampler="auto".')
    if density is not None and density.likelihood.has_independent_rows:
        kernel, short_moves = row_kernels(density, rng)
        return "metropolis", metropolis_path(target, kernel, short_moves, n_rounds, rng)
    is_atom = density.support.is_atom if density else None
    return "metropolis", metropolis_path(target, SiteMetropolis(target, is_atom), [], n_rounds, rng)


def suits_redraws(density: FittedDensity) -> bool:
    """Return whether rows can be proposed afresh from the fitted model, and would mostly be accepted."""
    likelihood = density.likelihood
    n_rows = density.layout.n_rows
    relative_noise = n_rows * density.fit.problem.base_noise**2 / len(density.fit.whitener)
    return bool(
        n_rows >= FEWEST_ROWS_FOR_REDRAWS
        and relative_noise >= _MIN_NOISE_FOR_REDRAWS
        and not density.is_restricted
        and density.moving.all()
        and likelihood.has_independent_rows
        and likelihood.simulator.is_fast
    )


def _is_too_rough_for_nuts(density: FittedDensity) -> bool:
    """Tell whether independent, unrestricted rows have a kink or a moving bound, which NUTS cannot see.

    At a kink the score jumps with the data, and at a moving bound the density does.
    """
    irregularity = density.likelihood.irregularity
    is_rough = irregularity is not None and irregularity.kind in ("kink", "support")
    return density.likelihood.has_independent_rows and is_rough and not density.is_restricted


def _tuned_nuts(
    density: FittedDensity,
    sampler: str,
    n_rounds: int | None,
    rng: np.random.Generator,
    cores: int,
    max_work: float,
) -> tuple[str, Tuned]:
    """Use Stan's NUTS, unless PyMC's is asked for or Stan cannot run the density."""
    coordinates = Coordinates(density)
    if sampler != "pymc":
        try:
            return "stan", nuts_path(StanEngine(coordinates), n_rounds, rng, cores, max_work)
        except StanUnavailable as error:
            if sampler == "stan":
                raise ValueError(
                    f'sampler="stan" cannot be used: {error}. Use sampler="pymc".'
                ) from error
    return "pymc", nuts_path(PymcEngine(coordinates), n_rounds, rng, 1, max_work)
