"""The public call `mend`."""

from __future__ import annotations

from collections.abc import Sequence

import pymc as pm

from acss_ppl.base.aliases import ColumnLike, PosteriorDraws, TableLike
from acss_ppl.base.arrays import Seed, resolve_seed
from acss_ppl.base.errors import require_count, require_positive, warn
from acss_ppl.base.parallel import pytensor_flags
from acss_ppl.base.progress import progress
from acss_ppl.checks.given import Given
from acss_ppl.conditioning.estimators.noise import NoiseSetting
from acss_ppl.conditioning.estimators.problem import Estimator
from acss_ppl.conditioning.samplers.run import SamplingOptions
from acss_ppl.expansion.distribution import read_distribution
from acss_ppl.expansion.expand import cannot_expand, require_a_density
from acss_ppl.expansion.lags import autoregressions_of
from acss_ppl.mending.focus import label_of_the_focus
from acss_ppl.mending.result import (
    result_of,
)
from acss_ppl.mending.search import INTERRUPTED, Search
from acss_ppl.mending.stages import Checker, with_a_hessian
from acss_ppl.model.adapters.dispatch import WithDensity, read
from acss_ppl.model.aliases import ModelWithDensity
from acss_ppl.model.posterior.chains import RunOptions
from acss_ppl.model.reading.declaration import clone_model, tested_variables
from acss_ppl.model.reading.languages import errors_in_the_models_language
from acss_ppl.results.mended import Mended
from acss_ppl.workflow.check import Statistics, as_statistics
from acss_ppl.workflow.choosing import posterior_of


@errors_in_the_models_language
@pytensor_flags()
def mend(
    model: ModelWithDensity,
    statistics: Statistics | None = None,
    *,
    focus: str | None = None,
    exclude: str | Sequence[str] | None = None,
    max_steps: int = 5,
    covariates: TableLike | None = None,
    groups: TableLike | None = None,
    order: ColumnLike | None = None,
    locations: TableLike | None = None,
    censoring_strata: ColumnLike | None = None,
    posterior: PosteriorDraws | None = None,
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
) -> Mended:
    """Widen a model until it passes `check`, and show whether its conclusions survive.

    Each round ranks the changes that `expand` can make, builds the best, and keeps it if its log
    evidence rises. If the search is interrupted, it returns the steps that it has finished. The user's
    model is not changed.

    Parameters
    ----------
    model : pymc.Model, bambi.Model, StanProgram or Counted
        The model to start from.
    statistics : list or dict, optional
        Those that each check uses instead of the battery, as in `check`.
    focus : str, optional
        The quantity of interest: a covariate, whose average effect is meant; a parameter; or a scalar
        Deterministic. The printed result opens with it, and `.sensitivity` lists it under each model.
    exclude : str or list of str, optional
        Changes that are not to be made: kinds such as "family" or "product", families, variables, or
        formulas such as "mean ~ I(x**2)".
    max_steps : int, default 5
        The most changes to make.
    covariates, groups, order : optional
        Columns that the model lacks, as in `check`. Terms can follow these and the model's own.
    locations : array-like, optional
        Coordinates for each row. They add a check for spatial correlation, and no change.
    censoring_strata : array-like, optional
        A label for each row, within which censoring is independent of the response.
    posterior : InferenceData or DataTree, optional
        A fit of the model. It serves the first check, and gives the estimates before the changes.
    estimator : Estimator, optional
        What each check's copies are conditioned on. By default that is chosen from the model.
    noise, sigma : float, optional
        The size of a noisy fit's perturbation, in standard errors or on the paper's scale.
    n_copies : int, default 499
        The number of copies in each check.
    sampler : str, default "auto"
        What draws the copies, as in `goodness_of_fit`.
    scheme : {"hub-and-spoke", "serial"}, default "hub-and-spoke"
        How the copies' chains are arranged.
    n_rounds : int, optional
        The length of each of those chains. By default a pilot sets it.
    var_names : str or list of str, optional
        The observed variables to check and to change. By default, all.
    cores : int, optional
        The most cores to use. By default, all.
    random_seed : int or numpy.random.Generator, optional
        It makes the result repeatable.
    progressbar : bool, default True
        Whether to show progress.
    max_memory : float, default 1e9
        The most bytes of copies that the last report keeps.

    Returns
    -------
    Mended
        The final model and its code, the steps, and the estimates and effects before and after.

    Raises
    ------
    ModelError
        If the model's distribution is not one that can be expanded.

    Examples
    --------
    >>> import numpy as np, pymc as pm, acss_ppl as acss
    >>> counts = np.random.default_rng(0).negative_binomial(2, 0.3, 80)
    >>> with pm.Model() as model:
    ...     _ = pm.Poisson("y", pm.Exponential("mean", 0.1), observed=counts)
    >>> print(acss.mend(model, n_copies=99, random_seed=1).code)
    model = acss.expand(model, family="NegativeBinomial")
    """
    require_count("max_steps", max_steps)
    require_positive("max_memory", max_memory)
    checker = Checker(
        statistics=as_statistics(statistics),
        given=Given(covariates, groups, order, locations),
        options=SamplingOptions(
            n_copies=n_copies,
            sampler=sampler,
            scheme=scheme,
            proposal=None,
            n_rounds=n_rounds,
            cores=cores,
        ),
        seed=resolve_seed(random_seed),
        estimator=estimator,
        setting=NoiseSetting(noise, sigma),
        censoring_strata=censoring_strata,
        run_options=RunOptions(progressbar, cores),
        max_memory=max_memory,
    )
    with progress("Reading the model", progressbar):
        # Estimates are worked out later, so nothing that the user then does to their model may show.
        private_copy = clone_model(model) if isinstance(model, pm.Model) else model
        reading = read(
            private_copy,
            var_names=var_names,
            posterior=posterior_of(estimator, posterior),
            censoring_strata=censoring_strata,
            seed=checker.seed,
        )
        first = _expandable(require_a_density(reading, "mend"))
    search = Search(with_a_hessian(first), checker, exclude)
    label = label_of_the_focus(search, focus)
    with progress("Mending", progressbar, max_steps, "step") as bar:
        try:
            ending = search.run(max_steps, bar.update)
        except KeyboardInterrupt:
            ending = INTERRUPTED
    mended = result_of(search, ending, label)
    warn([*mended.report.warnings, *([ending] if ending == INTERRUPTED else [])])
    return mended


def _expandable(model: WithDensity) -> WithDensity:
    """Return the model if any of its variables can be expanded, and else raise a `ModelError`."""
    names = model.layout.names
    rvs = tested_variables(model.source.model, names)
    is_unread = all(read_distribution(rv) is None for rv in rvs)
    # Even then the distribution of tested group effects can be changed, or a `pm.AR` can gain lags.
    if is_unread and not (model.hierarchy.tested or autoregressions_of(model.hierarchy)):
        raise cannot_expand(model.hierarchy, names)
    return model
