"""The whole test in one call."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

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
from acss_ppl.model.posterior.chains import RunOptions
from acss_ppl.model.reading.languages import errors_in_the_models_language
from acss_ppl.results.result import Result
from acss_ppl.workflow.choosing import leeway_of
from acss_ppl.workflow.pipeline import run_test
from acss_ppl.workflow.setup import set_up


@errors_in_the_models_language
@pytensor_flags()
def goodness_of_fit(
    model: Any,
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
    covariates: Any = None,
    groups: Any = None,
    order: Any = None,
    locations: Any = None,
    censoring_strata: Any = None,
    posterior: Any = None,
    max_memory: float = 1e9,
) -> Result:
    """Test whether the data could have come from the model, for some value of its parameters.

    Parameters
    ----------
    model
        A PyMC or Bambi model with observed data, a `StanProgram` or a `Simulated`. It is not changed.
    statistic
        The name of a built-in statistic, or a function from one data set to a number. With
        several tested variables it gets them as keyword arguments. If it has an argument named
        `fitted`, that gets the fitted means.
    alternative
        "two-sided", "greater" or "less". By default a built-in statistic's own side, and
        "two-sided" for a function.
    estimator
        What to condition on: `MAP()`, `Posterior()`, `MLE()`, `Penalized(...)` and so on. By default
        `Posterior()` for a model with latent variables, discrete parameters, a change point, a kink,
        a support that moves or a thousand parameters, and `MAP()` for any other.
    noise, sigma
        The size of the perturbation: `noise` in standard errors, or the paper's `sigma`. Less
        noise holds the level more tightly and makes sampling slower.
    n_copies
        The smallest possible one-sided p-value is `1 / (n_copies + 1)`.
    sampler
        "auto", "exact", "stan", "pymc" or "metropolis".
    scheme, proposal
        "hub-and-spoke", "serial", or "weighted" with the proposal "model", "sphere" or a `Proposal`.
    var_names
        The observed variables to test. The others are held fixed. Or else latent variables, or
        Deterministics of them, whose posterior draw is then tested against their prior.
    n_rounds
        The length of the path to each copy. By default a pilot run chooses it.
    cores
        By default all. The copies do not depend on it.
    vectorized
        Whether `statistic` takes a stack of data sets, on the first axis, and returns a vector.
    covariates, groups, order, locations
        One value for each row, for the built-in statistics that use them.
    posterior
        The result of `pm.sample`, nutpie or Bambi's `fit`. `Posterior()` takes its draw from it, and
        the posterior predictive p-value is reported too.
    censoring_strata
        For randomly censored data, a label for each row. Censoring may differ between the labels.
    max_memory
        Copies that would take more bytes than this pass through the statistic and are not kept.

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
        effort=RunOptions(progressbar, cores),
        leeway=leeway_of(estimator, [setting], options, is_refitted=False),
        given=given,
    )
    conditioned, seed, predictive = setup.conditioned, setup.seed, setup.predictive()
    result = run_test(
        conditioned, chosen, options, seed, progressbar, given, max_memory, closed_form=False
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
