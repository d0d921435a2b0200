"""What the ranks of a battery mean. It is worked out only when someone reads the report."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property, wraps
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from acss_ppl.base.arrays import Array
from acss_ppl.base.parallel import single_threaded_blas
from acss_ppl.checks import remedies
from acss_ppl.checks.battery.outliers import Outliers
from acss_ppl.checks.built_in import is_indirect
from acss_ppl.checks.causes import causes, rival_cause
from acss_ppl.checks.check import OF_SPREAD, SHAPE, Check, some
from acss_ppl.checks.ranks import Ranking, distances
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.response import CheckedResponse
from acss_ppl.checks.words import ANOTHER_LINK, apart, expansion_in_words, joined_by_and
from acss_ppl.model.design.collinearity import collinearity_in_words
from acss_ppl.model.design.expansion import Expansion
from acss_ppl.model.reading.languages import PYMC, in_language
from acss_ppl.model.residuals.arrays import ResidualArrays
from acss_ppl.results.advice import ExpandableModel
from acss_ppl.results.display import Finding

FLAG_LEVEL = 0.05
MAX_FINDINGS = 3
"""Of a printed report. Later causes often vanish once the first are mended."""
_NOT_FOR_YES_OR_NO = {*SHAPE, *OF_SPREAD} - {"outliers"}
_NUMBERS_FOR_WORDS = 50_000
"""Flags are sorted, placed and sized on as many data sets as hold this many numbers."""
_MIN_SETS_FOR_WORDS = 21
"""The data and 20 copies fix a z-score to about a fifth of itself, which is enough to choose words."""
_MAY_BE_CHANCE = (
    "Among so many statistics, a flag this weak may be chance. Mend the first, and check again."
)
_Answer = TypeVar("_Answer")


@dataclass(frozen=True, eq=False)
class Row:
    """One statistic of a report, with its rank among the copies."""

    label: str
    observed: float
    ranking: Ranking
    check: Check | None
    """None for a user's own function."""
    predictive_pvalue: float | None = None

    @property
    def is_flagged(self) -> bool:
        """Whether its own p-value, which is not adjusted for the other rows, is small."""
        return self.ranking.pvalue <= FLAG_LEVEL

    @property
    def is_high(self) -> bool:
        """Whether the data lie above the median of the copies."""
        return self.observed >= self.ranking.typical


def _once_a_row(method: Callable[[Findings, Row], _Answer]) -> Callable[[Findings, Row], _Answer]:
    """Keep a method's answer for each row. Odd residuals may overflow there, and that spoils only words."""

    @wraps(method)
    def remembering(self: Findings, row: Row) -> _Answer:
        if (method, row) not in self._answers:
            with np.errstate(all="ignore"), single_threaded_blas():
                self._answers[method, row] = method(self, row)
        return self._answers[method, row]

    return remembering


