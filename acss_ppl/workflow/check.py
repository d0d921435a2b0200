"""The one-call model check."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from acss_ppl.base.arrays import Seed
from acss_ppl.base.errors import require_positive, warn
from acss_ppl.base.parallel import pytensor_flags
from acss_ppl.checks.context import Given
from acss_ppl.checks.statistic import Statistic, StatisticLike
from acss_ppl.conditioning.estimators.noise import NoiseSetting
from acss_ppl.conditioning.estimators.problem import Estimator
from acss_ppl.conditioning.samplers.run import SamplingOptions
from acss_ppl.model.posterior.chains import RunOptions
from acss_ppl.model.reading.languages import errors_in_the_models_language
from acss_ppl.results.report import Report
from acss_ppl.workflow.choosing import leeway_of
from acss_ppl.workflow.joint_test import run_check
from acss_ppl.workflow.setup import set_up

Statistics = Sequence[StatisticLike] | Mapping[str, StatisticLike]


@errors_in_the_models_language
@pytensor_flags()
def check(
    model: Any,
    statistics: Statistics | None = None,
    *,
    covariates: Any = None,
    groups: Any = None,
    order: Any = None,
    locations: Any = None,
    censoring_strata: Any = None,
    posterior: Any = None,
    estimator: Estimator | None = None,
    noise: float | None = None,
    sigma: float | None = None,
    n_copies: int = 499,
    sampler: str = "auto",
    scheme: str = "hub-and-spoke",
    n_rounds: int | None = None,
    var_names: str | Sequence[str] | None = None,
    cores: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    max_memory: float = 1e9,
) -> Report:
    """Check a model with a battery of statistics suited to its data, on one set of copies.

    Parameters
    ----------
    statistics
        Names or functions, in a list or by label in a dict, to use instead of the battery.
    covariates
        Columns along which to look for a trend or a changing spread. By default, the model's own.
    groups
        A label for each row: adds checks for differences between the groups.
    order
        A time or position for each row: adds a check for autocorrelation.
    locations
        Coordinates for each row: adds a check for spatial correlation.

    The other arguments are those of `goodness_of_fit`.
    """
    chosen = as_statistics(statistics)
    options = SamplingOptions(n_copies, sampler, scheme, None, n_rounds, cores)
    given = Given(covariates, groups, order, locations)
    require_positive("max_memory", max_memory)

    setting = NoiseSetting(noise, sigma)
    is_refitted = all(statistic.built_in for statistic in chosen or ())
    setup = set_up(
        model,
        estimator=estimator,
        setting=setting,
        var_names=var_names,
        posterior=posterior,
        censoring_strata=censoring_strata,
        random_seed=random_seed,
        effort=RunOptions(progressbar, cores),
        leeway=leeway_of(estimator, [setting], options, is_refitted),
        given=given,
    )
    conditioned, seed, predictive = setup.conditioned, setup.seed, setup.predictive()
    report = run_check(
        conditioned, chosen, options, seed, progressbar, given, predictive, max_memory
    )
    warn(report.warnings)
    return report


def as_statistics(
    statistics: StatisticLike | Statistics | None,
    alternative: str | None = None,
    vectorized: bool = False,
) -> list[Statistic] | None:
    if statistics is None:
        return None
    if hasattr(statistics, "posterior"):
        raise TypeError("The second argument holds statistics. Pass a fit by name, as posterior=.")
    if isinstance(statistics, str) or callable(statistics):
        statistics = [statistics]
    labelled = (
        statistics.items()
        if isinstance(statistics, Mapping)
        else [(None, item) for item in statistics]
    )
    chosen = []
    for label, item in labelled:
        chosen.append(Statistic(item, alternative, vectorized))
        chosen[-1].name = chosen[-1].name if label is None else str(label)
    if not chosen:
        raise ValueError("statistics is empty. Leave it out to use the built-in battery.")
    return chosen
