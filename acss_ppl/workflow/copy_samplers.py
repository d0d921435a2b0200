"""The copy samplers. Each takes a data set to its `Conditioned`, and no later step asks which did.

ByChain        the paper's method: a chain on the density given a noisy fit or a draw
BySimulation   plain draws of a model with a density, at one posterior draw
BySimulator    the same for a model with no density
OfLatents      draws of latent variables from their prior, given the rest of a posterior draw
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from acss_ppl.base.arrays import Array, stream
from acss_ppl.base.errors import ModelError
from acss_ppl.base.parallel import single_threaded_blas
from acss_ppl.base.progress import progress
from acss_ppl.checks.context import Given
from acss_ppl.conditioning.density.latent import LatentTarget, latents_behind
from acss_ppl.conditioning.density.of_a_simulator import OfASimulator
from acss_ppl.conditioning.density.simulated import OfADensity, SimulatedCopies
from acss_ppl.conditioning.density.target import Target, n_references
from acss_ppl.conditioning.estimators.fit import Fit, perturbed_fit
from acss_ppl.conditioning.estimators.noise import NoiseSetting
from acss_ppl.conditioning.estimators.posterior import Posterior, PosteriorProblem
from acss_ppl.conditioning.estimators.problem import Estimator, Problem
from acss_ppl.model.adapters.dispatch import WithDensity
from acss_ppl.model.adapters.interface import ReadModel, Simulable, Values
from acss_ppl.model.adapters.preconditions import doubts_at, notes_on
from acss_ppl.model.likelihood.simulation import Draw
from acss_ppl.model.posterior.chains import Drawn, RunOptions
from acss_ppl.sensitivity.conflict import displacement
from acss_ppl.workflow.obstacles import obstacle_at, obstacle_in_pilot
from acss_ppl.workflow.pipeline import Conditioned, given_fit
from acss_ppl.workflow.rounded import allow_for_rounding

_QUIETLY = RunOptions()


class CopySampler(ABC):
    """One way to make copies of a model's data. It can serve many data sets, as in a study."""

    model: ReadModel

    @property
    def estimator(self) -> Estimator:
        """The estimator that would lead to this choice again."""
        return Posterior(None if callable(self.model.posterior) else self.model.posterior)

    @cached_property
    def problem(self) -> Problem:
        """The problem whose fit is conditioned on. Raises a `ModelError` if the model has no density."""
        if self.model.hierarchy is None:
            raise ModelError("The model has no density that can be read, so it has no estimator.")
        return PosteriorProblem(self.model.hierarchy, self.model.posterior)

    def condition(
        self,
        setting: NoiseSetting,
        seed: int,
        x: Array | None = None,
        run_options: RunOptions = _QUIETLY,
    ) -> Conditioned:
        """Condition the flat data set `x`, or by default the model's own data, allowing for any rounding."""
        model = self.model if x is None else self.model.with_data(x)
        rng = stream(seed, "fit")

        def condition_on(unrounded: Array) -> Conditioned:
            other = model.with_data(unrounded)
            other.posterior = None
            return self.with_its_own_sampler().of(other, setting, rng, run_options)

        with single_threaded_blas():
            conditioned = self.of(model, setting, rng, run_options)
            conditioned = allow_for_rounding(conditioned, condition_on, stream(seed, "rounding"))
        return replace(conditioned, settings=conditioned.settings | {"fit_seed": seed})

    def with_its_own_sampler(self) -> CopySampler:
        """Return the like copy sampler for data that the user's posterior does not belong to."""
        return self

    def of(
        self, model: Any, setting: NoiseSetting, rng: np.random.Generator, run_options: RunOptions
    ) -> Conditioned:
        """Condition the data of `model`, which is this sampler's model, perhaps with other data."""
        draw = model.draw(rng, run_options)
        with progress("Simulating the model", run_options.progressbar):
            return self.at(model, draw, rng)

    @abstractmethod
    def at(self, model: Any, draw: Drawn, rng: np.random.Generator) -> Conditioned:
        """Condition the data of `model` on a posterior draw that has been taken."""

    def simulator_like(self, rng: np.random.Generator) -> Draw:
        """Return a function that draws new data sets from the model, as fitted to its own data."""
        if self.problem.likelihood.held_data_depend_on_x:
            raise ModelError(
                "Untested data depend on the tested ones, so they cannot be simulated alone. "
                "Give a simulator."
            )
        return self.problem.simulator_like(self.model.observed, rng)


