"""The rounds of `mend`. While the model fails, the best candidate is built, verified, fitted and checked."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.base.parallel import single_threaded_blas
from acss_ppl.expansion.coefficients import coefficients_of
from acss_ppl.expansion.lags import autoregressions_of
from acss_ppl.expansion.specify import specify
from acss_ppl.mending.effects import AverageEffects
from acss_ppl.mending.evidence import mode_of, theta_near
from acss_ppl.mending.exclusions import Exclusions, identity_of
from acss_ppl.mending.proposals import families_and_links, wider_prior
from acss_ppl.mending.ranking import MIN_GAIN, Candidate, Ranking, in_order_of_preference
from acss_ppl.mending.robust import new_variables
from acss_ppl.mending.stages import Builder, Checker, Stage, values_at
from acss_ppl.mending.steps import Step, expansion_of, followed_by, step_for, step_for_a_lag
from acss_ppl.model.adapters.dispatch import WithDensity
from acss_ppl.model.design.expansion import Expansion
from acss_ppl.model.design.terms import LAG, term_of
from acss_ppl.model.families import SCALE
from acss_ppl.results.comparison import MATTERS
from acss_ppl.results.findings import FLAG_LEVEL
from acss_ppl.results.report import Report
from acss_ppl.workflow.pipeline import Conditioned

INTERRUPTED = "The search was interrupted, so these are the changes that it had finished."
SETTLED = "The search stopped because further changes no longer move the effects."
_MAX_BUILT = 4
"""The most candidates that are built in one round. If so many of the best come to nothing, the rest will
too.
"""
_LARGE = 5000
"""So many rows reveal faults that are too small to matter, and no model of them may ever pass."""
_WIDER = 1.15
"""A ratio of an effect's standard deviations that counts as much as a move of `MATTERS`."""


@dataclass(eq=False)
class Round:
    """The candidates of one round, and what became of those that were tried."""

    candidates: list[Candidate] = field(default_factory=list)
    taken: Candidate | None = None
    pvalue: float = np.nan
    failures: list[str] = field(default_factory=list)
    """For each candidate that could not be built, fitted or checked: a clause that says so."""
    notes: list[str] = field(default_factory=list)


