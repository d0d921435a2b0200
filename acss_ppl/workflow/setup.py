"""What `check`, `goodness_of_fit` and `condition` all do first: read the call once, and condition."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from acss_ppl.arrays import Array, Seed, resolve_seed, stream
from acss_ppl.errors import require_count
from acss_ppl.estimators.noise import NoiseSetting
from acss_ppl.estimators.problem import Estimator
from acss_ppl.parallel import single_threaded_blas
from acss_ppl.posterior.chains import Effort
from acss_ppl.posterior.given import as_sampled
from acss_ppl.progress import progress
from acss_ppl.reading.source import Source
from acss_ppl.workflow.pipeline import Conditioned, condition_model
from acss_ppl.workflow.posing import check_response, source_of
from acss_ppl.workflow.predictive import predictive_draws


@dataclass(frozen=True, eq=False)
class Setup:
    source: Source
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
) -> Setup:
    setting, seed = NoiseSetting(noise, sigma), resolve_seed(random_seed)
    if cores is not None:
        require_count("cores", cores)
    source, effort = source_of(model, estimator, posterior), Effort(progressbar, cores)
    constant = check_response(source, var_names)
    conditioned = condition_model(
        source, estimator, var_names, setting, seed, posterior, censoring_strata, effort
    )
    if conditioned.target is None:  # A fit that succeeds finds these among its doubts.
        causes = [*source.warnings, constant, conditioned.failure]
        conditioned = replace(conditioned, failure=" ".join(filter(None, causes)))
    return Setup(source, conditioned, seed, posterior, progressbar)
