"""Ranks the changes to one response, and picks the one that an analyst would rather publish."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.expansion.coefficients import coefficients_for, complete_terms
from acss_ppl.mending.approximation import ApproximateFit
from acss_ppl.mending.fitting import fit
from acss_ppl.mending.linearization import Linearization
from acss_ppl.mending.numeric import ExpansionCache
from acss_ppl.mending.proposals import TermProposals, autoregressions, families_and_links, seasons
from acss_ppl.mending.scores import Score, score_of
from acss_ppl.mending.stages import Stage
from acss_ppl.mending.steps import Step, expansion_of, followed_by, step_for
from acss_ppl.model.design.expansion import Expansion
from acss_ppl.model.design.terms import IDENTITY, POWER, THRESHOLDS
from acss_ppl.model.families import MEAN, SCALE

MIN_GAIN = 1.5
"""The gain in log evidence, a Bayes factor of 4.5, above which a step need not make the model pass."""
_NEAR_TIE = 2.0
"""Of two ways to say one thing, the plainer is taken unless the other gains this much more."""
_NEAR_TIE_OF_A_LARGER_MODEL = 4.0
"""Or this much, if the other also has more parameters, or is a link, which alters every coefficient."""
_N_REFITTED = 8
"""The terms with the best scores are fitted, and so is the best of each kind."""
_MAX_SHORTFALL = 3.0
"""A term nests the present model, so it cannot lose much more than the Occam factor in its score."""
_MAX_ROWS_BLAMED = 2
"""The most rows that are left out to see whether a step rests on them alone."""
_SHARE_LEFT_WITHOUT_THEM = 0.4
"""A step rests on a row or two if the other rows give it less than this share of its likelihood ratio."""


@dataclass(eq=False)
class Candidate:
    """A step that was considered."""

    step: Step
    gain: float
    """Its gain in log evidence; NaN if its fit did not converge."""
    steps: list[Step]
    """All the steps of the model that it leads to."""
    fit: ApproximateFit | None = None
    score: Score | None = None
    """Its score test, if it adds terms and was scored. Until it has a `fit`, the gain is the score's."""
    stage: Stage | None = None
    """Its model, once that has been built."""


