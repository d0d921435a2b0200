"""Condition on a perturbed fit, and sample copies of the data."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import Any

import numpy as np
import pymc as pm
from tqdm import tqdm

from acss_ppl.arrays import Array, Seed, resolve_seed, stream
from acss_ppl.density.fitted import FittedDensity
from acss_ppl.density.target import Target
from acss_ppl.errors import warn
from acss_ppl.estimators.fit import Fit, perturbed_fit
from acss_ppl.estimators.map import MAP
from acss_ppl.estimators.noise import NoiseSetting
from acss_ppl.estimators.problem import Estimator, Problem
from acss_ppl.estimators.smooth import SmoothProblem
from acss_ppl.likelihood.layout import Layout
from acss_ppl.likelihood.likelihood import Likelihood
from acss_ppl.likelihood.suspicions import displacement, suspicions
from acss_ppl.parallel import single_threaded_blas
from acss_ppl.results.copies import Copies
from acss_ppl.results.display import PlainText
from acss_ppl.results.record import collect, context_of, unmoved
from acss_ppl.results.result import Result, closed_form_result
from acss_ppl.samplers.run import SamplingOptions, start_run
from acss_ppl.samplers.weighted import Proposal
from acss_ppl.statistics.context import Context
from acss_ppl.statistics.statistic import Linear, Statistic, StatisticLike
from acss_ppl.tape.stan import NotPrintable, StanProgram

DEFAULT_ESTIMATOR = MAP()


@dataclass(frozen=True, repr=False, eq=False)
class Conditional(PlainText):
    """The distribution of the data given a noisy fit. `condition` returns one."""

    theta_hat: dict[str, Array]
    """The estimate by variable name, on the natural scale."""
    g_hat: Array
    """The gradient that is conditioned on, over the unconstrained parameters, in the model's order."""
    _layout: Layout
    _observed: Array
    _target: Target | None
    _failure: str = ""
    _settings: dict[str, Any] = field(default_factory=dict)

    @property
    def is_ssosp(self) -> bool:
        """Whether the fit is a strict second-order stationary point. If not, every p-value is 1."""
        return self._target is not None

    @property
    def warnings(self) -> tuple[str, ...]:
        return (self._failure,) if self._target is None else tuple(self._target.warnings)

    @property
    def details(self) -> dict[str, Any]:
        """What the estimator reports, such as `trimmed_rows`."""
        return {} if self._target is None else dict(self._target.details)

    @property
    def _density(self) -> Target:
        if self._target is None:
            raise ValueError(f"There is no conditional density. {self._failure}")
        return self._target

    @cached_property
    def model(self) -> pm.Model:
        """A PyMC model over the data, with the Potentials "gradient", "log_det" and "ssosp"."""
        return self._density.emit()

    def logp(self, x: Any) -> float:
        """The unnormalised log density of one data set: an array, or a dict of arrays by name."""
        with np.errstate(all="ignore"):
            return float(self._density.logp(self._layout.flatten(x)[None])[0])

    def to_stan(self) -> StanProgram:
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
        copies = draw_copies(self, options, resolve_seed(random_seed), progressbar)
        warn(copies.warnings)
        return copies

    def test(
        self,
        statistic: StatisticLike,
        *,
        alternative: str | None = None,
        random_seed: Seed = None,
        progressbar: bool = True,
        **sampling: Any,
    ) -> Result:
        """`sample`, then `test`. A `Linear` statistic of Gaussian data needs no copies."""
        result = run_test(
            self,
            Statistic(statistic, alternative),
            SamplingOptions(**sampling),
            resolve_seed(random_seed),
            progressbar,
        )
        warn(result.warnings)
        return result

    def lines(self) -> list[str]:
        estimates = [
            f"{name} = {np.array2string(np.asarray(value), precision=4, threshold=12)}"
            for name, value in self.theta_hat.items()
        ]
        heading = f"Distribution of {', '.join(self._layout.names)} given the noisy fit"
        return [heading, *estimates, *(f"Warning: {text}" for text in self.warnings)]


def condition(
    model: Any,
    *,
    estimator: Estimator = DEFAULT_ESTIMATOR,
    noise: float | None = None,
    sigma: float | None = None,
    var_names: str | Sequence[str] | None = None,
    random_seed: Seed = None,
) -> Conditional:
    """Fit a perturbed estimator, and return the distribution of the data given that fit.

    The arguments are those of `goodness_of_fit`.
    """
    setting, seed = NoiseSetting(noise, sigma), resolve_seed(random_seed)
    problem = pose(model, estimator, var_names)
    conditional = condition_data(problem, problem.likelihood.observed, setting, seed, estimator)
    warn(conditional.warnings)
    return conditional