@dataclass(eq=False)
class ByChain(CopySampler):
    """Conditions on a noisy fit, or on a posterior draw and its noisy score, for a chain to sample."""

    model: WithDensity
    posed: Problem
    """The problem that `asked_for` poses for the model."""
    asked_for: Estimator
    needs_free_values: bool | None
    """Whether to simulate after all, if the fit leaves so few discrete values in doubt that a chain has
    little room. With False only a NaN score leads to simulation, and with None nothing does."""
    posterior_warnings: Sequence[str] = ()
    """Warnings about a posterior that the user passed, but that no draw is taken from."""
    max_work: float | None = None
    """The most arithmetic operations that a copy may take. If there is such a limit, the copies are
    simulated after all where the pilot shows the chain to be slower, or divergent."""

    def condition(
        self,
        setting: NoiseSetting,
        seed: int,
        x: Array | None = None,
        run_options: RunOptions = _QUIETLY,
    ) -> Conditioned:
        """Condition on a noisy fit; or on a posterior draw, if the chain's pilot fails."""
        conditioned = super().condition(setting, seed, x, run_options)
        target = conditioned.target
        if self.max_work is None or target is None or target.exact is not None:
            return conditioned
        with progress("Tuning the sampler", run_options.progressbar), single_threaded_blas():
            reason = obstacle_in_pilot(target, self.max_work, run_options.cores)
        if not reason:
            return conditioned
        return BySimulation(self.model, reason, renews=False).condition(
            setting, seed, x, run_options
        )

    @property
    def estimator(self) -> Estimator:
        """The estimator that was asked for, or that was chosen by default."""
        return self.asked_for

    @cached_property
    def problem(self) -> Problem:
        """The problem that it poses."""
        return self.posed

    def with_its_own_sampler(self) -> CopySampler:
        """Return a sampler that draws from a posterior of its own, and not from the user's."""
        if not self.posed.is_a_draw or self.model.posterior is None:
            return self
        return replace(self, posed=PosteriorProblem(self.posed.hierarchy, None))

    def of(
        self,
        model: WithDensity,
        setting: NoiseSetting,
        rng: np.random.Generator,
        run_options: RunOptions,
    ) -> Conditioned:
        """Fit the data and condition on that, unless the fit shows that the copies should be simulated."""
        problem = self.problem
        # A posterior's sampler shows its own progress.
        with progress("Fitting", run_options.progressbar and not problem.is_a_draw):
            fit = perturbed_fit(problem, model.observed, setting, rng, run_options)
        with progress("Checking the fit", run_options.progressbar):
            reason = self._obstacle_at(fit)
            if not reason:
                return self._given_fit(fit, model.observed, rng)
        simulation = BySimulation(model, reason, renews=False)
        if problem.is_a_draw:
            draw = Drawn(fit.theta, fit.solution.details, [*fit.warnings])
            return simulation.at(model, draw, rng)
        return simulation.of(model, setting, rng, run_options)

    def _given_fit(self, fit: Fit, x: Array, rng: np.random.Generator) -> Conditioned:
        """Condition the data `x` on `fit`.

        Warnings about the user's posterior go only with their own data.
        """
        conditioned = given_fit(fit, x, rng, {"estimator": type(self.estimator).__name__})
        if conditioned.target is not None:
            _add_details(conditioned.target, fit.solution.details)
            if np.array_equal(x, self.model.observed):
                conditioned.target.warnings += self.posterior_warnings
        return conditioned

    def _obstacle_at(self, fit: Fit) -> str:
        """Return why a chain would do badly at this fit, so that simulation is better; else ""."""
        problem = fit.problem
        if self.needs_free_values is None or fit.failure:
            return ""
        n_parameters = np.sum(~problem.hierarchy.is_latent) if problem.is_a_draw else fit.theta.size
        n_to_leave_free = int(n_parameters) if self.needs_free_values else 0
        return obstacle_at(problem.likelihood, fit.theta, n_to_leave_free, problem.is_a_draw)

    def at(self, model: WithDensity, draw: Drawn, rng: np.random.Generator) -> Conditioned:
        """Condition on a given posterior draw, and on its score with the default noise."""
        assert isinstance(self.problem, PosteriorProblem)
        fit = self.problem.release_at(draw.point, model.observed, NoiseSetting(), rng)
        fit = replace(
            fit, solution=replace(fit.solution, details=draw.details), warnings=tuple(draw.warnings)
        )
        return given_fit(fit, model.observed, rng, {"estimator": "Posterior"})


@dataclass(eq=False)
class BySimulation(CopySampler):
    """Simulates the copies of a model with a density, at one posterior draw."""

    model: WithDensity
    reason: str
    """Why no chain is used, as a clause that can follow "because"."""
    renews: bool
    """Whether each copy may have latent values of its own."""
    has_a_chain: bool = False
    """Whether a chain could run too. It then serves a user's functions, which are not refitted."""

    def at(self, model: WithDensity, draw: Drawn, rng: np.random.Generator) -> Conditioned:
        """Run the guards at a posterior draw, and return the model there as the copies' distribution."""
        theta = draw.point
        has_a_chain = self.has_a_chain
        if obstacle_at(model.hierarchy.likelihood, theta, n_parameters=0, is_a_draw=True):
            model = model.differenced()  # The exact score is NaN at this draw.
            has_a_chain = False
        target = OfADensity(model.hierarchy, theta, model.observed, rng, self.renews)
        _add_doubts(target, model, theta, target.at_the_draw)
        conditioned = _simulated(target, target.likelihood.natural(theta), draw, self.reason)
        conditioned = replace(conditioned, g_hat=np.zeros(theta.size))
        if not (target.redraws_latents and has_a_chain):
            return conditioned
        chain = ByChain(model, self.problem, self.estimator, needs_free_values=None)
        for_functions = partial(chain.at, model, draw, target.private_rng("chain"))
        return replace(conditioned, for_functions=for_functions)


