"""Measures a test's level or power by running it whole on simulated data."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from contextlib import closing
from typing import Any

import numpy as np
from tqdm import tqdm

from acss_ppl.base.arrays import Seed, resolve_seed
from acss_ppl.base.errors import require_count, warn
from acss_ppl.base.parallel import pytensor_flags, share_out
from acss_ppl.checks.context import Given
from acss_ppl.checks.statistic import StatisticLike
from acss_ppl.conditioning.estimators.noise import NoiseSetting
from acss_ppl.conditioning.estimators.problem import Estimator
from acss_ppl.conditioning.samplers.run import SamplingOptions
from acss_ppl.conditioning.samplers.weighted import Proposal
from acss_ppl.model.doors.model import Simulable
from acss_ppl.model.doors.simulated import Simulated
from acss_ppl.model.reading.placeholders import constant_response
from acss_ppl.model.reading.source import as_source, is_model, opened
from acss_ppl.studies.calibration import Calibration
from acss_ppl.studies.checkpoint import Checkpoint
from acss_ppl.studies.replicate import Study
from acss_ppl.workflow.check import Statistics, as_statistics

MOST_REPLICATES = 1_000_000


@pytensor_flags()
def calibrate(
    model: Any,
    statistic: StatisticLike | Statistics | Any = None,
    *,
    n_replicates: int = 200,
    simulator: Callable[[np.random.Generator], Any] | None = None,
    noise: float | Sequence[float] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    client: Any = None,
    cores: int | None = None,
    n_copies: int = 99,
    alternative: str | Any = None,
    estimator: Estimator | None = None,
    sigma: float | None = None,
    sampler: str = "auto",
    scheme: str = "hub-and-spoke",
    proposal: str | Proposal | None = None,
    n_rounds: int | None = None,
    var_names: str | Sequence[str] | None = None,
    vectorized: bool = False,
    covariates: Any = None,
    groups: Any = None,
    order: Any = None,
    locations: Any = None,
    posterior: Any = None,
    censoring_strata: Any = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Calibration:
    """Rerun the whole test on simulated data, to see its level or its power.

    Parameters
    ----------
    statistic
        One statistic, or a list or dict of them that share each replicate's copies. By default,
        the joint p-value of `check`. A second model, here or as `alternative`, studies `compare`.
    simulator
        A function from a NumPy Generator to one data set. By default the data come from the model
        at its fit, which measures the level. Under `Posterior` that is one posterior draw, and
        each replicate has new latent values and samples a posterior of its own.
    noise
        A list runs every replicate at each size.
    checkpoint
        A file for the finished replicates. Calling again resumes from it, or extends it.
    client
        A Dask client to run on. By default up to `cores` local processes are used, once the work
        would repay starting them. The numbers are the same either way.
    posterior
        For a `Simulated` model, a function of `(data, rng)` that returns each data set's draws.

    The other arguments are those of `goodness_of_fit`.
    """
    require_count("n_replicates", n_replicates, maximum=MOST_REPLICATES)
    if cores is not None:
        require_count("cores", cores)
    if simulator is not None and not callable(simulator):
        raise TypeError(f"simulator must be a function of a NumPy Generator; got {simulator!r}.")
    rival = None
    if is_model(statistic) or is_model(alternative):
        if statistic is not None and alternative is not None:
            raise ValueError("A study of compare takes the other model, and no statistic or side.")
        rival, statistic, alternative = (
            as_source(alternative if statistic is None else statistic),
            None,
            None,
        )
    statistics = as_statistics(statistic, alternative, vectorized)
    is_sweep = np.asarray(noise).ndim > 0
    sizes: list[Any] = np.asarray(noise).tolist() if is_sweep else [noise]
    if not sizes:
        raise ValueError("noise is an empty list.")
    saved = Checkpoint(checkpoint)
    seed = resolve_seed(
        saved.study["random_seed"] if saved.study and random_seed is None else random_seed
    )
    options = SamplingOptions(n_copies, sampler, scheme, proposal, n_rounds, cores=1)
    settings = [NoiseSetting(size, sigma) for size in sizes]
    study = Study(
        found if isinstance(found := opened(model), Simulable) else as_source(model),
        var_names,
        estimator,
        statistics,
        simulator,
        settings,
        options,
        Given(covariates, groups, order, locations),
        seed,
        censoring_strata,
        posterior,
        rival,
    )
    warn(_doubts_about(study))
    _ = study.read_rival  # Models of different data are refused before any work.
    saved.claim(study)

    todo = [number for number in range(n_replicates) if number not in saved.done]
    bar = tqdm(
        total=n_replicates,
        initial=n_replicates - len(todo),
        desc="Replicates",
        leave=False,
        delay=1,
        disable=not progressbar,
    )
    with bar, closing(share_out(study.run, todo, cores, client)) as outcomes:
        for finished in outcomes:
            saved.add(finished)
            bar.update(len(finished))

    def gathered(key: str) -> Any:
        return np.moveaxis(
            np.array(
                [[test[key] for test in saved.done[number]] for number in range(n_replicates)]
            ),
            0,
            -1,
        )

    names = (
        ("compare" if rival else "joint",)
        if statistics is None
        else tuple(chosen.name for chosen in statistics)
    )
    is_list = not (statistic is None or isinstance(statistic, str) or callable(statistic))
    shape = (len(sizes),) * is_sweep + (len(names),) * is_list
    return Calibration(
        gathered("pvalues"),
        gathered("failed"),
        gathered("warned"),
        tuple(sizes),
        names,
        seed,
        shape,
    )


def _doubts_about(study: Study) -> list[str]:
    model, found = study.maker.model, []
    if model.source is not None and study.simulator is None:
        found += [*model.source.warnings, constant_response(model.layout.split(model.observed))]
    if isinstance(model, Simulated) and not callable(model.posterior):
        found.append(
            "Every replicate uses the posterior of your own data, so the study leaves out the fitting: "
            "it cannot fault the level, and overstates the power. Pass posterior= as a function of "
            "(data, rng) that fits each data set."
        )
    return list(filter(None, found))
