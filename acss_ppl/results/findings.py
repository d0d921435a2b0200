"""What the ranks of a battery mean. It is worked out only when someone reads the report."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd

from acss_ppl.base.arrays import Array
from acss_ppl.checks import remedies
from acss_ppl.checks.battery.outliers import Outliers
from acss_ppl.checks.built_in import is_indirect
from acss_ppl.checks.causes import causes, rival_cause
from acss_ppl.checks.check import OF_SPREAD, SHAPE, Check, some
from acss_ppl.checks.ranks import Ranking, distances
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.response import CheckedResponse
from acss_ppl.checks.words import ANOTHER_LINK, apart
from acss_ppl.model.design.collinearity import collinearity_in_words
from acss_ppl.model.design.expansion import Expansion
from acss_ppl.model.residuals.arrays import ResidualArrays

FLAG_LEVEL = 0.05
_NOT_FOR_YES_OR_NO = {*SHAPE, *OF_SPREAD} - {"outliers"}


class Expandable(Protocol):
    """A model that can say which expansions it takes."""

    def applicable(self, proposed: Sequence[Expansion]) -> list[Expansion]:
        """Return those of the ranked expansions that can be built, and that change something."""

    def arguments_of(self, expansion: Expansion) -> str:
        """Return what to pass to `acss.expand`."""


@dataclass(frozen=True, eq=False)
class Row:
    label: str
    observed: float
    ranking: Ranking
    check: Check | None
    """None for a user's own function."""
    predictive_pvalue: float | None = None

    @property
    def is_flagged(self) -> bool:
        return self.ranking.pvalue <= FLAG_LEVEL