@dataclass(eq=False)
class OfLatents(CopySampler):
    """Tests latent variables in place of the data."""

    model: WithDensity

    def __post_init__(self) -> None:
        # Names that cannot be tested must raise now, before any posterior is sampled.
        latents_behind(self.model.hierarchy, list(self.model.tested_latents))

    def at(self, model: WithDensity, draw: Drawn, rng: np.random.Generator) -> Conditioned:
        """Return the draw's latent values as the data, and their prior as the copies' distribution."""
        likelihood = model.hierarchy.likelihood
        theta = draw.point
        target = LatentTarget(model.hierarchy, list(model.tested_latents), theta, rng)
        draws = likelihood.simulate_roughly(theta)(rng, n_references(model.layout))
        _add_doubts(target, model, theta, draws)
        return _at_a_draw(target, likelihood.natural(theta), draw)


@dataclass(eq=False)
class BySimulator(CopySampler):
    """Simulates the copies of a model with no density. The covariates in `given` stand in for its own."""

    model: Simulable
    given: Given

    def of(
        self,
        model: Simulable,
        setting: NoiseSetting,
        rng: np.random.Generator,
        run_options: RunOptions,
    ) -> Conditioned:
        """Take a posterior draw and condition on it. Raise if a noise was asked for, since none is added."""
        if setting != NoiseSetting():
            raise ValueError(f"noise and sigma do not apply, because {model.reason}.")
        return super().of(model, setting, rng, run_options)

    def at(self, model: Simulable, draw: Drawn, rng: np.random.Generator) -> Conditioned:
        """Return the model's replicates at a posterior draw as the copies' distribution."""
        target = OfASimulator(model, draw.point, self.given, rng)
        return _simulated(target, draw.point, draw, model.reason)

    def simulator_like(self, rng: np.random.Generator) -> Draw:
        """Return the model's simulator at one posterior draw."""
        return self.model.at(self.model.draw(rng, _QUIETLY).point).simulate


def _add_doubts(target: Target, model: WithDensity, theta: Array, draws: Array) -> None:
    """Run the guards on `draws` at θ, and record their warnings and any priors' conflicts on `target`.

    It replaces `target.details`, so it must come before `_add_details`.
    """
    hierarchy = model.hierarchy
    x = model.observed

    def of_priors(scores: Array) -> list[str]:
        target.prior_conflicts, warnings, target.prior_losses = displacement(
            hierarchy, theta, x, draws, scores, has_priors=True, is_noisy=False
        )
        return warnings

    target.warnings += doubts_at(hierarchy.likelihood, theta, x, draws, of_priors)
    notes = notes_on(hierarchy.likelihood)
    target.details = {"notes": notes} if notes else {}


def _add_details(target: Target, details: dict[str, Any]) -> None:
    """Add what is known of a posterior draw to the target's details, keeping the notes of both."""
    notes = dict.fromkeys([*details.get("notes", ()), *target.details.get("notes", ())])
    target.details = details | target.details | ({"notes": list(notes)} if notes else {})


def _at_a_draw(target: Target, values: Values, draw: Drawn) -> Conditioned:
    """Return the `Conditioned` of a target that rests on a posterior draw alone, with no score released."""
    target.warnings = draw.warnings + target.warnings
    _add_details(target, draw.details)
    settings = {"estimator": "Posterior", "noise": None, "sigma": None}
    return Conditioned(
        theta_hat=values,
        g_hat=np.zeros(0),
        layout=target.layout,
        observed=target.observed,
        target=target,
        failure="",
        settings=settings,
    )


def _simulated(target: SimulatedCopies, values: Values, draw: Drawn, reason: str) -> Conditioned:
    """Return what `_at_a_draw` does, with a setting that says why and how the copies were simulated."""
    regressed_on = target.regressed_on
    summary = "residuals' mean and spread" if regressed_on == "residuals" else regressed_on
    method = f"The copies were simulated, because {reason}. "
    if target.redraws_latents:
        method += "Each has latent values of its own. "
    method += f"Each statistic was regressed on its data set's own {summary}"
    target.details |= {"regressed_on": regressed_on}
    conditioned = _at_a_draw(target, values, draw)
    return replace(conditioned, settings=conditioned.settings | {"method": method})
