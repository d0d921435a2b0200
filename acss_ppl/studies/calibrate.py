"""Measures a test's level or power by running it whole on simulated data."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from contextlib import closing
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from tqdm import tqdm

from acss_ppl.base.aliases import ColumnLike, DataLike, PosteriorLike, TableLike
from acss_ppl.base.arrays import Seed, resolve_seed
from acss_ppl.base.errors import ModelError, reasons_for_no_verdict, require_count, warn
from acss_ppl.base.parallel import pytensor_flags, share_out
from acss_ppl.checks.context import Given
from acss_ppl.checks.statistic import StatisticLike
from acss_ppl.conditioning.estimators.noise import NoiseSetting
from acss_ppl.conditioning.estimators.problem import Estimator
from acss_ppl.conditioning.samplers.run import SamplingOptions
from acss_ppl.conditioning.samplers.weighted import Proposal
from acss_ppl.model.adapters.interface import Simulable
from acss_ppl.model.adapters.simulated import Simulated
from acss_ppl.model.aliases import ModelLike, ModelWithDensity
from acss_ppl.model.reading.placeholders import constant_response
from acss_ppl.model.reading.source import Source, as_source, is_model, opened
from acss_ppl.studies.calibration import Calibration
from acss_ppl.studies.checkpoint import Checkpoint
from acss_ppl.studies.replicate import Study
from acss_ppl.workflow.check import Statistics, as_statistics

if TYPE_CHECKING:
    from distributed import Client

MOST_REPLICATES = 1_000_000


@pytensor_flags()
def calibrate(
    model: ModelLike,
    statistic: StatisticLike | Statistics | ModelWithDensity | None = None,
    *,
    n_replicates: int = 200,
    simulator: Callable[[np.random.Generator], DataLike] | None = None,
    noise: float | Sequence[float] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    client: Client | None = None,
    cores: int | None = None,
    n_copies: int = 99,
    alternative: str | ModelWithDensity | None = None,
    estimator: Estimator | None = None,
    sigma: float | None = None,
    sampler: str = "auto",
    scheme: str = "hub-and-spoke",
    proposal: str | Proposal | None = None,
    n_rounds: int | None = None,
    var_names: str | Sequence[str] | None = None,
    vectorized: bool = False,
    covariates: TableLike | None = None,
    groups: TableLike | None = None,
    order: ColumnLike | None = None,
    locations: TableLike | None = None,
    posterior: PosteriorLike | None = None,
    censoring_strata: ColumnLike | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Calibration:
    """Rerun the whole test on simulated data, to see its level or its power.

    Parameters
    ----------
    model
        A model, as `check` takes it.
    statistic
        One statistic, or a list or dict of them that share each replicate's copies. By default,
        the joint p-value of `check`. A second model, here or as `alternative`, studies `compare`.
    n_replicates
        How many data sets to simulate and test. At 200, a rate near 0.05 has a standard error of 0.015.
    simulator
        A function from a NumPy Generator to one data set. By default the data come from the model
        at its fit, which measures the level. Under `Posterior` that is one posterior draw, and
        each replicate has new latent values and samples a posterior of its own.
    noise
        A list runs every replicate at each size.
    checkpoint
        A file for the finished replicates. Calling again resumes from it, or extends it.
    client, cores
        A Dask client to run on. By default up to `cores` local processes are used, once the work
        would repay starting them. The numbers are the same either way.
    posterior
        For a `Simulated` model, a function of `(data, rng)` that returns each data set's draws.
    random_seed
        It decides every replicate. By default it is the checkpoint's, or else a new one.
    n_copies, alternative, estimator, sigma, sampler, scheme, proposal, n_rounds, var_names, vectorized, \
