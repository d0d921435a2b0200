"""The makers of copies. Each takes a data set to its `Conditioned`, and nothing after asks which did."""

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
    model: ReadModel

    @property
    def estimator(self) -> Estimator:
        """The one that would make this choice again."""
        return Posterior(None if callable(self.model.posterior) else self.model.posterior)

    @cached_property
    def problem(self) -> Problem:
        if self.model.hierarchy is None:
            raise ModelError("The model has no density that can be read, so it has no estimator.")
        return PosteriorProblem(self.model.hierarchy, self.model.posterior)

    def condition(
        self,
        setting: NoiseSetting,
        seed: int,
        x: Array | None = None,
        effort: RunOptions = _QUIETLY,
    ) -> Conditioned:
        """By default the model's own data."""
        model = self.model if x is None else self.model.with_data(x)
        rng = stream(seed, "fit")

        def condition_on(unrounded: Array) -> Conditioned:
            other = model.with_data(unrounded)
            other.posterior = None
            return self.with_its_own_sampler().of(other, setting, rng, effort)

        with single_threaded_blas():
            conditioned = self.of(model, setting, rng, effort)
            conditioned = allow_for_rounding(conditioned, condition_on, stream(seed, "rounding"))
        return replace(conditioned, settings=conditioned.settings | {"fit_seed": seed})

    def with_its_own_sampler(self) -> CopySampler:
        """Return the like maker for data that the user's posterior does not belong to."""
        return self

    def of(
        self, model: Any, setting: NoiseSetting, rng: np.random.Generator, effort: RunOptions
    ) -> Conditioned:
        draw = model.draw(rng, effort)
        with progress("Simulating the model", effort.progressbar):
            return self.at(model, draw, rng)

    @abstractmethod
    def at(self, model: Any, draw: Drawn, rng: np.random.Generator) -> Conditioned:
        """`model` is its own, perhaps with other data."""

    def simulator_like(self, rng: np.random.Generator) -> Draw:
        """Draws new data sets from the model as fitted to its own."""
        if self.problem.likelihood.held_data_depend_on_x:
            raise ModelError(
                "Untested data depend on the tested ones, so they cannot be simulated alone. "
                "Give a simulator."
            )
        return self.problem.simulator_like(self.model.observed, rng)


@dataclass(eq=False)
class ByChain(CopySampler):
    model: WithDensity
    posed: Problem
    asked_for: Estimator
    minds_room: bool | None
    """Whether to simulate after all, where the fit leaves a chain little room. None if it cannot."""
    posterior_warnings: Sequence[str] = ()
    """About a posterior that the user passed, but that no draw is taken from."""
    max_work: float | None = None
    """The most arithmetic operations that a copy may take. If there is such a limit, the copies are
    simulated after all where the pilot shows the chain to be slower, or divergent."""

    def condition(
        self,
        setting: NoiseSetting,
        seed: int,
        x: Array | None = None,
        effort: RunOptions = _QUIETLY,
    ) -> Conditioned:
        """Condition on a noisy fit; or on a posterior draw, if the chain's pilot fails."""
        conditioned = super().condition(setting, seed, x, effort)
        target = conditioned.target
        if self.max_work is None or target is None or target.exact is not None:
            return conditioned
        with progress("Tuning the sampler", effort.progressbar), single_threaded_blas():
            reason = obstacle_in_pilot(target, self.max_work, effort.cores)
        if not reason:
            return conditioned
        return BySimulation(self.model, reason, renews=False).condition(setting, seed, x, effort)

    @property
    def estimator(self) -> Estimator:
        return self.asked_for

    @cached_property
    def problem(self) -> Problem:
        return self.posed

    def with_its_own_sampler(self) -> CopySampler:
        if not self.posed.is_a_draw or self.model.posterior is None:
            return self
        return replace(self, posed=PosteriorProblem(self.posed.hierarchy, None))

    def of(
        self,
        model: WithDensity,
        setting: NoiseSetting,
        rng: np.random.Generator,
        effort: RunOptions,
    ) -> Conditioned:
        problem, x = self.problem, model.observed
        # A posterior's sampler shows its own progress.
        with progress("Fitting", effort.progressbar and not problem.is_a_draw):
            fit = perturbed_fit(problem, x, setting, rng, effort)
        with progress("Checking the fit", effort.progressbar):
            if not (reason := self._obstacle_at(fit)):
                return self._given_fit(fit, x, rng)
        instead = BySimulation(model, reason, renews=False)
        if problem.is_a_draw:
            return instead.at(model, Drawn(fit.theta, fit.solution.details, [*fit.warnings]), rng)
        return instead.of(model, setting, rng, effort)

    def _given_fit(self, fit: Fit, x: Array, rng: np.random.Generator) -> Conditioned:
        conditioned = given_fit(fit, x, rng, {"estimator": type(self.estimator).__name__})
        if conditioned.target is not None:
            _add_details(conditioned.target, fit.solution.details)
            if np.array_equal(x, self.model.observed):
                conditioned.target.warnings += self.posterior_warnings
        return conditioned

    def _obstacle_at(self, fit: Fit) -> str:
        problem = fit.problem
        if self.minds_room is None or fit.failure:
            return ""
        count = np.sum(~problem.hierarchy.is_latent) if problem.is_a_draw else fit.theta.size
        return obstacle_at(
            problem.likelihood, fit.theta, int(count) if self.minds_room else 0, problem.is_a_draw
        )

    def at(self, model: WithDensity, draw: Drawn, rng: np.random.Generator) -> Conditioned:
        assert isinstance(self.problem, PosteriorProblem)
        fit = self.problem.release_at(draw.point, model.observed, NoiseSetting(), rng)
        fit = replace(
            fit, solution=replace(fit.solution, details=draw.details), warnings=tuple(draw.warnings)
        )
        return given_fit(fit, model.observed, rng, {"estimator": "Posterior"})


