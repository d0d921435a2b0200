"""Condition on a perturbed fit, and sample copies of the data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypedDict, Unpack

import numpy as np
import pymc as pm

from acss_ppl.base.aliases import ColumnLike, DataLike, PosteriorLike, TableLike
from acss_ppl.base.arrays import Array, Seed, resolve_seed
from acss_ppl.base.errors import warn
from acss_ppl.base.parallel import pytensor_flags
from acss_ppl.checks.context import Given
from acss_ppl.checks.statistic import Statistic, StatisticLike
from acss_ppl.conditioning.density.target import Target
from acss_ppl.conditioning.estimators.noise import NoiseSetting
from acss_ppl.conditioning.estimators.problem import Estimator
from acss_ppl.conditioning.samplers.run import SamplingOptions
from acss_ppl.conditioning.samplers.weighted import Proposal
from acss_ppl.engine.tape.stan import NotPrintable, PrintedProgram
from acss_ppl.model.aliases import ModelLike
from acss_ppl.model.posterior.chains import RunOptions
from acss_ppl.model.reading.languages import errors_in_the_models_language
from acss_ppl.results.copies import Copies
from acss_ppl.results.display import PlainText
from acss_ppl.results.result import Result
from acss_ppl.workflow.pipeline import (
    Conditioned,
    draw_copies,
    run_test,
)
from acss_ppl.workflow.setup import set_up


class SamplingKeywords(TypedDict, total=False):
    """The arguments of `Conditional.sample` that `Conditional.test` passes on."""

    n_copies: int
    sampler: str
    scheme: str
    proposal: str | Proposal | None
    n_rounds: int | None
    cores: int | None


@dataclass(frozen=True, repr=False, eq=False)
class Conditional(PlainText):
    """The distribution of the data given a noisy fit, or given one posterior draw and its noisy score.

    `condition` and `condition_on` return one; it is not built by hand. It can be sampled any number of
    times, evaluated, and written out as a PyMC model or a Stan program.

    Attributes
    ----------
    theta_hat : dict of str to ndarray
        The estimate or the posterior draw, on the natural scale.
    g_hat : ndarray
        The gradient that is conditioned on.
    is_ssosp : bool
        Whether the fit succeeded. If not, every copy is the data, and every p-value is 1.
    details : dict
        What the estimator reports.
    warnings : tuple of str
        Caveats about the fit.
    model : pymc.Model
        The distribution as a PyMC model whose variables are the data.

    Examples
    --------
    >>> import numpy as np, pymc as pm, acss_ppl as acss
    >>> y = np.random.default_rng(0).normal(size=30)
    >>> with pm.Model() as model:
    ...     _ = pm.Normal("y", pm.Normal("mean", 0, 10), 1, observed=y)
    >>> conditional = acss.condition(model, random_seed=1)
    >>> conditional.sample(19, random_seed=2)["y"].shape
    (19, 30)
    >>> conditional.test(np.std, n_copies=99, random_seed=2).pvalue > 0.05
    True
    """

    conditioned: Conditioned

    @property
    def theta_hat(self) -> dict[str, Array]:
        """The estimate or the posterior draw by variable name, on the natural scale."""
        return self.conditioned.theta_hat

    @property
    def g_hat(self) -> Array:
        """The gradient that is conditioned on, over the unconstrained parameters, in the model's order."""
        return self.conditioned.g_hat

    @property
    def is_ssosp(self) -> bool:
        """Whether the fit is a strict second-order stationary point. If not, every p-value is 1.

        A posterior draw needs to be none, and always counts as one.
        """
        return self.conditioned.target is not None

    @property
    def warnings(self) -> tuple[str, ...]:
        """Caveats about the fit, or the reason why it failed."""
        return self.conditioned.warnings

    @property
    def details(self) -> dict[str, Any]:
        """What the estimator reports, such as `trimmed_rows`."""
        return self.conditioned.details

    @property
    def _density(self) -> Target:
        if self.conditioned.target is None:
            raise ValueError(f"There is no conditional density. {self.conditioned.failure}")
        return self.conditioned.target

    @cached_property
    def model(self) -> pm.Model:
        """A PyMC model over the data, with the Potentials "gradient", "log_det" and "ssosp"."""
        return self._density.emit()

    def logp(self, x: DataLike) -> float:
        """Evaluate the unnormalised log density of one data set.

        It leaves out the condition that the solver returns the same fit, which the samplers apply.

        Parameters
        ----------
        x : array_like, or dict of str to array_like
            Data of the observed shape; by name if several variables are tested.

        Returns
        -------
        float
            The log density, which is minus infinity for data that no copy could be.

        Raises
        ------
        ValueError
            If the fit failed, or the copies are only drawn and have no density.
        """
        with np.errstate(all="ignore"):
            return float(self._density.logp(self.conditioned.layout.flatten(x)[None])[0])

    def to_stan(self) -> PrintedProgram:
        """Write the density as a Stan program over the flat data vector x.

        Returns
        -------
        PrintedProgram
            The program's text as `.code`, and its data as `.data`.

        Raises
        ------
        ValueError
            If the data are discrete or censored, the density uses an operation that Stan lacks, or the
            copies are drawn directly.
        """
        try:
            return self._density.to_stan()
        except NotPrintable as error:
            raise ValueError(
                f"The density uses {error}, which cannot be printed as Stan."
            ) from error

    def sample(
        self,
        n_copies: int = 499,
        *,
        sampler: str = "auto",
        scheme: str = "hub-and-spoke",
        proposal: str | Proposal | None = None,
        n_rounds: int | None = None,
        cores: int | None = None,
        random_seed: Seed = None,
        progressbar: bool = True,
    ) -> Copies:
        """Draw copies of the data.

        Parameters
        ----------
        n_copies : int, default 499
            The number of copies.
        sampler : {"auto", "exact", "stan", "pymc", "metropolis"}, default "auto"
            How each copy is reached: by exact draws, by Stan's or PyMC's NUTS, or by Metropolis sweeps.
        scheme : {"hub-and-spoke", "serial", "weighted"}, default "hub-and-spoke"
            How the copies are made exchangeable with the data. "weighted" runs no chain.
        proposal : {"model", "sphere"} or Proposal, optional
            What the weighted scheme draws from.
        n_rounds : int, optional
            The length of the path to each copy. By default a pilot run chooses it.
        cores : int, optional
            The most cores to use; by default all. The copies do not depend on it.
        random_seed : int or numpy.random.Generator, optional
            Makes the copies reproducible.
        progressbar : bool, default True
            Whether to show progress.

        Returns
        -------
        Copies
            `copies[name]` holds one variable's copies along its first axis, and `copies.test` ranks any
            statistic among them.
        """
        options = SamplingOptions(n_copies, sampler, scheme, proposal, n_rounds, cores)
        copies = draw_copies(self.conditioned, options, resolve_seed(random_seed), progressbar)
        warn(copies.warnings)
        return copies

    def test(
        self,
        statistic: StatisticLike,
        *,
        alternative: str | None = None,
        random_seed: Seed = None,
        progressbar: bool = True,
        covariates: TableLike | None = None,
        groups: TableLike | None = None,
        order: ColumnLike | None = None,
        locations: TableLike | None = None,
        **sampling: Unpack[SamplingKeywords],
    ) -> Result:
        """Draw copies, and rank a statistic of the data among them.

        A `Linear` statistic of Gaussian copies has a p-value in closed form, and then none are drawn.

        Parameters
        ----------
        statistic : str, callable or Linear
            The name of a built-in statistic, or a function from one data set to a number, as in
            `goodness_of_fit`.
        alternative : {"two-sided", "greater", "less"}, optional
            By default a built-in statistic's own side, and "two-sided" for a function.
        random_seed : int or numpy.random.Generator, optional
            Makes the copies reproducible.
        progressbar : bool, default True
            Whether to show progress.
        covariates, groups, order, locations : array_like or data frame, optional
            One value or row for each row of the data, for the built-in statistics that use them.
        **sampling
            `n_copies`, `sampler`, `scheme`, `proposal`, `n_rounds` and `cores`, as in `sample`.

        Returns
        -------
        Result
            It holds the `statistic`, its `pvalue` and its `null_distribution`.
        """
        result = run_test(
            self.conditioned,
            statistic=Statistic(statistic, alternative),
            options=SamplingOptions(**sampling),
            seed=resolve_seed(random_seed),
            progressbar=progressbar,
            given=Given(covariates, groups, order, locations),
        )
        warn(result.warnings)
        return result

    def lines(self) -> list[str]:
        """Return the lines that printing shows: a heading, the estimates and any warnings."""
        estimates = [
            f"{name} = {np.array2string(np.asarray(value), precision=4, threshold=12)}"
            for name, value in self.theta_hat.items()
        ]
        is_drawn = self.conditioned.settings.get("estimator") == "Posterior"
        given = "one posterior draw and its noisy score" if is_drawn else "the noisy fit"
        heading = f"Distribution of {', '.join(self.conditioned.layout.names)} given {given}"
        return [heading, *estimates, *(f"Warning: {text}" for text in self.warnings)]