covariates, groups, order, locations, censoring_strata, progressbar
        As in `goodness_of_fit`, for each replicate's test.

    Returns
    -------
    Calibration
        Its `.pvalues`, `.rejection_rate(alpha)`, `.failure_rate`, `.summary(alpha)` and `.plot()`. A test
        that gives no verdict has a p-value of NaN. It counts as a failure, and is left out of the
        rejection rate.

    Examples
    --------
    >>> import numpy as np, pymc as pm, acss_ppl as acss
    >>> with pm.Model() as model:
    ...     _ = pm.Normal("y", pm.Normal("mean"), 1, observed=np.linspace(-2, 2, 30))
    >>> study = acss.calibrate(model, np.max, n_replicates=3, n_copies=19, random_seed=1)
    >>> study.pvalues.size
    3
    """
    require_count("n_replicates", n_replicates, maximum=MOST_REPLICATES)
    if cores is not None:
        require_count("cores", cores)
    if simulator is not None and not callable(simulator):
        raise TypeError(f"simulator must be a function of a NumPy Generator; got {simulator!r}.")
    rival = _second_model(statistic, alternative)
    if rival is not None:
        statistic = alternative = None
    # Neither is a model now.
    statistic = cast("StatisticLike | Statistics | None", statistic)
    alternative = cast("str | None", alternative)
    is_sweep = np.asarray(noise).ndim > 0
    noise_sizes: list[Any] = np.asarray(noise).tolist() if is_sweep else [noise]
    if not noise_sizes:
        raise ValueError("noise is an empty list.")
    saved = Checkpoint(checkpoint)
    # A Stan program that cannot be read opens as a `Simulable`, which has no density.
    opened_model = opened(model)
    study = Study(
        model=opened_model if isinstance(opened_model, Simulable) else as_source(model),
        var_names=var_names,
        estimator=estimator,
        statistics=as_statistics(statistic, alternative, vectorized),
        simulator=simulator,
        settings=[NoiseSetting(size, sigma) for size in noise_sizes],
        options=SamplingOptions(
            n_copies=n_copies,
            sampler=sampler,
            scheme=scheme,
            proposal=proposal,
            n_rounds=n_rounds,
            cores=1,
        ),
        given=Given(covariates, groups, order, locations),
        seed=resolve_seed(saved.seed if random_seed is None else random_seed),
        censoring_strata=censoring_strata,
        posterior=posterior,
        rival=rival,
    )
    _require_a_valid_study(study)
    warn(_warnings_about_the_model(study))
    # This refuses a checkpoint of another study, and starts the file if it is new.
    warn(saved.bind_to(study))
    _run_unfinished(study, saved, n_replicates, cores, client, progressbar)

    if study.statistics is None:
        names = ["joint" if rival is None else "compare"]
    else:
        names = [chosen.name for chosen in study.statistics]
    calibration = Calibration(
        outcomes=[saved.finished[number] for number in range(n_replicates)],
        noise=tuple(noise_sizes),
        statistics=tuple(names),
        random_seed=study.seed,
        has_noise_axis=is_sweep,
        has_statistic_axis=not (
            statistic is None or isinstance(statistic, str) or callable(statistic)
        ),
    )
    warn(calibration.warnings)
    return calibration


def _second_model(statistic: Any, alternative: Any) -> Source | None:
    """Return the alternative model of a study of `compare`, which either argument may hold."""
    if not (is_model(statistic) or is_model(alternative)):
        return None
    if statistic is not None and alternative is not None:
        raise ValueError("A study of compare takes the other model, and no statistic or side.")
    return as_source(alternative if statistic is None else statistic)


def _require_a_valid_study(study: Study) -> None:
    """Refuse, before any work, a study whose rates would not be those of the user's test."""
    model = study.copy_sampler.model
    if isinstance(model, Simulated) and not callable(model.posterior):
        raise ModelError(
            "A study of a Simulated model needs posterior= as a function of (data, rng) that fits each "
            "data set. With the draws of your own data it would leave out the fitting, so it could not "
            "fault the level, and would overstate the power."
        )
    if study.simulator is None and (cause := constant_response(model.layout.split(model.observed))):
        raise ModelError(
            f"{cause} A study simulates from the fit to these data, or from a simulator=."
        )
    if reasons := reasons_for_no_verdict(_warnings_about_the_model(study)):
        raise ModelError(f"No test of this model can give a verdict. {reasons[0]}")
    _ = study.read_rival  # Reading it refuses a model of other data.


def _warnings_about_the_model(study: Study) -> tuple[str, ...]:
    """Return the warnings from reading the study's model, or none if it has a simulator.

    With a simulator the model's own data are not used, and each replicate reports its own doubts.
    """
    # It is None if there is no PyMC model behind it.
    source = study.copy_sampler.model.source
    return () if source is None or study.simulator is not None else source.warnings


def _run_unfinished(
    study: Study,
    saved: Checkpoint,
    n_replicates: int,
    cores: int | None,
    client: Any,
    progressbar: bool,
) -> None:
    """Run those of the first `n_replicates` replicates that `saved` lacks, and add each batch to it."""
    unfinished = [number for number in range(n_replicates) if number not in saved.finished]
    bar = tqdm(
        total=n_replicates,
        initial=n_replicates - len(unfinished),
        desc="Replicates",
        leave=False,
        delay=1,
        disable=not progressbar,
    )
    # Each batch is a dict of finished replicates by number, and adding it rewrites the file.
    with bar, closing(share_out(saved.runner(study), unfinished, cores, client)) as batches:
        for batch in batches:
            saved.add(batch)
            bar.update(len(batch))