@dataclass(frozen=True, eq=False)
class Findings:
    """The rows of a report, with all that is needed to sort their flags, explain them and draw them."""

    rows: list[Row]
    responses: dict[str, CheckedResponse]
    whole: CheckedResponse
    """All the tested variables as one."""
    kept: Callable[..., ResidualArrays]
    """Returns the residuals of the data, and then of the first copies. It may be told how many in all."""
    latent_residuals: dict[str, ResponseResiduals]
    """Those of each tested latent variable."""
    weights: Array
    """Of the data and their copies. A latent variable's copies count alike."""
    is_battery: bool = True
    """Whether the statistics are the default ones, and not the user's choice."""
    saved_sizes: dict[str, str] = field(default_factory=dict)
    """By label, in the words of the release that saved the report."""
    model: ExpandableModel | None = None
    """None for a simulator, and for a report that was saved."""
    _answers: dict[object, Any] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def residuals(self) -> dict[CheckedResponse, ResponseResiduals]:
        """The residuals of each response and latent variable, with all the copies that were kept."""
        return self._by_response(self.kept())

    @cached_property
    def _for_words(self) -> dict[CheckedResponse, ResponseResiduals]:
        """The same, with only as many copies of the data as it takes to explain a flag."""
        n_sets = max(_NUMBERS_FOR_WORDS // self.whole.size, _MIN_SETS_FOR_WORDS)
        return (
            self.residuals if n_sets >= self.weights.size else self._by_response(self.kept(n_sets))
        )

    def _by_response(self, arrays: ResidualArrays) -> dict[CheckedResponse, ResponseResiduals]:
        responses = [*self.responses.values(), self.whole]
        of_data = {response: ResponseResiduals(response, arrays) for response in responses}
        return of_data | {latent.response: latent for latent in self.latent_residuals.values()}

    @cached_property
    def flags(self) -> dict[Row, Row | None]:
        """Each flag, with the one that it follows from, or None for a cause. A cause comes first."""
        by_response: dict[CheckedResponse, dict[Check, Row]] = {}
        # Each variable has a queue of its causes, in its own order. The clearest head goes next.
        queues: list[list[tuple[Row, list[Row]]]] = []
        for row in (row for row in self.rows if row.is_flagged):
            # A user's function stands alone, and so does a check that was asked for a second time.
            if row.check is None or row.check in by_response.get(row.check.response, ()):
                queues.append([(row, [])])
            else:
                by_response.setdefault(row.check.response, {})[row.check] = row
        for response, rows in by_response.items():
            with single_threaded_blas():
                followers_of = causes(list(rows), self._for_words[response])
            queues.append(
                [
                    (rows[cause], [rows[flag] for flag in followers])
                    for cause, followers in followers_of.items()
                ]
            )
        ordered: dict[Row, Row | None] = {}
        while queues := [queue for queue in queues if queue]:
            cause, followers = max(queues, key=lambda queue: _z_score(queue[0][0])).pop(0)
            ordered[cause] = None
            ordered |= dict.fromkeys(sorted(followers, key=_z_score, reverse=True), cause)
        return ordered

    def judged_on(self, row: Row) -> ResponseResiduals:
        """Return the residuals that place a flag.

        A second cause is placed once the first is mended, or it would point to the first again.
        """
        assert row.check is not None
        residuals = self._for_words[row.check.response]
        # Followers and outliers are placed on the residuals as they are, as is a row with no flag.
        if row not in self.flags or self.flags[row] or isinstance(row.check, Outliers):
            return residuals
        checks = (flag.check for flag in self.flags if flag.check)
        first = next(check for check in checks if check.response is residuals.response)
        return residuals if first is row.check else first.once_mended(residuals)

    @_once_a_row
    def where(self, row: Row) -> str:
        """Return the covariate, group, lag or rows behind a flag."""
        if row.check is None or not row.is_flagged:
            return ""
        return row.check.where(self.judged_on(row))

    @_once_a_row
    def problem(self, row: Row) -> str:
        """Return what a flag says is wrong, as a sentence with no full stop."""
        check = row.check
        if check is None or check.is_empty:
            side = "higher" if row.is_high else "lower"
            return f"The statistic {row.label!r} is {side} in the data than in the copies"
        if _is_vague(check):
            problem = "The fitted probabilities are too bold or too timid somewhere"
        else:
            problem = check.problem(row.is_high, self.judged_on(row))
        if len(self.responses) > 1 and check.response.name in self.responses:
            return f"For {check.response.name!r}, {problem[0].lower()}{problem[1:]}"
        return problem

    @_once_a_row
    def size(self, row: Row) -> str:
        """Return a sentence on how large a flag's fault is."""
        if not row.is_flagged or self.saved_sizes:
            return self.saved_sizes.get(row.label, "")
        if row.check is None:
            observed, expected = apart(row.observed, row.ranking.typical, 3)
            return f"It is {observed}, where {expected} is expected."
        if row.check.is_empty:
            return ""
        return row.check.size(self._for_words[row.check.response], self.judged_on(row))

    def expansions(self) -> dict[str, list[Expansion]]:
        """Return, by the label of each flag in their order, the expansions that would mend it."""
        return {row.label: list(self.expansions_of(row)) for row in self.flags}

    @_once_a_row
    def expansions_of(self, row: Row) -> list[Expansion]:
        """Return the changes that apply to the model and would mend a flag, the best first."""
        return list(self._applicable(row))

    @_once_a_row
    def best_expansion(self, row: Row) -> Expansion | None:
        """Return the first of those, if there is any, without trying the rest."""
        return next(self._applicable(row), None)

    def _applicable(self, row: Row) -> Iterator[Expansion]:
        """Yield the expansions for a flag that this model can take, the best first; links if it is vague."""
        check = row.check
        if self.model is None or check is None or check.is_empty:
            return iter(())
        judged_on = self.judged_on(row)
        if _is_vague(check):
            is_convex = remedies.is_convex_in_the_fit(judged_on, check.response.components[0])
            return self.model.applicable(remedies.new_links(check.response, is_convex))
        return self.model.applicable(check.expansions(row.is_high, judged_on))

    @_once_a_row
    def advice(self, row: Row) -> str:
        """Return what to try for a flag, in words that agree with its best expansion if it has one."""
        check = row.check
        if check is None or check.is_empty:
            return ""
        if (expansion := self.best_expansion(row)) and not _has_conditional_advice(row):
            return expansion_in_words(expansion)
        return ANOTHER_LINK if _is_vague(check) else check.advice(row.is_high, self.judged_on(row))

    @_once_a_row
    def rival_of(self, cause: Row) -> Row | None:
        """Return a flag that follows from this one, but whose mending would explain it as well."""
        if cause.check is None:
            return None
        followers = {row.check: row for row in self._followers_of(cause) if row.check}
        rival = rival_cause(cause.check, list(followers), self.judged_on(cause))
        return None if rival is None else followers[rival]

    def _followers_of(self, cause: Row) -> list[Row]:
        return [row for row, its_cause in self.flags.items() if its_cause is cause]

    def _rival_in_words(self, cause: Row) -> str:
        """Say which other flag could be the cause just as well; "" if there is none."""
        rival = self.rival_of(cause)
        if rival is None:
            return ""
        problem = self.problem(rival)
        return f"It may instead be that {problem[0].lower()}{problem[1:]}: each explains the other."

    def may_be_chance(self, row: Row) -> bool:
        """Tell whether a cause other than the first is as weak as one in a quarter of right models."""
        # The second term lets through the smallest two-sided p-value that so many copies allow.
        limit = max(0.25 / len(self.rows), 2.01 / row.ranking.values.size)
        return self.is_battery and row is not next(iter(self.flags)) and row.ranking.pvalue > limit

    def reading(self, row: Row) -> str:
        """Return a row's entry in the table's column `reading`."""
        if not row.is_flagged:
            return ""
        if (cause := self.flags[row]) is not None:
            return f"Follows from {cause.label}."
        if row.check is not None and self.may_be_chance(row):
            return _MAY_BE_CHANCE
        sentences = [f"{self.problem(row)}.", self.advice(row), self._rival_in_words(row)]
        return " ".join(filter(None, sentences))

    def is_printed(self, label: str) -> bool:
        """Tell whether a row is worth showing. Yes/no data have no shape or spread apart from their mean."""
        name, _, kind = label.rpartition(": ")
        response = self.responses.get(name) if name else self.whole
        is_binary = response is not None and response.family.kind == "binary"
        return not (self.is_battery and is_binary and kind in _NOT_FOR_YES_OR_NO)

    def leading_causes(self) -> list[Row]:
        """Return the flags that a printed report gives as its findings."""
        all_causes = [row for row, cause in self.flags.items() if cause is None]
        shown = [row for row in all_causes if self.is_printed(row.label)]
        clear = [row for row in shown if not self.may_be_chance(row)]
        return (clear or shown[:1] or all_causes[:1])[:MAX_FINDINGS]

    def in_words(self, language: str = PYMC) -> list[Finding]:
        """Return the leading causes as they are printed, with advice in the language of the model."""
        return [self._in_words(row, language) for row in self.leading_causes()]

    def _in_words(self, row: Row, language: str) -> Finding:
        """Word one flag for the report: its problem, its size, the flags that it explains, and what to try.

        Advice in words is given in the model's `language`, if no expansion applies or the remedy depends on
        how the data were recorded.
        """
        followers = [flag.label for flag in self._followers_of(row) if self.is_printed(flag.label)]
        rival = self.rival_of(row)
        explained = [label for label in followers if rival is None or label != rival.label]
        expansion = self.best_expansion(row)
        needs_words = expansion is None or _has_conditional_advice(row)
        details = [
            self.size(row),
            explained_flags_in_words(explained),
            self._rival_in_words(row),
            in_language(self.advice(row), language) if needs_words else "",
        ]
        return Finding(
            headline=f"{self.problem(row)} (p = {row.ranking.pvalue:.2g}).",
            details=tuple(filter(None, details)),
            formula=self.model.arguments_of(expansion) if self.model and expansion else "",
            labels=(row.label, *followers),
        )

    def notes(self) -> list[str]:
        """Return a sentence on any covariates that were too many to search."""
        labels: dict[tuple[str, ...], list[str]] = {}
        for row in self.rows:
            if row.check and row.check.skipped:
                labels.setdefault(tuple(row.check.skipped), []).append(row.label)
        return [
            f"There are too many covariates to search, so {', '.join(rows)} skipped {some('', names)}. "
            "Pass those that matter first in covariates=."
            for names, rows in labels.items()
        ]

    def collinearity(self) -> list[str]:
        """Return a sentence for each response whose coefficients the data cannot tell apart."""
        sentences = (collinearity_in_words(response.design) for response in self.responses.values())
        return list(dict.fromkeys(filter(None, sentences)))

    def table(self) -> pd.DataFrame:
        """Return the table of a report: the flags in their order, and then the rest by their p-values."""
        unflagged = [row for row in self.rows if not row.is_flagged]
        rows = [*self.flags, *sorted(unflagged, key=lambda row: row.ranking.pvalue)]
        columns: dict[str, Any] = {
            "observed": [row.observed for row in rows],
            "expected": [row.ranking.typical for row in rows],
            "pvalue": [row.ranking.pvalue for row in rows],
        }
        if any(row.predictive_pvalue is not None for row in rows):
            columns["posterior_predictive"] = [row.predictive_pvalue for row in rows]
        index = pd.Index([row.label for row in rows], name="statistic")
        return pd.DataFrame(columns, index, dtype=float).assign(
            reading=[self.reading(row) for row in rows],
            where=[self.where(row) for row in rows],
            size=[self.size(row) for row in rows],
        )


def explained_flags_in_words(labels: list[str], verb: str = "also explains") -> str:
    """Return a sentence that names the flags which follow from a finding; empty if there are none."""
    if not labels:
        return ""
    return f"This {verb} the flag{'s' if len(labels) > 1 else ''} on {joined_by_and(labels)}."


def _z_score(row: Row) -> float:
    return float(distances(row.ranking.values, row.ranking.alternative)[0])


def _is_vague(check: Check) -> bool:
    """Tell whether a flag says only that fitted probabilities are off.

    An ordinal model can have a scale, and a single row of yes/no data can be an error.
    """
    is_ordinal = check.response.family.kind == "ordinal"
    is_of_a_scale = is_ordinal and check.name in ("unequal_variance", "group_variances")
    return is_indirect(check) and not is_of_a_scale and not isinstance(check, Outliers)


def _has_conditional_advice(row: Row) -> bool:
    return row.check is not None and row.check.has_conditional_advice and not _is_vague(row.check)