class Ranking:
    """The changes to one response after some steps, with their approximate gains.

    `current` is the approximate fit after those steps, or None where none can be had. It starts from the
    user's parameters `theta` and, by name, the new coefficients `starts`.
    """

    def __init__(
        self,
        expansion_cache: ExpansionCache,
        theta: Array,
        steps: Sequence[Step],
        starts: dict[str, Array],
        is_allowed: Callable[[Step], bool],
    ) -> None:
        self._expansion_cache = expansion_cache
        self._response = expansion_cache.user_predictors.response
        self._steps = list(steps)
        self._is_allowed = is_allowed
        self.numeric = expansion_cache(expansion_of(self._response.name, steps))
        self.linearization = Linearization(expansion_cache.user_predictors, theta)
        self.current = fit(self.numeric, self.linearization, starts=starts)

    def fit_of(
        self, steps: Sequence[Step], near: ApproximateFit | None = None, **options: Any
    ) -> ApproximateFit | None:
        """Return the fit after these steps, or None if they cannot go together or it does not converge."""
        try:
            numeric = self._expansion_cache(expansion_of(self._response.name, steps))
            return fit(numeric, self.linearization, near or self.current, **options)
        except (ValueError, NotImplementedError):
            return None

    def candidate_for(self, change: Expansion) -> Candidate | None:
        """Return a change as a candidate with no gain yet, or None if it is impossible or ruled out."""
        try:
            whole = expansion_of(change.variable, followed_by(self._steps, Step.unnamed(change)))
            wider = self._expansion_cache(whole)
            # Called only for its error, where the rows cannot form the series of an autoregression.
            wider.data_at(self.linearization.theta)
        except ValueError:
            return None
        step = step_for(change, self._response, wider.specification)
        has_the_same_form = wider.specification.key == self.numeric.specification.key
        has_the_same_terms = whole.terms == self.numeric.expansion.terms
        if (has_the_same_form and has_the_same_terms) or not self._is_allowed(step):
            return None
        return Candidate(step, np.nan, followed_by(self._steps, step))

    @cached_property
    def scored(self) -> list[Candidate]:
        """Every term that could be added, with the gain that its score foretells, best first."""
        if self.current is None:
            return []
        specification = self.numeric.specification
        rows = self.current.at_the_mode[0]
        # Each row's score for the mean serves as its residual, in which a season is sought.
        residuals = rows.slopes[rows.coordinates.index((MEAN, 0))]
        present = self.numeric.expansion.terms
        scored = []
        for terms in (*TermProposals(specification, present), *seasons(specification, residuals)):
            step = step_for(Expansion(self._response.name, terms), self._response, specification)
            if not self._is_allowed(step) or terms[-1] in present:
                continue
            known = complete_terms(self._response, present)
            added = [term for term in complete_terms(self._response, terms) if term not in known]
            with suppress(ValueError):
                coefficients = [
                    coefficients_for(specification, t, [*present, *terms]) for t in added
                ]
                if (score := score_of(self.current, coefficients)) is not None:
                    scored.append(Candidate(step, score.gain, [*self._steps, step], score=score))
        return sorted(scored, key=lambda candidate: -candidate.gain)

    def refit(self, candidate: Candidate) -> Candidate:
        """Set a candidate's `fit` and `gain` in place, unless it has a fit, and return that candidate."""
        if candidate.fit is None and self.current is not None:
            score = candidate.score
            candidate.fit = self.fit_of(candidate.steps, starts=score and score.starts)
            # One step can overshoot, even into a worse mode. The fit then starts from the present one.
            if score is not None:
                least = self.current.log_evidence + min(score.gain, 0) - _MAX_SHORTFALL
                if candidate.fit is None or candidate.fit.log_evidence < least:
                    candidate.fit = self.fit_of(candidate.steps)
            log_evidence = np.nan if candidate.fit is None else candidate.fit.log_evidence
            candidate.gain = log_evidence - self.current.log_evidence
        return candidate

    @cached_property
    def fitted(self) -> list[Candidate]:
        """The promising terms, and every other family, link and autoregression, each with its fit."""
        best_by_kind: dict[object, Candidate] = {}
        for candidate in self.scored:
            best_by_kind.setdefault((candidate.step.kind, candidate.step.parameter), candidate)
        promising = [c for c in (*self.scored[:_N_REFITTED], *best_by_kind.values()) if c.gain > -1]
        leader = self.scored[0].step.rivalry if self.scored else None
        promising += [c for c in self.scored if c.step.rivalry == leader and c.gain > -1]
        specification = self.numeric.specification
        changes = [*families_and_links(specification), *autoregressions(specification)]
        others = filter(None, map(self.candidate_for, changes if self.current is not None else ()))
        return [self.refit(candidate) for candidate in dict.fromkeys([*promising, *others])]

    def without_needless_steps(self, candidate: Candidate) -> Candidate:
        """Return a candidate without the earlier steps whose removal raises the evidence."""
        for step in candidate.steps[:-1]:
            if step.change.variable != self._response.name:
                continue
            fewer = [other for other in candidate.steps if other is not step]
            if candidate.fit is None or _needs(fewer, step):
                continue
            trial = self.fit_of(fewer, candidate.fit)
            if trial is not None and trial.log_evidence > candidate.fit.log_evidence:
                gain = candidate.gain + trial.log_evidence - candidate.fit.log_evidence
                candidate = Candidate(candidate.step, gain, fewer, trial)
        return candidate

    def owes_its_gain_to_its_lines(self, candidate: Candidate) -> bool:
        """Tell whether a product or a square gains only through the lines that come with it."""
        lines = candidate.step.change.terms[:-1]
        if not lines or candidate.fit is None:
            return False
        plainer = replace(candidate.step, change=replace(candidate.step.change, terms=lines))
        trial = self.fit_of([*candidate.steps[:-1], plainer], candidate.fit)
        return trial is not None and trial.log_evidence > candidate.fit.log_evidence

    def rows_behind(self, candidate: Candidate) -> list[int]:
        """Return the one or two rows without which a term is not called for; none if the rest call for it."""
        wider = candidate.fit
        current = self.current
        has_terms_or_a_link = bool(candidate.step.change.terms) or candidate.step.kind == "link"
        if wider is None or current is None or not has_terms_or_a_link:
            return []
        gains = _row_gains(wider, current)
        for rows in _suspects(gains, wider):
            kept = ~np.isin(np.arange(gains.size), rows)
            narrow = self.fit_of(self._steps, kept=kept)
            wide = self.fit_of(candidate.steps, wider, kept=kept)
            if narrow is not None and wide is not None:
                is_small = _row_gains(wide, narrow).sum() < _SHARE_LEFT_WITHOUT_THEM * gains.sum()
                if is_small and wide.log_evidence - narrow.log_evidence < MIN_GAIN:
                    return sorted(map(int, rows))
        return []


