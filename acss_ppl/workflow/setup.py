"""What every public test does first: read the model, choose how to make its copies, and condition."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from acss_ppl.base.arrays import Array, Seed, resolve_seed, stream
from acss_ppl.base.errors import require_count
from acss_ppl.base.parallel import single_threaded_blas
from acss_ppl.base.progress import progress
from acss_ppl.checks.context import Given
from acss_ppl.checks.given import NOTHING_GIVEN
from acss_ppl.conditioning.estimators.noise import NoiseSetting
from acss_ppl.conditioning.estimators.problem import Estimator
from acss_ppl.model.adapters.dispatch import WithDensity, read
from acss_ppl.model.adapters.interface import ReadModel
from acss_ppl.model.posterior.chains import RunOptions
from acss_ppl.model.posterior.given import as_sampled, require_own
from acss_ppl.workflow.choosing import SamplerPolicy, choose, posterior_of
from acss_ppl.workflow.pipeline import Conditioned
from acss_ppl.workflow.predictive import predictive_draws


@dataclass(frozen=True, eq=False)
class Setup:
    """A model that has been read and conditioned, with the seed and the options of its call."""

    model: ReadModel
    conditioned: Conditioned
    seed: int
    posterior: Any
    """The posterior as `posterior=` gave it, and not one that an estimator holds."""
    progressbar: bool

    def predictive(self) -> Array | None:
        """Return posterior predictive draws, if the user gave a posterior and the data are what is tested."""
        model = self.model
        if self.posterior is None or not isinstance(model, WithDensity) or model.tested_latents:
            return None
        groups = as_sampled(self.posterior, model.source)
        with (
            progress("Drawing from the posterior predictive", self.progressbar),
            single_threaded_blas(),
        ):
            return predictive_draws(model.hierarchy, groups, stream(self.seed, "predictive"))


def set_up(
    model: Any,
    *,
    estimator: Estimator | None,
    setting: NoiseSetting,
    var_names: str | Sequence[str] | None,
    posterior: Any,
    censoring_strata: Any,
    random_seed: Seed,
    run_options: RunOptions,
    policy: SamplerPolicy = SamplerPolicy.IF_NEEDED,
    given: Given = NOTHING_GIVEN,
) -> Setup:
    """Read a model, choose its copy sampler under this `policy`, and condition its data.

    The other arguments are those of the public calls. It raises no warnings.
    """
    seed = resolve_seed(random_seed)
    drawn_from = posterior_of(estimator, posterior)
    if run_options.cores is not None:
        require_count("cores", run_options.cores)
    with progress("Reading the model", run_options.progressbar):
        read_model = read(model, var_names, drawn_from, censoring_strata, seed)
        copy_sampler = choose(read_model, estimator, policy, given)
        # A second posterior, beside the estimator's, serves the predictive draws and must be checked too.
        has_a_second = posterior is not None and posterior is not drawn_from
        if isinstance(read_model, WithDensity) and has_a_second:
            require_own(as_sampled(posterior, read_model.source), read_model.hierarchy)
    conditioned = copy_sampler.condition(setting, seed, run_options=run_options)
    return Setup(read_model, conditioned, seed, posterior, run_options.progressbar)