@dataclass(eq=False)
class BySimulation(CopySampler):
    model: WithDensity
    reason: str
    renews: bool
    """Whether each copy may have latent levels of its own."""
    has_a_chain: bool = False

    def at(self, model: WithDensity, draw: Drawn, rng: np.random.Generator) -> Conditioned:
        has_a_chain = self.has_a_chain
        if obstacle_at(model.hierarchy.likelihood, draw.point, 0, is_a_draw=True):
            model, has_a_chain = model.differenced(), False
        target = OfADensity(model.hierarchy, draw.point, model.observed, rng, self.renews)
        _add_doubts(target, model, draw.point, target.at_the_draw)
        found = _simulated(target, target.likelihood.natural(draw.point), draw, self.reason)
        found = replace(found, g_hat=np.zeros(draw.point.size))
        if not (target.has_new_levels and has_a_chain):
            return found
        chain = ByChain(model, self.problem, self.estimator, None)
        return replace(
            found, for_functions=partial(chain.at, model, draw, target.private_rng("chain"))
        )


@dataclass(eq=False)
class OfLatents(CopySampler):
    """Tests latent variables in place of the data."""

    model: WithDensity

    def __post_init__(self) -> None:
        latents_behind(self.model.hierarchy, list(self.model.tested_latents))

    def at(self, model: WithDensity, draw: Drawn, rng: np.random.Generator) -> Conditioned:
        likelihood, theta = model.hierarchy.likelihood, draw.point
        target = LatentTarget(model.hierarchy, list(model.tested_latents), theta, rng)
        _add_doubts(
            target,
            model,
            theta,
            likelihood.simulate_roughly(theta)(rng, n_references(model.layout)),
        )
        return _at_a_draw(target, likelihood.natural(theta), draw)


@dataclass(eq=False)
class BySimulator(CopySampler):
    model: Simulable
    given: Given

    def of(
        self, model: Simulable, setting: NoiseSetting, rng: np.random.Generator, effort: RunOptions
    ) -> Conditioned:
        if setting != NoiseSetting():
            raise ValueError(f"noise and sigma do not apply, because {model.reason}.")
        return super().of(model, setting, rng, effort)

    def at(self, model: Simulable, draw: Drawn, rng: np.random.Generator) -> Conditioned:
        return _simulated(
            OfASimulator(model, draw.point, self.given, rng), draw.point, draw, model.reason
        )

    def simulator_like(self, rng: np.random.Generator) -> Draw:
        return self.model.at(self.model.draw(rng, _QUIETLY).point).simulate


def _add_doubts(target: Target, model: WithDensity, theta: Array, draws: Array) -> None:
    hierarchy, x = model.hierarchy, model.observed

    def of_priors(scores: Array) -> list[str]:
        target.prior_conflicts, warnings = displacement(
            hierarchy, theta, x, draws, scores, has_priors=True, is_noisy=False
        )
        return warnings

    target.warnings += doubts_at(hierarchy.likelihood, theta, x, draws, of_priors)
    target.details = {"notes": notes} if (notes := notes_on(hierarchy.likelihood)) else {}


def _add_details(target: Target, details: dict[str, Any]) -> None:
    """Add what is known of a posterior draw to the target's details, keeping the notes of both."""
    notes = dict.fromkeys([*details.get("notes", ()), *target.details.get("notes", ())])
    target.details = details | target.details | ({"notes": list(notes)} if notes else {})


def _at_a_draw(target: Target, values: Values, draw: Drawn) -> Conditioned:
    target.warnings = draw.warnings + target.warnings
    _add_details(target, draw.details)
    settings = {"estimator": "Posterior", "noise": None, "sigma": None}
    return Conditioned(values, np.zeros(0), target.layout, target.observed, target, "", settings)


def _simulated(target: SimulatedCopies, values: Values, draw: Drawn, reason: str) -> Conditioned:
    by = target.regressed_on
    note = (
        f"The copies were simulated, because {reason}. "
        + ("Each has latent values of its own. " if target.has_new_levels else "")
        + "Each statistic was regressed on its data set's own "
        + ("residuals' mean and spread." if by == "residuals" else f"{by}.")
    )
    target.details |= {"regressed_on": by, "notes": [*target.details.get("notes", ()), note]}
    return _at_a_draw(target, values, draw)