class Search:
    """The state of one call of `mend`.

    Attributes
    ----------
    first, last
        The user's model, and the best so far. Both have been checked.
    """

    def __init__(
        self, model: WithDensity, checker: Checker, exclude: str | Sequence[str] | None
    ) -> None:
        self.checker = checker
        conditioned, report = checker(model)
        self.context = conditioned.context(checker.given)
        self.builder = Builder(model, self.context.columns, checker)
        self._exclusions = Exclusions(exclude, self.builder.responses)
        self.first = self.last = self.builder.stage([])
        self.first.report = report
        self.rounds: list[Round] = []
        self.stages = [self.first]
        self._first_theta = _fit_of_the_check(conditioned, model)
        self._rankings: dict[tuple[Stage, str], Ranking | None] = {}
        self._effects: dict[object, AverageEffects] = {}

    @property
    def report(self) -> Report:
        """The report of the last model's check."""
        assert self.last.report is not None
        return self.last.report

    def theta_of(self, stage: Stage) -> Array:
        """Return a stage's best fit. The first call fits the user's model, and sets its `mode`.

        If that fit fails, it is the θ that the first check found.
        """
        if stage is self.first and stage.mode is None:
            stage.mode = mode_of(stage.model.hierarchy, self._first_theta)
        return self._first_theta if stage.mode is None else stage.mode.theta

    def ranking(self, stage: Stage, name: str) -> Ranking | None:
        """Return the ranking of one response's changes, or None if its predictors have no derivatives."""
        if (stage, name) not in self._rankings:
            (theta,), (beta,) = stage.parameters_of(name, self.theta_of(stage)[None])
            starts = {key: beta[span] for key, span in stage.numeric(name).slices.items()}
            try:
                ranking = Ranking(
                    stage.expansion_caches[name],
                    theta=theta,
                    steps=stage.steps,
                    starts=starts,
                    is_allowed=self._is_allowed,
                )
            except (ValueError, NotImplementedError):
                ranking = None
            self._rankings[stage, name] = ranking
        return self._rankings[stage, name]

    def effects(self, stage: Stage, name: str) -> AverageEffects:
        """Return the average effects on one response."""
        user_predictors = stage.expansion_caches[name].user_predictors
        if user_predictors not in self._effects:
            self._effects[user_predictors] = AverageEffects(user_predictors)
        return self._effects[user_predictors]

    def _is_allowed(self, step: Step) -> bool:
        return step not in self._exclusions

    def run(self, max_steps: int, on_step: Callable[[], object]) -> str:
        """Take steps while the model fails. Return why the search stopped, if it still does."""
        for _ in range(2 * max_steps):  # A step may take the place of an earlier one.
            if not self._fails() or len(self.last.steps) >= max_steps:
                break
            this_round = Round()
            self.rounds.append(this_round)
            with single_threaded_blas():
                this_round.candidates = list(self._candidates(this_round))
                if self._has_settled(this_round.candidates):
                    return SETTLED
            if not self._take_the_best(this_round):
                return _why_no_step(this_round)
            on_step()
        return f"The search stopped at max_steps={max_steps}." if self._fails() else ""

    def _fails(self) -> bool:
        """Tell whether the last check has a verdict, and rejects the model or finds a prior in conflict."""
        report = self.report
        has_a_verdict = not (np.isnan(report.pvalue) or report.is_failed)
        return has_a_verdict and (report.pvalue <= FLAG_LEVEL or report.prior_finding is not None)

    # The candidates

    def _candidates(self, this_round: Round) -> Iterator[Candidate]:
        """Yield the round's candidates: wider priors, further lags, and each response's changes."""
        last = self.last
        try:
            last.require_the_specified_density(self.theta_of(last))
        except (ValueError, NotImplementedError) as error:
            this_round.failures.append(f"the model could not be read for that, because {error}")
            return
        finding = self.report.prior_finding
        if finding is not None:
            yield from self._with_real_gains(self._wider_priors(), this_round)
            if finding.explains_all:
                return
        advised = [
            change for changes in self.report.on_demand.expansions().values() for change in changes
        ]
        yield from self._with_real_gains(self._further_lags(advised), this_round)
        for name, response in self.builder.responses.items():
            advised_for_it = list(
                dict.fromkeys(change for change in advised if change.variable == name)
            )
            # A response with no `y` is a vector of group effects, whose changes are built and not ranked.
            ranking = self.ranking(last, name) if response.y is not None else None
            if ranking is None or ranking.current is None:
                yield from self._with_real_gains(self._unranked(name, advised_for_it), this_round)
                continue
            yield from ranking.fitted
            yield from _further_advised(ranking, advised_for_it)

    def _further_lags(self, advised: Sequence[Expansion]) -> Iterator[Step]:
        """Yield the lags that flags call for, and the next one of each autoregression."""
        for name, series in autoregressions_of(self.last.model.hierarchy).items():
            lags = [change for change in advised if change.variable == name][: _MAX_BUILT - 1]
            following = Expansion(name, (term_of("", LAG, series.order + 1),))
            yield from map(step_for_a_lag, dict.fromkeys([*lags, following]))

    def _wider_priors(self) -> Iterator[Step]:
        """Yield one step that widens all the user's priors that conflict with the data, if any do."""
        finding = self.report.prior_finding
        hierarchy = self.last.model.hierarchy
        flattenings = [c.flattening for c in finding.conflicts if c.flattening] if finding else []
        declared = self.first.model.hierarchy.likelihood.graphs.sources
        priors = {
            f.variable: wider_prior(hierarchy, f) for f in flattenings if f.variable in declared
        }
        if priors:
            names = ", ".join(priors)
            along = ", ".join(prior.distribution for prior in priors.values())
            change = Expansion("", priors=tuple(priors.values()))
            yield Step(
                change,
                kind="prior",
                parameter=names,
                along=along,
                words=f"a wider prior for {names}",
            )

    def _unranked(self, name: str, advised: Sequence[Expansion]) -> Iterator[Step]:
        """Yield the steps for a variable that has no approximation: those that its flags call for."""
        response = self.builder.responses[name]
        whole = expansion_of(name, self.last.steps)
        present = specify(response, whole.family, whole.link, whole.terms)
        others = families_and_links(present) if advised and response.y is None else []
        for change in list(dict.fromkeys([*advised, *others]))[:_MAX_BUILT]:
            wider = expansion_of(name, [*self.last.steps, Step.unnamed(change)])
            try:
                specification = specify(response, wider.family, wider.link, wider.terms)
                coefficients_of(specification, wider.terms)
            except ValueError:
                continue
            if wider != whole:
                yield step_for(change, response, specification)

    def _with_real_gains(self, steps: Iterator[Step], this_round: Round) -> Iterator[Candidate]:
        """Yield the allowed steps as candidates, each with the gain of its built and fitted model."""
        for step in filter(self._is_allowed, steps):
            candidate = Candidate(step, np.nan, followed_by(self.last.steps, step))
            self._build(candidate, this_round)
            yield candidate

    def _has_settled(self, candidates: Sequence[Candidate]) -> bool:
        """Tell whether the data are large, and neither the last step nor any next one moves an effect."""
        if self.last.model.layout.n_rows < _LARGE or len(self.stages) < 2:
            return False
        worthwhile = in_order_of_preference(candidates)
        if not worthwhile or any(candidate.fit is None for candidate in worthwhile):
            return False
        return (
            self.largest_move([self.stages[-2].steps, *(c.steps for c in worthwhile[:_MAX_BUILT])])
            < MATTERS
        )

    def largest_move(self, others: Sequence[Sequence[Step]]) -> float:
        """Return how far any effect lies from the last model's under other steps, in standard deviations.

        A change in an interval's width counts too. It is NaN if there are no effects to judge by.
        """
        moves = []
        for name in self.last.expansion_caches:
            ranking = self.ranking(self.last, name)
            if ranking is None or ranking.current is None:
                return np.nan
            effects = self.effects(self.last, name)
            present = effects.of_a_fit(ranking.current)
            for steps in others:
                if (fitted := ranking.fit_of(steps)) is None:
                    return np.nan
                other = effects.of_a_fit(fitted)
                for label in present.keys() & other.keys():
                    narrow, wide = sorted(
                        [present[label].sd(ranking.current), other[label].sd(fitted)]
                    )
                    moves.append(abs(other[label].value - present[label].value) / wide)
                    moves.append(MATTERS * np.log(wide / narrow) / np.log(_WIDER))
        return float(max(moves, default=np.nan))

    # Taking a step

    def _take_the_best(self, this_round: Round) -> bool:
        """Take the best step that holds up, and return whether there was one."""
        n_built = 0
        for original in in_order_of_preference(this_round.candidates, least=0):
            is_weak = original.gain <= MIN_GAIN
            if is_weak and not self._may_be_weak(original):
                continue
            with single_threaded_blas():
                candidate = self._pruned(original, this_round)
                if candidate is None:
                    continue
                stage = candidate.stage or self._build(candidate, this_round)
            # Pruning may have made a new candidate, but the tables list the original.
            original.gain = candidate.gain
            if stage is not None and self._holds_up(stage, candidate, this_round):
                self.last = stage
                self.stages.append(stage)
                this_round.taken = original
                this_round.pvalue = self.report.pvalue
                return True
            n_built += 1
            if n_built == _MAX_BUILT or is_weak:
                break
        return False

    def _holds_up(self, stage: Stage, candidate: Candidate, this_round: Round) -> bool:
        """Check a candidate that has been built, and give its stage the report if it is worth a step.

        It must gain evidence, and its check must give a verdict. If it gains only a little, it must pass.
        """
        if not candidate.gain > 0:
            return False
        report = self._check(stage, candidate, this_round)
        if report is None or not (candidate.gain > MIN_GAIN or report.passes):
            return False
        stage.report = report
        return True

    def _may_be_weak(self, candidate: Candidate) -> bool:
        """Tell whether a small gain is enough for a step, provided that the model then passes.

        A step that adds parameters has paid for them, so its fit is clearly better. One that adds none
        is nearly the same model, and would only give the check a second chance.
        """
        fitted = candidate.fit
        ranking = fitted and self.ranking(self.last, candidate.step.change.variable)
        if fitted and ranking and ranking.current and fitted.psi.size <= ranking.current.psi.size:
            return False
        return not self._asks_a_new_question(candidate.step)

    def _asks_a_new_question(self, step: Step) -> bool:
        """Tell whether a step brings a new variable to the mean, which alters what the effects mean."""
        name = step.change.variable
        if not step.change.terms or name not in self.builder.responses:
            return False
        present = expansion_of(name, self.last.steps).terms
        return bool(new_variables(step.change.terms, self.builder.responses[name], present))

    def _pruned(self, candidate: Candidate, this_round: Round) -> Candidate | None:
        """Return a candidate without the steps that it makes needless, or None if it is no step itself."""
        if candidate.fit is None:
            return candidate
        ranking = self.ranking(self.last, candidate.step.change.variable)
        if ranking is None:
            return candidate
        if ranking.owes_its_gain_to_its_lines(candidate):
            return None
        # Any weak gain goes with the two rows that give most. In the scale it lets the tails take them.
        is_exempt = candidate.gain <= MIN_GAIN and candidate.step.parameter == SCALE
        if not is_exempt and (rows := ranking.rows_behind(candidate)):
            this_round.notes.append(self._rests_on(candidate.step, rows))
            return None
        return ranking.without_needless_steps(candidate)

    def _build(self, candidate: Candidate, this_round: Round) -> Stage | None:
        """Build, fit and verify a candidate, set its `gain` and `stage`, and return that stage.

        If any of that fails, the gain is NaN, the round gains a failure, and the result is None.
        """
        last = self.last
        approximate_gain = candidate.gain
        candidate.gain = np.nan
        values = last.model.hierarchy.likelihood.natural(self.theta_of(last))
        if candidate.fit is not None:
            values |= values_at(candidate.fit)
        try:
            stage = self.builder.stage(candidate.steps)
            hierarchy = stage.model.hierarchy
            stage.mode = mode_of(hierarchy, theta_near(hierarchy, values))
            if stage.mode is None:
                raise ValueError("its fit did not converge")
            stage.require_the_specified_density(stage.mode.theta)
        except (ValueError, KeyError, NotImplementedError) as error:
            this_round.failures.append(_failure(candidate.step, "built", error))
            return None
        candidate.gain = stage.log_evidence - last.log_evidence
        if np.isnan(candidate.gain):
            candidate.gain = approximate_gain
            stage.notes.append(
                "The gains are approximate, since this model's evidence has no Laplace approximation."
            )
        candidate.stage = stage
        return stage

    def _check(self, stage: Stage, candidate: Candidate, this_round: Round) -> Report | None:
        """Return a stage's report, or None if its check gives no verdict."""
        try:
            _, report = self.checker(stage.model)
            if report.is_failed or np.isnan(report.pvalue):
                raise ValueError(report.warnings[0])
        except ValueError as error:
            this_round.failures.append(_failure(candidate.step, "checked", error))
            return None
        return report

    def _rests_on(self, step: Step, rows: Sequence[int]) -> str:
        """Return the note that only these rows call for a step, with the labels that the user gave them."""
        block = self.builder.responses[step.change.variable].block
        index = self.context.index_of(block)[:: block.row_width]
        labels = [
            repr(k) if isinstance(k, str) else str(k) for k in index[list(rows)].to_flat_index()
        ]
        rows_call = (
            f"rows {' and '.join(labels)} call" if len(labels) > 1 else f"row {labels[0]} calls"
        )
        return f"Only {rows_call} for {step.change.formula}, so that was not added."


