"""A prior that conflicts with the data, as a report's first finding.

Such a prior holds the fit where the data are not, and that raises flags of its own: a slope held at zero
leaves residuals that spread with its covariate. So the model is checked a second time, with that prior
flat. The flags that vanish followed from it. Those that stay are another fault, and get the second
check's words, since the first would point to the prior's traces. None of this touches the joint p-value.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import pandas as pd

from acss_ppl.checks.words import capitalized
from acss_ppl.model.design.expansion import Expansion
from acss_ppl.results.display import Finding
from acss_ppl.results.findings import FLAG_LEVEL, MAX_FINDINGS, explained_flags_in_words
from acss_ppl.sensitivity.conflict import MAX_NAMED, PriorConflict, conflict_phrase, prior_names

WORD_COLUMNS = ["reading", "where", "size"]


@dataclass(frozen=True, eq=False)
class Recheck:
    """The outcome of the check with the conflicting priors flat."""

    parameters: tuple[str, ...]
    """Those whose priors were flattened. One conflict may have hidden others."""
    pvalue: float
    flags: pd.DataFrame
    """The `reading`, `where` and `size` of each of its flags, by label."""
    findings: tuple[Finding, ...]
    """What its report prints about those flags."""
    expansions: Callable[[], dict[str, list[Expansion]]] = dict
    """Those of its flags, as in a report. No file holds them."""

    @property
    def rejects(self) -> bool:
        """Whether the model misfits even then."""
        return self.pvalue <= FLAG_LEVEL


@dataclass(frozen=True, eq=False)
class PriorFinding:
    """One or more conflicts, and what is left of the misfit without them."""

    conflicts: tuple[PriorConflict, ...]
    recheck: Callable[[], Recheck | None]
    """Runs when it is first called. It gives None where the model cannot be checked without the priors."""

    @property
    def phrase(self) -> str:
        """A clause such as "the prior of 'b' conflicts with the data"."""
        return conflict_phrase(self.conflicts)

    @property
    def cost(self) -> float:
        """About the most log evidence that a change can gain just by making up for those priors."""
        return sum(conflict.cost for conflict in self.conflicts)

    @property
    def explains_all(self) -> bool:
        """Whether the model is known to pass once those priors are flat."""
        recheck = self.recheck()
        return recheck is not None and not recheck.rejects

    @property
    def verdict(self) -> str:
        """The clause for a report's first line."""
        recheck = self.recheck()
        if recheck is not None and recheck.rejects:
            return f"{self.phrase}, and there is other misfit"
        return self.phrase

    def with_its_flags(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return a report's table with the flags that follow from the priors first, and without advice."""
        recheck = self.recheck()
        is_flagged = table["pvalue"] <= FLAG_LEVEL
        followers = self._followers(list(table.index[is_flagged]))
        table = table.copy()
        separate = []
        if recheck is None:
            names = prior_names([conflict.parameter for conflict in self.conflicts])
            table.loc[followers, "reading"] = f"May follow from {names}."
        else:
            table.loc[followers, "reading"] = f"Follows from {prior_names(recheck.parameters)}."
            others = table.index[is_flagged].difference(followers)
            separate = [label for label in recheck.flags.index if label in others]
            table.loc[separate, WORD_COLUMNS] = recheck.flags.loc[separate, WORD_COLUMNS]
        return table.loc[[*followers, *separate, *table.index[~is_flagged]]]

    def _followers(self, flagged: Sequence[str]) -> list[str]:
        """Return the flags that the prior may explain: all but those that persist with that prior flat."""
        recheck = self.recheck()
        if recheck is None or not recheck.rejects:
            return list(flagged)
        return [label for label in flagged if label not in recheck.flags.index]

    def in_words(self, flagged: Sequence[str]) -> list[Finding]:
        """Return the conflicts as one finding, and then any other misfit. `flagged` has the flags' labels."""
        named = self.conflicts[:MAX_NAMED]
        recheck = self.recheck()
        followers = self._followers(flagged)
        details = [conflict.description for conflict in named]
        verb = "may explain" if recheck is None else "explains"
        details.append(explained_flags_in_words(followers, verb))
        others: tuple[Finding, ...] = ()
        if recheck is not None:
            if hidden := recheck.parameters[len(self.conflicts) :]:
                details.append(f"It also hides a conflict with {prior_names(hidden)}.")
            outcome = "there is no clear evidence of misfit"
            if recheck.rejects:
                outcome = "the model still does not fit, as follows"
                others = recheck.findings[: MAX_FINDINGS - 1]
            details.append(
                f"With {prior_names(recheck.parameters)} made flat, {outcome} (joint p = "
                f"{recheck.pvalue:.3g})."
            )
        details += dict.fromkeys(conflict.advice for conflict in named)
        headline = f"{capitalized(self.phrase)}."
        return [Finding(headline, tuple(filter(None, details)), labels=tuple(followers)), *others]

    def expansions(self) -> dict[str, list[Expansion]]:
        """Return the expansions for the misfit that is left once the priors are flat."""
        recheck = self.recheck()
        return recheck.expansions() if recheck is not None and recheck.rejects else {}
