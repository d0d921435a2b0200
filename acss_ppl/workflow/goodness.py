"""The whole test in one call."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from acss_ppl.base.aliases import ColumnLike, PosteriorLike, TableLike
from acss_ppl.base.arrays import Seed
from acss_ppl.base.errors import require_positive, warn
from acss_ppl.base.parallel import pytensor_flags
from acss_ppl.checks.context import Given
from acss_ppl.checks.ranks import rank
from acss_ppl.checks.statistic import Statistic, StatisticLike
from acss_ppl.conditioning.estimators.noise import NoiseSetting
from acss_ppl.conditioning.estimators.problem import Estimator
from acss_ppl.conditioning.samplers.run import SamplingOptions
from acss_ppl.conditioning.samplers.weighted import Proposal
from acss_ppl.model.aliases import ModelLike
from acss_ppl.model.posterior.chains import RunOptions
from acss_ppl.model.reading.languages import errors_in_the_models_language
from acss_ppl.results.result import Result
from acss_ppl.workflow.choosing import policy_for
from acss_ppl.workflow.pipeline import run_test
from acss_ppl.workflow.setup import set_up


@errors_in_the_models_language
@pytensor_flags()
def goodness_of_fit(
    model: ModelLike,
    statistic: StatisticLike,
    *,
    alternative: str | None = None,
    estimator: Estimator | None = None,
    noise: float | None = None,
    sigma: float | None = None,
    n_copies: int = 499,
    sampler: str = "auto",
    scheme: str = "hub-and-spoke",
    var_names: str | Sequence[str] | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    proposal: str | Proposal | None = None,
    n_rounds: int | None = None,
    cores: int | None = None,
    vectorized: bool = False,
    covariates: TableLike | None = None,
    groups: TableLike | None = None,
    order: ColumnLike | None = None,
    locations: TableLike | None = None,
    censoring_strata: ColumnLike | None = None,
    posterior: PosteriorLike | None = None,
    max_memory: float = 1e9,
) -> Result:
    """Test whether the data could have come from the model, for some value of its parameters.

    The data are conditioned on a noisy fit or on one posterior draw, copies of them are drawn, and the
    statistic is ranked among those.

    Parameters
    ----------
    model : pymc.Model, bambi.Model, StanProgram, Counted or Simulated
        A model with observed data. It is not changed.
    statistic : str or callable
        The name of a built-in statistic, or a function from one data set to a number. With
        several tested variables it gets them as keyword arguments. If it has an argument named
        `fitted`, that gets the fitted means.
    alternative : {"two-sided", "greater", "less"}, optional
        By default a built-in statistic's own side, and "two-sided" for a function. A two-sided p-value
        is twice the smaller tail.
    estimator : Estimator, optional
        What to condition on: `MAP()`, `Posterior()`, `MLE()`, `Penalized(...)` and so on. By default
        `Posterior()` for a model with latent variables, discrete parameters, a change point, a kink,
        a support that moves or a thousand parameters, and `MAP()` for any other.
    noise : float, optional
        The size of the perturbation, in standard errors. By default it is 0.25, or less for a smooth fit
        of many parameters. Less noise holds the level more tightly, and makes sampling slower.
    sigma : float, optional
        The paper's σ, in place of `noise`: the perturbation is N(0, σ²I/d) for d parameters.
    n_copies : int, default 499
        The number of copies. The smallest possible one-sided p-value is `1 / (n_copies + 1)`.
    sampler : {"auto", "exact", "stan", "pymc", "metropolis"}, default "auto"
        How each copy is reached: by exact draws, by Stan's or PyMC's NUTS, or by Metropolis sweeps.
    scheme : {"hub-and-spoke", "serial", "weighted"}, default "hub-and-spoke"
        How the copies are made exchangeable with the data. "weighted" runs no chain.
    var_names : str or sequence of str, optional
        The observed variables to test; by default all. The others are held fixed. Or else latent
        variables, or Deterministics of them, whose posterior draw is then tested against their prior.
    random_seed : int or numpy.random.Generator, optional
        Makes the result reproducible.
    progressbar : bool, default True
        Whether to show progress.
    proposal : {"model", "sphere"} or Proposal, optional
        What the weighted scheme draws from.
    n_rounds : int, optional
        The length of the path to each copy. By default a pilot run chooses it.
    cores : int, optional
        The most cores to use; by default all. The copies do not depend on it.
    vectorized : bool, default False
        Whether `statistic` takes many data sets along its first axis, and returns a vector.
    covariates : array_like or data frame, optional
        Columns to look along, with one value for each row, for the built-in statistics that use them.
    groups : array_like or data frame, optional
        A group's label for each row, likewise.
    order : array_like, optional
        A time or a position for each row, likewise.
    locations : array_like, optional
        Coordinates for each row, likewise.
    censoring_strata : array_like or str, optional
        For randomly censored data, a label for each row. Censoring may differ between the labels.
    posterior : InferenceData or DataTree, optional
        The result of `pm.sample`, nutpie or Bambi's `fit`. `Posterior()` takes its draw from it, and
        the posterior predictive p-value is reported too.
    max_memory : float, default 1e9
        Copies that would take more bytes than this pass through the statistic and are not kept.

    Returns
    -------
    Result
        It holds the `statistic`, its `pvalue` with the `monte_carlo_error`, the `null_distribution`, the
        `copies` and any `warnings`. The p-value is NaN if a precondition of the test fails, and 1 if the
        fit does.

    Raises
    ------
    ModelError
        If the model or its data cannot be tested as they stand.

    See Also
    --------
    check : Run all the built-in statistics, with one joint p-value.
    condition : Take the first step alone.

    Examples
    --------
    >>> import numpy as np, pymc as pm, acss_ppl as acss
    >>> counts = np.append(np.random.default_rng(0).poisson(3, 99), 40)
    >>> with pm.Model() as model:
    ...     _ = pm.Poisson("y", pm.Exponential("rate", 0.1), observed=counts)
    >>> acss.goodness_of_fit(model, np.max, alternative="greater", random_seed=1).pvalue
    0.002
    """
    chosen = Statistic(statistic, alternative, vectorized)
    options = SamplingOptions(n_copies, sampler, scheme, proposal, n_rounds, cores)
    given = Given(covariates, groups, order, locations)
    require_positive("max_memory", max_memory)

    setting = NoiseSetting(noise, sigma)
    setup = set_up(
        model,
        estimator=estimator,
        setting=setting,
        var_names=var_names,
        posterior=posterior,
        censoring_strata=censoring_strata,
        random_seed=random_seed,
        run_options=RunOptions(progressbar, cores),
        policy=policy_for(estimator, [setting], options, is_refitted=False),
        given=given,
    )
    conditioned = setup.conditioned
    predictive = setup.predictive()
    result = run_test(
        conditioned,
        statistic=chosen,
        options=options,
        seed=setup.seed,
        progressbar=progressbar,
        given=given,
        max_memory=max_memory,
        closed_form=False,
    )
    if predictive is not None:
        values = chosen(
            np.vstack([conditioned.observed, predictive]),
            conditioned.layout,
            lambda: conditioned.context(given),
            "a posterior predictive draw",
        )
        compared = rank(values, chosen.alternative)
        result = replace(result, posterior_predictive_pvalue=compared.pvalue)
    warn(result.warnings)
    return result