def pose(model: Any, estimator: Estimator, var_names: str | Sequence[str] | None) -> Problem:
    if not isinstance(estimator, Estimator) or isinstance(estimator, type):
        raise TypeError(
            f"estimator must be one such as acss_ppl.MAP() or acss_ppl.MLE(); got {estimator!r}."
        )
    on = getattr(estimator, "on", ())
    with single_threaded_blas():
        return estimator.problem(Likelihood(model, var_names, [on] if isinstance(on, str) else on))


def condition_data(
    problem: Problem, x: Array, setting: NoiseSetting, seed: int, estimator: Estimator
) -> Conditional:
    rng = stream(seed, "fit")
    with single_threaded_blas():
        fit = perturbed_fit(problem, x, setting, rng)
    return conditional_of(fit, x, rng, {"estimator": type(estimator).__name__, "fit_seed": seed})


def conditional_of(
    fit: Fit, x: Array, rng: np.random.Generator, settings: dict[str, Any]
) -> Conditional:
    likelihood, density = fit.problem.likelihood, None
    if fit.failure is None:
        with single_threaded_blas():
            density = FittedDensity(fit, x, rng)
            density.warnings += fit.warnings
            density.warnings += suspicions(likelihood, x, fit.theta, density.reference)
            if isinstance(fit.problem, SmoothProblem):  # Other estimators displace it on purpose.
                density.warnings += displacement(likelihood, x, fit.theta, density.reference)
    settings = settings | {"noise": fit.setting.noise, "sigma": fit.setting.sigma}
    return Conditional(
        likelihood.natural(fit.theta),
        fit.gradient,
        likelihood.layout,
        x,
        density,
        fit.failure or "",
        settings,
    )


def context_for(conditional: Conditional) -> Context:
    if conditional._target is None:
        return unmoved(conditional._layout, conditional._observed, 1, {}, "").context()
    return context_of(conditional._target)


def run_test(
    conditional: Conditional,
    statistic: Statistic,
    options: SamplingOptions,
    seed: int,
    progressbar: bool,
) -> Result:
    target, context = conditional._target, cache(lambda: context_for(conditional))
    value = statistic(
        conditional._observed[None], conditional._layout, context, "the observed data"
    )[0]
    if isinstance(statistic.source, Linear) and target is not None:
        weights = np.asarray(statistic.source.weights, dtype=float).ravel()
        law, doubts = target.linear(weights), tuple(target.doubts(weights))
        if law is not None and options.sampler == "auto" and options.scheme == "hub-and-spoke":
            *shapes, centre, scale = law.args
            law = law.dist(*shapes, centre + statistic.source.offset, scale)
            plain_std = float(np.linalg.norm(weights * target.marginals.scale))
            return closed_form_result(
                statistic,
                float(value),
                law,
                plain_std,
                conditional.warnings + doubts,
                conditional.details,
            )
    return draw_copies(conditional, options, seed, progressbar).rank(statistic, context)


def draw_copies(
    conditional: Conditional,
    options: SamplingOptions,
    seed: int,
    progressbar: bool,
    instead_of_keeping: Callable[[Array], None] | None = None,
) -> Copies:
    settings = conditional._settings | {
        "sample_seed": seed,
        "scheme": options.scheme,
        "n_copies": options.n_copies,
    }
    if conditional._target is None:
        return Copies(
            unmoved(
                conditional._layout,
                conditional._observed,
                options.n_copies,
                settings,
                conditional._failure,
            )
        )
    # Plain text, because it needs no widgets in a notebook. A quick run shows nothing.
    bar = tqdm(
        total=options.n_copies,
        desc="Sampling copies",
        unit="copy",
        leave=False,
        delay=1,
        disable=not progressbar,
    )

    def on_batch(x: Array) -> None:
        if instead_of_keeping is not None:
            instead_of_keeping(x)
        bar.update(len(x))

    with bar, single_threaded_blas():
        run = start_run(conditional._target, options, stream(seed, "copies"))
        return Copies(
            collect(
                conditional._target,
                run,
                options.n_copies,
                settings,
                instead_of_keeping is None,
                on_batch,
            )
        )