@errors_in_the_models_language
@pytensor_flags()
def condition(
    model: ModelLike,
    *,
    estimator: Estimator | None = None,
    noise: float | None = None,
    sigma: float | None = None,
    var_names: str | Sequence[str] | None = None,
    posterior: PosteriorLike | None = None,
    censoring_strata: ColumnLike | None = None,
    cores: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Conditional:
    """Take a perturbed fit or a posterior draw, and return the distribution of the data given it.

    This is the first step of `goodness_of_fit`. Call it to see the fit, to try several statistics on
    one set of copies, or to get the conditional density itself.

    Parameters
    ----------
    model : pymc.Model, bambi.Model, StanProgram, Counted or Simulated
        A model with observed data. It is not changed.
    estimator : Estimator, optional
        What to condition on: `MAP()`, `Posterior()`, `MLE()`, `Penalized(...)` and so on. By default
        `Posterior()` for a model with latent variables, discrete parameters, a change point, a kink,
        a support that moves or a thousand parameters, and `MAP()` for any other.
    noise : float, optional
        The size of the perturbation, in standard errors. By default it is 0.25, or less for a smooth fit
        of many parameters. Less noise holds the level more tightly, and makes sampling slower.
    sigma : float, optional
        The paper's σ, in place of `noise`: the perturbation is N(0, σ²I/d) for d parameters.
    var_names : str or sequence of str, optional
        The observed variables to test; by default all. The others are held fixed. Or else latent
        variables, or Deterministics of them, whose posterior draw is then compared with their prior.
    posterior : InferenceData or DataTree, optional
        The result of `pm.sample`, nutpie or Bambi's `fit`, from which `Posterior()` takes its draw. By
        default one is sampled if it is needed.
    censoring_strata : array_like or str, optional
        For randomly censored data, a label for each row. Censoring may differ between the labels.
    cores : int, optional
        The most cores that sampling a posterior may use; by default all.
    random_seed : int or numpy.random.Generator, optional
        Makes the noise and the posterior draw reproducible.
    progressbar : bool, default True
        Whether to show progress.

    Returns
    -------
    Conditional
        Its `sample` draws copies, and its `test` ranks a statistic among them.

    Raises
    ------
    ModelError
        If the model or its data cannot be tested as they stand.

    Examples
    --------
    >>> import numpy as np, pymc as pm, acss_ppl as acss
    >>> counts = np.random.default_rng(0).poisson(3, 100)
    >>> with pm.Model() as model:
    ...     _ = pm.Poisson("y", pm.Exponential("rate", 0.1), observed=counts)
    >>> conditional = acss.condition(model, random_seed=1)
    >>> conditional.is_ssosp
    True
    >>> bool(abs(conditional.theta_hat["rate"] - counts.mean()) < 0.2)
    True
    """
    setting = NoiseSetting(noise, sigma)
    conditioned = set_up(
        model,
        estimator=estimator,
        setting=setting,
        var_names=var_names,
        posterior=posterior,
        censoring_strata=censoring_strata,
        random_seed=random_seed,
        run_options=RunOptions(progressbar, cores),
    ).conditioned
    warn(conditioned.warnings)
    return Conditional(conditioned)
