"""What `check`, `goodness_of_fit` and `condition` all do first: read the call once, and condition."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from acss_ppl.arrays import Array, Seed, resolve_seed
from acss_ppl.errors import require_count
from acss_ppl.estimators.noise import NoiseSetting
from acss_ppl.estimators.problem import Estimator
from acss_ppl.posterior.chains import Effort
from acss_ppl.reading.source import Source, as_source
from acss_ppl.workflow.pipeline import Conditioned, condition_model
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
        layout = self.conditioned.layout
        return predictive_draws(self.source, self.posterior, layout, self.seed, self.progressbar)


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
    source, effort = as_source(model), Effort(progressbar, cores)
    conditioned = condition_model(
        source, estimator, var_names, setting, seed, posterior, censoring_strata, effort
    )
    return Setup(source, conditioned, seed, posterior, progressbar)
