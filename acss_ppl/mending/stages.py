"""The models that a search passes through. Each is built by `expand`, verified, fitted and checked."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import ModelError
from acss_ppl.checks.given import Given, GivenVariables
from acss_ppl.checks.statistic import Statistic
from acss_ppl.conditioning.estimators.noise import NoiseSetting
from acss_ppl.conditioning.estimators.posterior import Posterior
from acss_ppl.conditioning.estimators.problem import Estimator
from acss_ppl.conditioning.samplers.run import SamplingOptions
from acss_ppl.engine.tape import Tape
from acss_ppl.expansion.expand import build_expansion, require_a_density
from acss_ppl.expansion.lags import autoregressions_of
from acss_ppl.expansion.links import LINKS
from acss_ppl.expansion.redeclaring import with_priors
from acss_ppl.expansion.response import Response, responses_of
from acss_ppl.mending.approximation import ApproximateFit
from acss_ppl.mending.evidence import Mode
from acss_ppl.mending.numeric import ExpansionCache, NumericExpansion
from acss_ppl.mending.predictors import UserPredictors
from acss_ppl.mending.steps import Step, expansion_of
from acss_ppl.model.adapters.dispatch import WithDensity, read
from acss_ppl.model.design.expansion import Expansion
from acss_ppl.model.likelihood.differences import can_be_lowered
from acss_ppl.model.posterior.chains import RunOptions
from acss_ppl.results.report import Report
from acss_ppl.workflow.choosing import choose, policy_for
from acss_ppl.workflow.joint_test import run_check
from acss_ppl.workflow.pipeline import Conditioned

_MAX_GAP = 1e-5
"""The relative and absolute tolerance between two log densities of a row that must be equal."""
_INVERSE_LINKS = {
    "log": np.exp,
    "logit": special.expit,
    "identity": np.positive,
    "correlation": lambda x: np.tanh(x / 2),
}
"""The inverses, on arrays, of the links that a new family's parameters can have."""


@dataclass(frozen=True, eq=False)
class Checker:
    """Runs `check` on each model of a search, with the arguments that `mend` was given."""

    statistics: list[Statistic] | None
    given: Given
    options: SamplingOptions
    seed: int
    estimator: Estimator | None = None
    setting: NoiseSetting = field(default_factory=NoiseSetting)
    censoring_strata: Any = None
    run_options: RunOptions = field(default_factory=RunOptions)
    max_memory: float = np.inf

    def __call__(self, model: WithDensity) -> tuple[Conditioned, Report]:
        """Check a model, and return what its copies were conditioned on, with the report."""
        # A posterior that came with the estimator is the first model's, and `read` has given it that.
        estimator = Posterior() if isinstance(self.estimator, Posterior) else self.estimator
        is_refitted = all(statistic.built_in for statistic in self.statistics or ())
        policy = policy_for(estimator, [self.setting], self.options, is_refitted)
        sampler = choose(model, estimator, policy, self.given)
        conditioned = sampler.condition(self.setting, self.seed, run_options=self.run_options)
        report = run_check(
            conditioned,
            self.statistics,
            self.options,
            seed=self.seed,
            progressbar=self.run_options.progressbar,
            given=self.given,
            predictive=None,
            max_memory=self.max_memory,
        )
        return conditioned, report


@dataclass(eq=False)
class Stage:
    """The user's model after some steps."""

    steps: list[Step]
    model: WithDensity
    expansion_caches: dict[str, ExpansionCache]
    """For each observed variable that can be expanded, its expansions under this stage's priors."""
    notes: list[str] = field(default_factory=list)
    mode: Mode | None = None
    report: Report | None = None

    def numeric(self, name: str) -> NumericExpansion:
        """Return one response's expansion by this stage's steps, in numeric form."""
        return self.expansion_caches[name](expansion_of(name, self.steps))

    @cached_property
    def _tapes(self) -> dict[str, Tape]:
        """By response, the tape of `parameters_of`, once that has been made."""
        return {}

    def parameters_of(self, name: str, thetas: Array) -> tuple[Array, Array]:
        """Return the θ of the user's predictors and the new coefficients β, for each θ of this model.

        All three have a first axis for the draws. A new family's parameters are on their links' scales.
        """
        numeric = self.numeric(name)
        hierarchy = self.model.hierarchy
        base = numeric.user_predictors.base
        names = list(base.likelihood.graphs.sources)
        if name not in self._tapes:
            model = hierarchy.likelihood.source.model
            graphs = [model[variable] for variable in names]
            for coefficients in numeric.coefficients:
                link = coefficients.parameter.link if coefficients.parameter else "identity"
                graphs.append(LINKS[link].forward(model[coefficients.name]))
            self._tapes[name] = hierarchy.of_theta(graphs)
        values = self._tapes[name].batched((len(thetas),), theta=thetas)
        new_values = [value.reshape(len(thetas), -1) for value in values[len(names) :]]
        betas = np.hstack([np.zeros((len(thetas), 0)), *new_values])
        if base is hierarchy:
            return thetas, betas
        return base.theta_of(dict(zip(names, values, strict=False))), betas

    @property
    def log_evidence(self) -> float:
        """The model's log evidence, or NaN if it has not been fitted.

        It includes the constant that makes a model with new point masses comparable to one without.
        """
        if self.mode is None:
            return np.nan
        constants = (
            self.numeric(name).specification.log_resolution for name in self.expansion_caches
        )
        return self.mode.log_evidence - sum(constants)

    def require_the_specified_density(self, theta: Array) -> None:
        """Raise unless each row has, at θ, the density that its specification gives.

        For the user's model this shows that it was read rightly, with its link, bounds and point masses.
        For a later one it shows that what was built is what was ranked, and so nests the user's.
        """
        likelihood = self.model.hierarchy.likelihood
        (rows,) = likelihood.rows(theta=theta, x=likelihood.observed)
        for name in self.expansion_caches:
            (user_theta,), (beta,) = self.parameters_of(name, theta[None])
            wanted = self.numeric(name).log_densities(user_theta, beta)
            built = rows[likelihood.layout.row_span(likelihood.layout.block(name))]
            if not np.allclose(built, wanted, rtol=_MAX_GAP, atol=_MAX_GAP):
                raise ModelError(
                    f"the density of {name!r} is not the one that its family and terms give"
                )


