"""What `check`, `goodness_of_fit` and `condition` all do first: read the call once, and condition."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from acss_ppl.base.arrays import Array, Seed, resolve_seed, stream
from acss_ppl.base.errors import Unreadable, require_count
from acss_ppl.base.parallel import single_threaded_blas
from acss_ppl.base.progress import progress
from acss_ppl.checks.given import Given
from acss_ppl.conditioning.estimators.noise import NoiseSetting
from acss_ppl.conditioning.estimators.problem import Estimator
from acss_ppl.conditioning.samplers.run import SamplingOptions
from acss_ppl.model.doors.model import Simulable
from acss_ppl.model.doors.pymc_model import UnreadModel
from acss_ppl.model.posterior.chains import Effort
from acss_ppl.model.posterior.given import as_sampled
from acss_ppl.model.reading.source import Source
from acss_ppl.workflow.any_model import condition_simulable
from acss_ppl.workflow.pipeline import NOTHING_GIVEN, Conditioned, condition_data
from acss_ppl.workflow.posing import (
    check_response,
    estimator_of,
    leaves_the_choice,
    pose,
    source_of,
)
from acss_ppl.workflow.predictive import predictive_draws


@dataclass(frozen=True, eq=False)
class Setup:
    source: Source | None
    conditioned: Conditioned
    seed: int
    posterior: Any
    progressbar: bool

    def predictive(self) -> Array | None:
        """Posterior predictive draws, if the user gave a posterior."""
        conditioned = self.conditioned
        likelihood = (conditioned.target or conditioned).likelihood
        # Latent variables have no such check.
        if (
            self.posterior is None
            or self.source is None
            or likelihood is None
            or likelihood.layout is not conditioned.layout
        ):
            return None
        with (
            progress("Drawing from the posterior predictive", self.progressbar),
            single_threaded_blas(),
        ):
            groups = as_sampled(self.posterior, self.source)
            return predictive_draws(likelihood, groups, stream(self.seed, "predictive"))


def set_up(
    model: Any,
    estimator: Estimator | None,
    noise: float | None,
    sigma: float | None,
    var_names: str | Sequence[str] | None,
    posterior: Any,
    censoring_strata: Any,
    cores: int | None,
    random_seed: Seed,
    progressbar: bool,
    options: SamplingOptions | None = None,
    given: Given = NOTHING_GIVEN,
) -> Setup:
    """Without `options` the sampler is yet to be chosen, so every model that can have a density gets one."""
    setting, seed = NoiseSetting(noise, sigma), resolve_seed(random_seed)
    if cores is not None:
        require_count("cores", cores)
    effort = Effort(progressbar, cores)

    def simulated(model: Simulable) -> Setup:
        if setting != NoiseSetting() or censoring_strata is not None:
            raise ValueError(
                f"noise, sigma and censoring_strata do not apply, because {model.reason}."
            )
        conditioned = condition_simulable(model, estimator, posterior, given, seed, effort)
        return Setup(None, conditioned, seed, posterior, progressbar)

    if isinstance(model, Simulable):
        if var_names is not None:
            raise ValueError("var_names is for PyMC models. Name the data to test in observed.")
        return simulated(model)
    source = source_of(model, estimator, posterior)
    constant = check_response(source, var_names)
    is_left = options is not None and leaves_the_choice(estimator, [setting], options)
    try:
        with progress("Reading the model", progressbar):
            problem = pose(source, estimator, var_names, posterior, censoring_strata, seed, is_left)
    except Unreadable as error:
        return simulated(UnreadModel(source, var_names, str(error)))
    observed, chosen = problem.likelihood.observed, estimator_of(problem, estimator)
    conditioned = condition_data(problem, observed, setting, seed, chosen, effort)
    if conditioned.target is None:  # A fit that succeeds finds these among its doubts.
        causes = [*source.warnings, constant, conditioned.failure]
        conditioned = replace(conditioned, failure=" ".join(filter(None, causes)))
    return Setup(source, conditioned, seed, posterior, progressbar)
