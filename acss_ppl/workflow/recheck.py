"""Copies for a second check, in which the priors that conflict with the data are flat."""

from __future__ import annotations

from acss_ppl.base.arrays import stream
from acss_ppl.conditioning.density.simulated import OfADensity
from acss_ppl.conditioning.density.target import Target
from acss_ppl.sensitivity.conflict import mode_without_conflicts
from acss_ppl.workflow.obstacles import can_simulate
from acss_ppl.workflow.pipeline import Conditioned


def without_conflicts(target: Target, seed: int) -> tuple[Conditioned, list[str]] | None:
    """Condition on the best fit under flat priors. Also return the parameters whose priors those are.

    The copies are simulated there, and each is refitted as the data are: a parametric bootstrap. Its
    p-value is approximate, and serves only to tell the flags apart. Return None if it cannot be run.
    """
    model = target.fitted_model
    if model is None or not can_simulate(model.hierarchy.likelihood):
        return None
    flattened = mode_without_conflicts(model.hierarchy, target.prior_conflicts, target.unrounded)
    if flattened is None:
        return None
    mode, parameters = flattened
    rng = stream(seed, "flat priors")
    simulated = OfADensity(mode.hierarchy, mode.theta, target.unrounded, rng, renews=True)
    if target.rounding is not None:
        simulated.record_as(target.observed, target.rounding)
    values = mode.hierarchy.likelihood.natural(mode.theta)
    conditioned = Conditioned(
        theta_hat=values,
        g_hat=0 * mode.theta,
        layout=target.layout,
        observed=target.observed,
        target=simulated,
    )
    return conditioned, parameters