@dataclass(frozen=True, eq=False)
class Findings:
    rows: list[Row]
    responses: dict[str, CheckedResponse]
    whole: CheckedResponse
    kept: Callable[[], ResidualArrays]
    """The data, then the first copies."""
    levels: dict[str, ResponseResiduals]
    weights: Array
    """Of the data's copies. A level's count alike."""
    is_battery: bool = True
    saved_sizes: dict[str, str] = field(default_factory=dict)
    """By label, in the words of the release that saved the report."""
    model: Expandable | None = None
    """None for a simulator, and for a report that was saved."""

    @cached_property
    def residuals(self) -> dict[CheckedResponse, ResponseResiduals]:
        responses, arrays = [*self.responses.values(), self.whole], self.kept()
        found = [
            *(ResponseResiduals(response, arrays) for response in responses),
            *self.levels.values(),
        ]
        return {residuals.response: residuals for residuals in found}

    @cached_property
    def flags(self) -> dict[Row, Row | None]:
        """Each flag, with the one that it follows from. A cause comes before what it implies."""
        flagged = [row for row in self.rows if row.is_flagged]
        by_response: dict[CheckedResponse, dict[Check, Row]] = {}
        # One queue of causes for each variable, in its own order.
        queues: list[list[tuple[Row, list[Row]]]] = []
        for row in flagged:
            if row.check is None or row.check in by_response.get(row.check.response, ()):
                queues.append([(row, [])])
            else:
                by_response.setdefault(row.check.response, {})[row.check] = row
        for response, rows in by_response.items():
            found = causes(list(rows), self.residuals[response])
            queues.append([(rows[c], [rows[flag] for flag in found[c]]) for c in found])
        ordered: dict[Row, Row | None] = {}
        while queues := [queue for queue in queues if queue]:
            cause, brought = max(queues, key=lambda queue: _distance(queue[0][0])).pop(0)
            ordered[cause] = None
            ordered |= dict.fromkeys(sorted(brought, key=_distance, reverse=True), cause)
        return ordered

    def judged_on(self, row: Row) -> ResponseResiduals:
        """A second cause is placed once the first is mended, or it would point to that again."""
        assert row.check is not None
        residuals = self.residuals[row.check.response]
        if row not in self.flags or self.flags[row] or isinstance(row.check, Outliers):
            return residuals
        first = next(
            r.check for r in self.flags if r.check and r.check.response is residuals.response
        )
        return residuals if first is row.check else first.mended(residuals)

    def where(self, row: Row) -> str:
        if row.check is None or not row.is_flagged:
            return ""
        return row.check.where(self.judged_on(row))

    def size(self, row: Row) -> str:
        if not row.is_flagged or self.saved_sizes:
            return self.saved_sizes.get(row.label, "")
        if row.check is None:
            return "{} where {} is expected".format(*apart(row.observed, row.ranking.typical, 3))
        if row.check.is_empty:
            return ""
        with np.errstate(all="ignore"):
            return row.check.size(self.residuals[row.check.response], self.judged_on(row))

    def is_printed(self, label: str) -> bool:
        """Yes/no data have no shape and no spread apart from their mean."""
        name, _, kind = label.rpartition(": ")
        response = self.responses.get(name) if name else self.whole
        is_binary = response is not None and response.family.kind == "binary"
        return not (self.is_battery and is_binary and kind in _NOT_FOR_YES_OR_NO)

    def reading(self, row: Row) -> str:
        if not row.is_flagged:
            return ""
        is_high = row.observed >= row.ranking.typical
        if row.check is None:
            return f"{'Higher' if is_high else 'Lower'} than in the copies."
        if (cause := self.flags[row]) is not None:
            return f"Follows from {cause.label}."
        if (
            self.is_battery
            and row is not next(iter(self.flags))
            and row.ranking.pvalue > self._weak
        ):
            return (
                "Among so many statistics, a flag this weak may be chance. Mend the first, "
                "and check again."
            )
        if _is_vague(row.check):
            return f"The fitted probabilities are too bold or too timid somewhere. {ANOTHER_LINK}"
        if row.check.is_empty:
            return "Higher than in the copies."
        text = row.check.advice(is_high, self.judged_on(row))
        if (rival := self.rival_of(row)) is not None:
            text += f" The cause may as well be {rival.label}: each explains much of the other."
        return text

    @property
    def _weak(self) -> float:
        """One of so many rows has a smaller p-value in a quarter of right models."""
        return max(0.25 / len(self.rows), 2.01 / self.rows[0].ranking.values.size)

    def rival_of(self, cause: Row) -> Row | None:
        """A flag that follows from it, but whose mending would explain it as well."""
        assert cause.check is not None
        followers = {
            row.check: row for row, own in self.flags.items() if own is cause and row.check
        }
        rival = rival_cause(cause.check, list(followers), self.judged_on(cause))
        return None if rival is None else followers[rival]

    def notes(self) -> list[str]:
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
        rest = sorted((r for r in self.rows if not r.is_flagged), key=lambda r: r.ranking.pvalue)
        rows = [*self.flags, *rest]
        columns: dict[str, Any] = {
            "observed": [row.observed for row in rows],
            "expected": [row.ranking.typical for row in rows],
            "pvalue": [row.ranking.pvalue for row in rows],
        }
        if any(row.predictive_pvalue is not None for row in rows):
            columns["posterior_predictive"] = [row.predictive_pvalue for row in rows]
        table = pd.DataFrame(
            columns, pd.Index([row.label for row in rows], name="statistic"), dtype=float
        )
        return table.assign(
            reading=list(map(self.reading, rows)),
            where=list(map(self.where, rows)),
            size=list(map(self.size, rows)),
        )

    def expansions(self) -> dict[str, list[Expansion]]:
        """Return, by the label of each flag in their order, the expansions that would mend it."""
        return {row.label: self.expansions_of(row) for row in self.flags}

    def expansions_of(self, row: Row) -> list[Expansion]:
        """Return the changes that apply to the model and would mend a flag, the best first."""
        check = row.check
        if self.model is None or check is None or check.is_empty:
            return []
        judged_on = self.judged_on(row)
        with np.errstate(all="ignore"):
            if _is_vague(check):
                is_convex = remedies.is_convex_in_the_fit(judged_on, check.response.components[0])
                proposed = remedies.new_links(check.response, is_convex)
            else:
                proposed = check.expansions(row.observed >= row.ranking.typical, judged_on)
        return self.model.applicable(proposed)


def _distance(row: Row) -> float:
    return float(distances(row.ranking.values, row.ranking.alternative)[0])


def _is_vague(check: Check) -> bool:
    """Tell whether a flag says only that fitted probabilities are off. Ordinal data can have a scale."""
    is_ordinal = check.response.family.kind == "ordinal"
    is_of_a_scale = is_ordinal and check.name in ("unequal_variance", "group_variances")
    return is_indirect(check) and not is_of_a_scale