class Builder:
    """Builds the model of any steps from the user's."""

    def __init__(self, first: WithDensity, given: GivenVariables, checker: Checker) -> None:
        self.first = first
        self.responses: dict[str, Response] = responses_of(first.hierarchy, given)
        self.autoregressions = autoregressions_of(first.hierarchy)
        self._given = given
        self._checker = checker
        self._by_priors: dict[tuple[Expansion, ...], dict[str, ExpansionCache]] = {}

    def expansions_in(self, steps: Sequence[Step]) -> list[Expansion]:
        """Return the calls of `expand` that make the steps' model: the observed variables' first."""
        changed = {step.change.variable for step in steps}
        names = (*self.autoregressions, *self.responses)
        calls = [expansion_of(name, steps) for name in names if name in changed]
        priors = expansion_of("", steps)
        if calls:
            return [calls[0].followed_by(priors), *calls[1:]]
        return [priors] if priors.priors else []

    def _model(self, calls: Sequence[Expansion]) -> tuple[WithDensity, list[str]]:
        """Apply these calls of `expand` to the user's model. Return the result as read, and any notes."""
        model = self.first
        responses = self.responses
        notes = []
        for number, call in enumerate(calls):
            priors = {prior.parameter: prior.dist() for prior in call.priors}
            # A call with no variable changes only priors.
            if not call.variable:
                built = with_priors(model.source, priors)
            elif call.variable in self.autoregressions:
                built = autoregressions_of(model.hierarchy)[call.variable].with_lags(call, priors)
            else:
                # After the first call the model is a new one, whose responses must be read again.
                responses = responses_of(model.hierarchy, self._given) if number else responses
                built, guessed = build_expansion(responses[call.variable], call, priors)
                notes += guessed
            checker = self._checker
            reading = read(
                built,
                var_names=self.first.layout.names,
                posterior=None,
                censoring_strata=checker.censoring_strata,
                seed=checker.seed,
            )
            model = require_a_density(reading, "mend")
        return with_a_hessian(model), notes

    def stage(self, steps: Sequence[Step]) -> Stage:
        """Return the model of these steps, not yet fitted. Raise `ValueError` if it cannot be built."""
        model, notes = self._model(self.expansions_in(steps))
        # Steps on priors or group effects change θ itself, so each set of them has its own predictors.
        observed = [name for name, response in self.responses.items() if response.y is not None]
        of_priors = [step for step in steps if step.change.variable not in observed]
        key = tuple(self.expansions_in(of_priors))
        if key not in self._by_priors:
            base = model if len(of_priors) == len(steps) else self._model(key)[0]
            self._by_priors[key] = {
                name: ExpansionCache(UserPredictors(self.responses[name], base.hierarchy))
                for name in observed
            }
        return Stage(list(steps), model, self._by_priors[key], notes)


def with_a_hessian(model: WithDensity) -> WithDensity:
    """Return the model, with differences for its second derivatives if PyTensor has none."""
    loss = model.hierarchy.likelihood.loss(priors=True)
    return model if can_be_lowered(loss, "second_order") else model.differenced()


def values_at(fitted: ApproximateFit) -> dict[str, Array]:
    """Return an approximate fit as values of the built model's variables, from which its own fit starts."""
    numeric = fitted.numeric
    values = numeric.user_predictors.base.likelihood.natural(fitted.theta)
    for coefficients in numeric.coefficients:
        beta = fitted.beta[numeric.slices[coefficients.name]]
        values[coefficients.name] = (
            _INVERSE_LINKS[coefficients.parameter.link](beta) if coefficients.parameter else beta
        )
        if coefficients.group:
            spread = fitted.spreads[coefficients.name]
            # The names under which `expand` declares their spread and, if they are non-centred, offsets.
            values |= {
                f"{coefficients.name}_sd": np.array(spread),
                f"{coefficients.name}_offset": beta / spread,
            }
    return values
