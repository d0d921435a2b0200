"""Conditions a model that offers no density of ours on one posterior draw."""

from __future__ import annotations

from typing import Any

import numpy as np

from acss_ppl.base.arrays import stream
from acss_ppl.base.errors import ModelError
from acss_ppl.base.parallel import single_threaded_blas
from acss_ppl.base.progress import progress
from acss_ppl.checks.given import Given, read_given
from acss_ppl.conditioning.density.unconditioned import Unconditioned
from acss_ppl.conditioning.estimators.posterior import Posterior
from acss_ppl.conditioning.estimators.problem import Estimator
from acss_ppl.model.doors.model import Simulable, Values
from acss_ppl.model.posterior.chains import Effort
from acss_ppl.model.reading.placeholders import constant_response
from acss_ppl.workflow.pipeline import Conditioned, with_how_simulated

_ADVICE = "Sample it for longer or reparameterise, and pass it as posterior=."


def condition_simulable(
    model: Simulable,
    estimator: Estimator | None,
    posterior: Any,
    given: Given,
    seed: int,
    effort: Effort,
) -> Conditioned:
    if not isinstance(estimator, Posterior | None):
        raise ModelError(
            f"No fit can be conditioned on, because {model.reason}. Leave estimator out, and copies "
            "are simulated at a posterior draw."
        )
    if cause := constant_response(model.layout.split(model.observed)):
        raise ModelError(cause)
    if estimator is not None and estimator.idata is not None:
        posterior = estimator.idata
    rng = stream(seed, "fit")
    draws = model.draws(posterior, rng, effort)
    values, place = draws.pick(rng)
    convergence = draws.convergence(model.unjudged)
    details = {
        "posterior_sampler": draws.sampler,
        "posterior_draw": place,
        "posterior_r_hat": convergence.r_hat,
        "posterior_divergences": convergence.divergences,
    }
    with progress("Simulating the model", effort.progressbar), single_threaded_blas():
        return at_draw(model, values, given, rng, details, convergence.warnings(_ADVICE), seed)


def at_draw(
    model: Simulable,
    values: Values,
    given: Given,
    rng: np.random.Generator,
    details: dict[str, Any],
    warnings: list[str],
    seed: int,
) -> Conditioned:
    columns = read_given(given, model.layout, None, (), model.observed)
    at = model.at(values)
    target = Unconditioned(model, at, model.structure(), columns.covariates or {}, rng)
    target.warnings += warnings
    target.details = with_how_simulated(
        details | {"notes": at.notes}, model.reason, target.regressed_on
    )
    settings = {"estimator": "Posterior", "fit_seed": seed, "noise": None, "sigma": None}
    return Conditioned(values, np.zeros(0), target.layout, target.observed, target, "", settings)
