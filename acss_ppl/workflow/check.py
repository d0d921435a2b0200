"""The one-call model check."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from acss_ppl.base.aliases import ColumnLike, PosteriorLike, TableLike
from acss_ppl.base.arrays import Seed
from acss_ppl.base.errors import require_positive, warn
from acss_ppl.base.parallel import pytensor_flags
from acss_ppl.checks.context import Given
from acss_ppl.checks.statistic import Statistic, StatisticLike
from acss_ppl.conditioning.estimators.noise import NoiseSetting
from acss_ppl.conditioning.estimators.problem import Estimator
from acss_ppl.conditioning.samplers.run import SamplingOptions
from acss_ppl.model.aliases import ModelLike
from acss_ppl.model.posterior.chains import RunOptions
from acss_ppl.model.reading.languages import errors_in_the_models_language
from acss_ppl.results.report import Report
from acss_ppl.workflow.choosing import policy_for
from acss_ppl.workflow.joint_test import run_check
from acss_ppl.workflow.setup import set_up

Statistics = Sequence[StatisticLike] | Mapping[str, StatisticLike]


@errors_in_the_models_language
@pytensor_flags()
def check(
    model: ModelLike,
    statistics: Statistics | None = None,
    *,
    covariates: TableLike | None = None,
    groups: TableLike | None = None,
    order: ColumnLike | None = None,
    locations: TableLike | None = None,
    censoring_strata: ColumnLike | None = None,
    posterior: PosteriorLike | None = None,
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
    """Check a model with a battery of statistics suited to its data, and give one joint p-value.

    The data are conditioned on a noisy fit or on one posterior draw, and copies of them are drawn. Each
    statistic is ranked among the copies, so the p-values are calibrated, unlike posterior predictive ones.

    Parameters
    ----------
    model : pymc.Model, bambi.Model, StanProgram, Counted or Simulated
        A model with observed data. It is not changed.
    statistics : sequence or dict of str or callable, optional
        What to use in place of the battery: names of built-in statistics, or functions of one data set
        as in `goodness_of_fit`. The keys of a dict are the rows' labels.
    covariates : array_like, data frame or dict, optional
        Further columns along which to look for a trend, an interaction or a changing spread. They are
        added to the model's own variables. Those that were made from the response are left out. For a
        Bambi model, here and in the next three arguments, names of columns in its data will do.
    groups : array_like, data frame or dict, optional
        A label for each row, in one or more groupings. It adds checks for differences between groups.
    order : array_like, optional
        A time or a position for each row. It adds checks for autocorrelation, a season and a drift.
    locations : array_like or data frame, optional
        One to three coordinates for each row. It adds a check for spatial correlation.
    censoring_strata : array_like or str, optional
        For randomly censored data, a label for each row. Censoring may differ between the labels.
    posterior : InferenceData or DataTree, optional
        The result of `pm.sample`, nutpie or Bambi's `fit`. Any posterior draw is taken from it, and the
        table gains the posterior predictive p-values. By default a posterior is sampled if one is needed.
    estimator : Estimator, optional
        What to condition on: `MAP()`, `Posterior()`, `MLE()`, `Penalized(...)` and so on. By default a
        small, smooth model gets `MAP()`, and any other gets copies simulated at one posterior draw.
    noise : float, optional
        The size of a fit's perturbation, in standard errors. By default it is 0.25 or less. Less noise
        holds the significance level more tightly, and makes sampling slower.
    sigma : float, optional
        The paper's σ, in place of `noise`: the perturbation is N(0, σ²I/d) for d parameters.
    n_copies : int, default 499
        The number of copies. The smallest possible p-value is `1 / (n_copies + 1)`.
    sampler : {"auto", "exact", "stan", "pymc", "metropolis"}, default "auto"
        How each copy is reached: by exact draws, by Stan's or PyMC's NUTS, or by Metropolis sweeps.
    scheme : {"hub-and-spoke", "serial", "weighted"}, default "hub-and-spoke"
        How the copies are made exchangeable with the data. "weighted" runs no chain.
    n_rounds : int, optional
        The length of the path to each copy. By default a pilot run chooses it.
    var_names : str or sequence of str, optional
        The observed variables to test; by default all. The others are held fixed. Or else latent
        variables, or Deterministics of them, whose posterior draw is then tested against their prior.
    cores : int, optional
        The most cores to use; by default all. The result does not depend on it.
    random_seed : int or numpy.random.Generator, optional
        Makes the result reproducible.
    progressbar : bool, default True
        Whether to show progress.
    max_memory : float, default 1e9
        Copies that would take more bytes than this pass through the statistics and are not kept.

    Returns
    -------
    Report
        Print it for the verdict, what is wrong and what to try. It holds the joint `pvalue`, whether the
        model `passes`, the `table` of statistics, the `residuals` and the `copies`, and it can `plot`.

    Raises
    ------
    ModelError
        If the model or its data cannot be tested as they stand.

    Warns
    -----
    AcssWarning
        If the p-value should not be taken at face value, or if there is none.

    See Also
    --------
    mend : Try the changes that a report advises, and see what they do to the estimates.
    expand : Make one such change.
    goodness_of_fit : Test one statistic.

    Examples
    --------
    >>> import numpy as np, pymc as pm, acss_ppl as acss
    >>> rng = np.random.default_rng(0)
    >>> dose = rng.uniform(-2, 2, 100)
    >>> with pm.Model() as model:
    ...     mean = pm.Normal("a", 0, 5) + pm.Normal("b", 0, 5) * pm.Data("dose", dose)
    ...     _ = pm.Normal("y", mean, pm.HalfNormal("sigma", 5), observed=rng.normal(dose**2))
    >>> print(acss.check(model, n_copies=99, random_seed=1))  # doctest: +ELLIPSIS
    The model does not fit 'y' (joint p = 0.01).
    <BLANKLINE>
    1. The mean bends along dose (p = 0.01).
    ...
       Try: mean ~ I(dose**2)
    ...
    """
    chosen = as_statistics(statistics)
    options = SamplingOptions(
        n_copies, sampler, scheme, proposal=None, n_rounds=n_rounds, cores=cores
    )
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
        run_options=RunOptions(progressbar, cores),
        policy=policy_for(estimator, [setting], options, is_refitted),
        given=given,
    )
    conditioned = setup.conditioned
    seed = setup.seed
    predictive = setup.predictive()
    report = run_check(
        conditioned,
        statistics=chosen,
        options=options,
        seed=seed,
        progressbar=progressbar,
        given=given,
        predictive=predictive,
        max_memory=max_memory,
    )
    warn(report.warnings)
    return report


def as_statistics(
    statistics: StatisticLike | Statistics | None,
    alternative: str | None = None,
    vectorized: bool = False,
) -> list[Statistic] | None:
    """Read a list or a dict of names and functions. Return None for the default battery."""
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