def _row_gains(wider: ApproximateFit, narrower: ApproximateFit) -> Array:
    """Return each row's log-likelihood ratio between two fits, of shape (N,)."""
    new = wider.log_densities(wider.predictors_at(wider.psi))
    old = narrower.log_densities(narrower.predictors_at(narrower.psi))
    return new - old


def _suspects(gains: Array, wider: ApproximateFit) -> Iterator[Array]:
    """Yield the rows that gain most from a step, and those that lie farthest out in its columns.

    Each is a set of one or two row positions. An ordering is used only if its first two rows hold over a
    quarter of the total gain, or of the total leverage.
    """
    orders = [np.argsort(-gains)]
    dense = [
        block.matrix for block in wider.numeric.blocks[-1:] if isinstance(block.matrix, np.ndarray)
    ]
    for matrix in dense:
        leverage = np.sum(matrix**2, axis=1)
        if np.sort(leverage)[-_MAX_ROWS_BLAMED:].sum() > leverage.sum() / 4:
            orders.append(np.argsort(-leverage))
    is_concentrated = gains[orders[0][:_MAX_ROWS_BLAMED]].sum() > gains.sum() / 4
    orders = orders if is_concentrated else orders[1:]
    sets = (tuple(sorted(order[:k])) for k in range(1, _MAX_ROWS_BLAMED + 1) for order in orders)
    yield from map(np.array, dict.fromkeys(sets))


def _needs(steps: Sequence[Step], dropped: Step) -> bool:
    """Tell whether a product or a slope among `steps` has a line of the `dropped` step as its relative."""
    lines = {
        term.variables[0]
        for term in dropped.change.terms
        if term.function == IDENTITY and not term.group
    }
    higher = (
        step
        for step in steps
        if step.kind in ("product", "slopes", "group_mean") and step.parameter == dropped.parameter
    )
    squares = (
        step
        for step in steps
        if step.main_term
        and step.main_term.function == POWER
        and step.parameter == dropped.parameter
    )
    return any(lines.intersection(step.variables) for step in (*higher, *squares))


def in_order_of_preference(
    candidates: Sequence[Candidate], least: float = MIN_GAIN
) -> list[Candidate]:
    """Return those worth taking, by gain; but of near ties that say one thing, the plainest comes first."""
    left = sorted((c for c in candidates if c.gain > least), key=lambda candidate: -candidate.gain)
    ordered = []
    while left:
        best = left[0]
        ties = (candidate for candidate in left if _is_a_near_tie(candidate, best))
        ordered.append(min(ties, key=lambda candidate: candidate.step.complexity))
        left.remove(ordered[-1])
    return ordered


def _is_a_near_tie(candidate: Candidate, best: Candidate) -> bool:
    """Tell whether a candidate is a rival of the best, and gains nearly as much.

    The margin is never more than half of the best's gain.
    """
    is_smaller = candidate.step.n_parameters < best.step.n_parameters or best.step.kind == "link"
    # Thresholds of their own are the usual remedy for ordinal data, and can say all that a scale says.
    is_usual = (candidate.step.parameter, best.step.parameter) == (THRESHOLDS, SCALE)
    margin = _NEAR_TIE_OF_A_LARGER_MODEL if is_smaller or is_usual else _NEAR_TIE
    margin = min(margin, best.gain / 2)
    return candidate.step.is_a_rival_of(best.step) and candidate.gain > best.gain - margin
