"""Condition on a perturbed fit, and sample copies of the data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm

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


@dataclass(frozen=True, repr=False, eq=False)
class Conditional(PlainText):
    """The distribution of the data given a noisy fit. `condition` returns one."""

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

    def logp(self, x: Any) -> float:
        """The unnormalised log density of one data set: an array, or a dict of arrays by name."""
        with np.errstate(all="ignore"):
            return float(self._density.logp(self.conditioned.layout.flatten(x)[None])[0])

    def to_stan(self) -> PrintedProgram:
        """The density as a Stan program with its data: `.code` and `.data`."""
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
        """Draw copies of the data. The arguments are those of `goodness_of_fit`."""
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
        covariates: Any = None,
        groups: Any = None,
        order: Any = None,
        locations: Any = None,
        **sampling: Any,
    ) -> Result:
        """`sample`, then `test`. A `Linear` statistic of Gaussian data needs no copies."""
        result = run_test(
            self.conditioned,
            Statistic(statistic, alternative),
            SamplingOptions(**sampling),
            resolve_seed(random_seed),
            progressbar,
            Given(covariates, groups, order, locations),
        )
        warn(result.warnings)
        return result

    def lines(self) -> list[str]:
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
    model: Any,
    *,
    estimator: Estimator | None = None,
    noise: float | None = None,
    sigma: float | None = None,
    var_names: str | Sequence[str] | None = None,
    posterior: Any = None,
    censoring_strata: Any = None,
    cores: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> Conditional:
    """Take a perturbed fit or a posterior draw, and return the distribution of the data given it.

    The arguments are those of `goodness_of_fit`.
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
        effort=RunOptions(progressbar, cores),
    ).conditioned
    warn(conditioned.warnings)
    return Conditional(conditioned)