def _further_advised(ranking: Ranking, advised: Sequence[Expansion]) -> Iterator[Candidate]:
    """Yield the changes that the check advises and the ranking has neither fitted nor scored.

    One with a new family and a term is two steps, if the family alone is worth a step.
    """

    def key(change: Expansion) -> object:
        return change.family, change.link, tuple(map(identity_of, change.terms[-1:]))

    known = {key(candidate.step.change) for candidate in (*ranking.fitted, *ranking.scored)}
    worthwhile = (c.step.change for c in ranking.fitted if c.gain > MIN_GAIN)
    families = {change.family for change in worthwhile if change.family}
    for change in advised:
        if key(change) not in known and not (change.terms and change.family in families):
            known.add(key(change))
            if (candidate := ranking.candidate_for(change)) is not None:
                yield ranking.refit(candidate)


def _fit_of_the_check(conditioned: Conditioned, model: WithDensity) -> Array:
    """Return the best fit that a check found, as the θ of its model."""
    target = conditioned.target
    if target is None or target.fitted_model is None or target.reference_set.own_fit is None:
        return model.hierarchy.likelihood.start
    fitted = target.fitted_model
    theta = target.reference_set.own_fit().theta
    values = fitted.hierarchy.likelihood.natural(fitted.theta if theta is None else theta)
    return theta_near(model.hierarchy, values)


def _failure(step: Step, verb: str, error: Exception) -> str:
    """Return the clause that a step could not be "built" or "checked", with the cause."""
    return f"{step.change.formula} could not be {verb} ({str(error).rstrip('.')})"


def _why_no_step(this_round: Round) -> str:
    """Return the sentences that end a search whose last round took no step."""
    if this_round.failures:
        return f"The search stopped because {this_round.failures[0]}."
    if this_round.notes:
        return "No other change gains enough."
    advice = "Pass more covariates=, groups= or order=, or change the model yourself."
    if not this_round.candidates:
        return f"No change that expand can make applies to what is wrong. {advice}"
    return f"No further change gains enough. {advice}"
