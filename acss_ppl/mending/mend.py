"""The public call."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from acss_ppl.base.arrays import Array, Seed, resolve_seed, stream
from acss_ppl.base.errors import ModelError, listed, require_count, require_positive, warn
from acss_ppl.base.parallel import pytensor_flags, single_threaded_blas
from acss_ppl.base.progress import progress
from acss_ppl.checks.given import Given
from acss_ppl.checks.response import varies
from acss_ppl.checks.statistic import Statistic
from acss_ppl.conditioning.estimators.noise import NoiseSetting
from acss_ppl.conditioning.estimators.posterior import Posterior
from acss_ppl.conditioning.estimators.problem import Estimator
from acss_ppl.conditioning.samplers.run import SamplingOptions
from acss_ppl.mending.blueprint import Blueprint
from acss_ppl.mending.building import built
from acss_ppl.mending.code import code_of
from acss_ppl.mending.estimates import effects, estimates, sample_of
from acss_ppl.mending.families import FAMILIES
from acss_ppl.mending.law import read_law
from acss_ppl.mending.plan import Step
from acss_ppl.mending.search import Candidate, Widener, worth_taking
from acss_ppl.model.adapters.dispatch import WithDensity, read
from acss_ppl.model.adapters.interface import ReadModel, Simulable
from acss_ppl.model.posterior.chains import RunOptions
from acss_ppl.model.reading.declaration import tested_variables
from acss_ppl.model.reading.families import family_name
from acss_ppl.model.reading.languages import errors_in_the_models_language
from acss_ppl.model.reading.source import as_source
from acss_ppl.results.findings import FLAG_LEVEL
from acss_ppl.results.mended import Comparison, Mended, summary_of
from acss_ppl.results.report import Report
from acss_ppl.sensitivity.analysis import Sensitivity
from acss_ppl.workflow.check import Statistics, as_statistics
from acss_ppl.workflow.choosing import choose, leeway_of, posterior_of
from acss_ppl.workflow.joint_test import run_check
from acss_ppl.workflow.pipeline import Conditioned

_STEP_COLUMNS = ["kind", "slot", "along", "gain", "pvalue"]
_MOST_TRIES = 3
"""Candidates in one round, where the best cannot be built or checked."""


@errors_in_the_models_language
@pytensor_flags()
def mend(
    model: Any,
    statistics: Statistics | None = None,
    *,
    max_steps: int = 5,
    covariates: Any = None,
    groups: Any = None,
    order: Any = None,
    locations: Any = None,
    censoring_strata: Any = None,
    posterior: Any = None,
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
    """Widen a model until it passes `check`, and show what that does to the estimates.

    Each round fits the most promising changes, and keeps the one that gains most in log evidence.
    If it is interrupted, it returns the steps that it has finished. The user's model is not changed.

    Parameters
    ----------
    max_steps
        The most changes to make.
    covariates, groups, order
        Columns that the model lacks. Terms can be added only along these and the model's own.

    The other arguments are those of `check`.

    Examples
    --------
    >>> import numpy as np, pymc as pm, acss_ppl as acss
    >>> counts = np.random.default_rng(0).negative_binomial(2, 0.3, 80)
    >>> with pm.Model() as model:
    ...     _ = pm.Poisson("y", pm.Exponential("mean", 0.1), observed=counts)
    >>> acss.mend(model, n_copies=99, random_seed=1).steps["along"].tolist()
    ['NegativeBinomial']
    """
    require_count("max_steps", max_steps)
    require_positive("max_memory", max_memory)
    seed = resolve_seed(random_seed)
    with progress("Reading the model", progressbar):
        first = read(model, var_names, posterior_of(estimator, posterior), censoring_strata, seed)
    checker = Checker(
        as_statistics(statistics),
        Given(covariates, groups, order, locations),
        SamplingOptions(n_copies, sampler, scheme, None, n_rounds, cores),
        estimator,
        NoiseSetting(noise, sigma),
        censoring_strata,
        RunOptions(progressbar, cores),
        max_memory,
    )
    mended = run_mend(first, checker, max_steps, seed)
    warn([*mended.report.warnings, *([mended.ending] if mended.ending == _INTERRUPTED else [])])
    return mended


_INTERRUPTED = "The search was interrupted, so these are the changes that it had finished."
_ONLY_FOR_A_PRIOR = "A change to the likelihood would only make up for that prior."
_PRIOR_FIRST = (
    "No change gains as much as widening that prior would. Do that first, and mend again."
)


@dataclass(frozen=True, eq=False)
class Checked:
    model: WithDensity
    conditioned: Conditioned
    report: Report

    @property
    def values(self) -> dict[str, Array]:
        """Of its best fit."""
        target = self.conditioned.target
        assert (
            target is not None
            and target.fitted_model is not None
            and target.ensemble.own_fit is not None
        )
        theta, fitted = target.ensemble.own_fit().theta, target.fitted_model
        return fitted.hierarchy.likelihood.natural(fitted.theta if theta is None else theta)


@dataclass(frozen=True, eq=False)
class Checker:
    """The call's arguments, for each check in turn."""

    statistics: list[Statistic] | None
    given: Given
    options: SamplingOptions
    estimator: Estimator | None = None
    setting: NoiseSetting = field(default_factory=NoiseSetting)
    censoring_strata: Any = None
    effort: RunOptions = field(default_factory=RunOptions)
    max_memory: float = np.inf

    def __call__(self, model: WithDensity, seed: int) -> Checked:
        estimator = Posterior() if isinstance(self.estimator, Posterior) else self.estimator
        is_refitted = all(statistic.built_in for statistic in self.statistics or ())
        maker = choose(
            model,
            estimator,
            leeway_of(estimator, [self.setting], self.options, is_refitted),
            self.given,
        )
        conditioned = maker.condition(self.setting, seed, effort=self.effort)
        shown = self.effort.progressbar
        report = run_check(
            conditioned,
            self.statistics,
            self.options,
            seed,
            shown,
            self.given,
            None,
            self.max_memory,
        )
        return Checked(model, conditioned, report)


def run_mend(first: ReadModel, checker: Checker, max_steps: int, seed: int) -> Mended:
    if not isinstance(first, WithDensity) or first.tested_latents:
        cause = (
            first.reason if isinstance(first, Simulable) else "var_names names a latent variable"
        )
        raise ModelError(
            f"mend declares the model's data again, and cannot, because {cause}. Use check."
        )
    own = first.source.model
    if not first.hierarchy.tested and not any(
        read_law(rv, own) for rv in tested_variables(own, first.layout.names)
    ):
        kinds = listed(dict.fromkeys(map(family_name, tested_variables(own, first.layout.names))))
        raise ModelError(
            f"mend cannot widen the distribution of {listed(first.layout.names)}, {kinds}. It can widen "
            f"{', '.join(k for k in FAMILIES if hasattr(pm, k))} and ordered families, "
            "also when they are censored, truncated or have "
            "extra zeros. Use check, and compare for a change of your own."
        )
    rounds = _Rounds(first, checker, seed)
    with progress("Mending", checker.effort.progressbar, max_steps, "step") as bar:
        try:
            ending = rounds.run(max_steps, bar.update)
        except KeyboardInterrupt:
            ending = _INTERRUPTED
    return rounds.result(ending)


class _Rounds:
    def __init__(self, first: WithDensity, checker: Checker, seed: int) -> None:
        self._checker, self._seed = checker, seed
        self._first = self._last = checker(first, seed)
        self._context = self._first.conditioned.context(checker.given)
        with single_threaded_blas():
            self._widener = Widener(first, self._context, checker.given)
        self._blueprints: list[Blueprint] = []
        self._taken: dict[Step, tuple[float, float]] = {}
        """Each step's gain, and the p-value after it."""
        self._rows: list[list[Any]] = []
        self._last_move: tuple[Array, Array] | None = None

    def run(self, max_steps: int, on_step: Callable[[], object]) -> str:
        """Returns why it stopped, if the model still fails."""
        for number in range(1, 2 * max_steps + 1):  # A step may take the place of an earlier one.
            if not self._last.report.pvalue <= FLAG_LEVEL:  # It passes, or has no verdict.
                return ""
            finding = self._last.report.prior_finding
            if finding is not None and finding.explains_all:
                return _ONLY_FOR_A_PRIOR
            if len(self._widener.steps) >= max_steps:
                break
            hierarchy = self._widener.hierarchy
            with single_threaded_blas():
                (theta,) = hierarchy.theta_of({k: v[None] for k, v in self._last.values.items()})
                candidates = self._widener.candidates(theta, self._first.report.findings.levels)
            good = worth_taking(candidates)[:_MOST_TRIES]
            if finding is not None:
                # Misfit can cause a conflict too, as outliers do for a scale. Its remedy gains more.
                good = [candidate for candidate in good if candidate.gain > finding.cost]
            taken = next(filter(self._take, good), None)
            for each in candidates:
                pvalue = self._last.report.pvalue if each is taken else np.nan
                self._rows.append(
                    [
                        number,
                        each.step.kind,
                        each.step.slot,
                        each.step.along,
                        each.gain,
                        pvalue,
                        each.step.words,
                    ]
                )
            if taken is None and finding is not None:
                return _PRIOR_FIRST
            if taken is None:
                return (
                    "No further change gains enough. Pass more covariates=, groups= or "
                    "order=, or change the model yourself."
                )
            on_step()
        return (
            ""
            if self._last.report.pvalue > FLAG_LEVEL
            else f"The search stopped at max_steps={max_steps}."
        )

    def _take(self, candidate: Candidate) -> bool:
        """Whether it could be built and checked. Nothing changes until both are done."""
        first, trial = self._first.model, copy.copy(self._widener)
        trial.plans, trial.fits, trial.of_levels = (
            dict(trial.plans),
            dict(trial.fits),
            list(trial.of_levels),
        )
        with single_threaded_blas():
            trial.take(candidate)
        blueprints = trial.blueprints()
        source = as_source(built(first.source, blueprints))
        source = replace(
            source, frame=first.source.frame, terms=first.source.terms or self._own_terms
        )
        try:
            model = read(
                source, first.layout.names, None, self._checker.censoring_strata, self._seed
            )
            checked = self._checker(model, self._seed) if isinstance(model, WithDensity) else None
        except ModelError:
            return False
        if checked is None or checked.report.is_failed or np.isnan(checked.report.pvalue):
            return False
        before = self._widener.fits.get(candidate.step.variable)
        has_same_link = (
            before
            and candidate.fit
            and before.plan.has_a_new_link == candidate.fit.plan.has_a_new_link
        )
        self._last_move = (
            (before.theta, candidate.fit.theta)
            if before and candidate.fit and has_same_link
            else None
        )
        self._widener, self._blueprints, self._last = trial, blueprints, checked
        self._taken[candidate.step] = candidate.gain, checked.report.pvalue
        return True

    @property
    def _own_terms(self) -> dict[str, Array]:
        """So that each check looks along the user's covariates, and not along the new terms' columns."""
        found = {}
        for block in self._first.model.layout.blocks:
            for name, values in self._context.model_columns.items():
                if varies(values[block.span]):
                    found[name] = values[block.span].reshape(block.shape)
        return found

    def result(self, ending: str) -> Mended:
        first, widener = self._first, self._widener
        steps = [step for step in self._taken if step in widener.steps]
        rows = [[step.kind, step.slot, step.along, *self._taken[step]] for step in steps]
        numbers = {"gain": float, "pvalue": float}
        candidates = pd.DataFrame(self._rows, columns=["round", *_STEP_COLUMNS, "change"]).astype(
            numbers | {"round": int}
        )
        guessed = [
            k for b in self._blueprints if b.plan for k in b.columns if k in b.plan.response.guessed
        ]
        notes = (
            [
                f"In the rows with no response, {listed(guessed)} is not known, so their "
                "imputed values take a typical one."
            ]
            if guessed
            else []
        )
        if steps and (finding := first.report.prior_finding) is not None:
            notes.append(
                f"In your model {finding.phrase}, so a change may only make up for that. Widen it "
                "and mend again, to tell."
            )
        notes += self._resting_on_few_rows(steps)
        if not steps and (sentence := self._first.report.on_demand.influential_rows()):
            notes.append(sentence)
        if unread := [name for name in first.model.layout.names if name not in widener.responses]:
            notes.append(
                f"The distribution of {listed(unread)} could not be widened, so no change to it was tried."
            )
        return Mended(
            self._last.report,
            pd.DataFrame(rows, pd.RangeIndex(1, len(rows) + 1, name="step"), _STEP_COLUMNS).astype(
                numbers
            ),
            candidates,
            code_of(first.model.source, self._blueprints),
            first.report.pvalue,
            tuple(
                f"{step.variable}: {step.words}" if len(widener.responses) > 1 else step.words
                for step in steps
            ),
            ending,
            tuple(notes),
            self._comparison,
            self._last.model.source.model if steps else built(first.model.source, []),
        )

    def _resting_on_few_rows(self, steps: Sequence[Step]) -> list[str]:
        if not steps or (target := self._first.conditioned.target) is None:
            return []
        own_fit = target.ensemble.own_fit
        sensitivity = Sensitivity(target.fitted_model, own_fit, target.observed, self._context)
        suspects = sensitivity.influential_entries()
        notes = []
        with single_threaded_blas():
            for k, step in enumerate(steps, 1):
                found = (rows for rows in suspects if self._widener.rests_on(step, suspects[rows]))
                if rows := next(found, None):
                    notes.append(f"Change {k} rests on {rows}: the other rows do not call for it.")
        return notes

    @pytensor_flags()
    def _comparison(self) -> Comparison:
        effort, rng = self._checker.effort, stream(self._seed, "estimates")
        with progress("Comparing the estimates", effort.progressbar), single_threaded_blas():
            before = sample_of(self._first.model, rng, effort)
            after = sample_of(self._last.model, rng, effort) if self._blueprints else before
            kept = estimates(before, after, self._widener)
            found = (
                summary_of(kept, "parameter"),
                summary_of(effects(before, after, self._widener, self._blueprints), "covariate"),
            )
        return Comparison(
            *found,
            self._last_shift(found[0]),
            tuple(dict.fromkeys(before.warnings + after.warnings)),
        )

    def _last_shift(self, kept: pd.DataFrame) -> float:
        if self._last_move is None or kept.empty:
            return np.nan
        hierarchy = self._widener.hierarchy
        old, new = map(hierarchy.likelihood.natural, self._last_move)
        moves = {
            label: move
            for name in old
            for label, move in zip(
                hierarchy.labels_of(name), np.ravel(new[name] - old[name]), strict=True
            )
        }
        return float(np.max(np.abs([moves[label] for label in kept.index]) / kept["before sd"]))
