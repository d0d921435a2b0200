"""A battery of statistics on one set of copies, with one joint p-value."""

from __future__ import annotations

import base64
import html
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from acss_ppl.base.errors import listed, require_choice
from acss_ppl.checks.canvas import Panel
from acss_ppl.checks.contrasts import BetweenGroups
from acss_ppl.checks.panels import along_the_fit
from acss_ppl.model.design.expansion import Expansion
from acss_ppl.model.reading.languages import in_language
from acss_ppl.model.reading.layout import Layout
from acss_ppl.results.copies import Copies
from acss_ppl.results.display import PlainText, no_verdict_lines, wrapped
from acss_ppl.results.files.saving import save
from acss_ppl.results.findings import FLAG_LEVEL, Findings, Row
from acss_ppl.results.own_fit import ByName
from acss_ppl.results.plots import by_group, figure
from acss_ppl.results.plots.basics import plot_influence
from acss_ppl.results.plots.columns import grouping_by, names_in, panel_along
from acss_ppl.results.prior_finding import PriorFinding
from acss_ppl.sensitivity.analysis import RATIO_COLUMNS, empty_table


def _short(number: float) -> str:
    return f"{number:.0f}" if 1e3 <= abs(number) < 1e7 else f"{number:.3g}"


_HARDLY = 1.1
_SET_OFF = "border-left: 4px solid #b2182b; padding-left: 8px"


@dataclass(frozen=True, eq=False)
class OnDemand:
    """The parts of a report that take further work, and so wait until they are asked for."""

    copies: Copies | None
    residuals_and_fitted: Callable[[], tuple[ByName, ByName]]
    impact: Callable[[], pd.DataFrame]
    influence: Callable[[], pd.DataFrame]
    priors: Callable[[], pd.DataFrame]
    influential_rows: Callable[[], str]
    """A sentence, if an estimate rests on a few rows."""
    frame: pd.DataFrame | None = None
    """Whose columns `by=` may name."""
    expansions: Callable[[], dict[str, list[Expansion]]] = dict
    """By the label of each flag, causes before what follows from them: the changes that apply to the
    model and would mend it, the best first. After a prior's conflict they are for the flags that stay
    once it is flat. A saved report has none."""

    @classmethod
    def without_sensitivity(
        cls,
        reason: str,
        copies: Copies | None,
        residuals_and_fitted: Callable[[], tuple[ByName, ByName]],
        frame: pd.DataFrame | None = None,
    ) -> OnDemand:
        """Return parts whose tables of sensitivity are empty, for this reason."""
        return cls(
            copies,
            residuals_and_fitted,
            impact=partial(empty_table, "impact", reason),
            influence=partial(empty_table, "influence", reason),
            priors=partial(empty_table, "priors", reason),
            influential_rows=lambda: "",
            frame=frame,
        )


@dataclass(frozen=True, repr=False, eq=False)
class Report(PlainText):
    pvalue: float
    """The joint p-value of the whole battery. NaN if a precondition of the test fails."""
    absorbed: tuple[str, ...]
    """Statistics that were left out because the fit fixes them."""
    warnings: tuple[str, ...]
    findings: Findings
    conditioned_on: str
    assumptions: tuple[str, ...]
    layout: Layout
    on_demand: OnDemand
    least_pvalue: float = 0.0
    """What the number of copies allows."""
    is_failed: bool = False
    can_be_mended: bool = False
    prior_finding: PriorFinding | None = None
    """None unless a prior conflicts with the data. It then comes before every flag."""

    @property
    def copies(self) -> Copies | Any:
        """Those behind the p-value. None if they were too large to keep."""
        return self.on_demand.copies

    @property
    def passes(self) -> bool:
        """Whether the model was tested, by a test that could have rejected it, and was not rejected.

        A prior that conflicts with the data is a fault too, whatever the joint p-value.
        """
        could_reject = not self.is_failed and self.least_pvalue <= FLAG_LEVEL
        return could_reject and self.pvalue > FLAG_LEVEL and self.prior_finding is None

    @cached_property
    def table(self) -> pd.DataFrame:
        """One row a statistic: each cause, then the flags that follow from it, then the rest.

        Its p-values are not adjusted for one another.
        """
        table = self.findings.table()
        table["reading"] = table["reading"].map(
            lambda text: in_language(text, self.layout.language)
        )
        return table if self.prior_finding is None else self.prior_finding.with_its_flags(table)

    @property
    def residuals(self) -> ByName:
        """By variable and latent level: independent standard normals, if the model holds."""
        return self._of_the_fit(0)

    @property
    def fitted(self) -> ByName:
        """By variable: the mean of each value under the fitted model, labelled as `residuals`."""
        return self._of_the_fit(1)

    def _of_the_fit(self, part: int) -> ByName:
        self._require_a_fit()
        return {k: v.copy() for k, v in self.on_demand.residuals_and_fitted()[part].items()}

    @cached_property
    def impact(self) -> pd.DataFrame:
        """For each top-level parameter, how much wider its interval should be.

        `interval_ratio` is the sandwich standard error over the model's own. A right model keeps it
        between `low` and `high` 95% of the time. `flipped_by` is the fewest rows found whose removal
        changes the estimate's sign, if that is under 5% of them. Where this table, `influence` or
        `priors` cannot be had it is empty, and its `attrs["reason"]` says why.
        """
        return self.on_demand.impact()

    @cached_property
    def influence(self) -> pd.DataFrame:
        """For each row and each group, largest first: what leaving it out does to the estimates.

        `shift` is the largest move of a top-level `parameter`, in its standard deviations. `pvalue` ranks
        it among each copy's largest: where that is not small, the design alone explains the shift.
        `kind` is "row", or the name of the grouping.
        """
        return self.on_demand.influence()

    @cached_property
    def priors(self) -> pd.DataFrame:
        """For each top-level parameter: the `pull` of its prior on the estimate, in standard deviations,
        and a `pvalue` that is small where that prior and the data conflict.
        """
        return self.on_demand.priors()

    def plot(
        self, statistic: Any = None, ax: Any = None, *, by: Any = None, scale: str = "residuals"
    ) -> Any:
        """A panel for each flag, then a few for each variable. Returns the axes, two a row.

        If the model holds, a curve leaves its band anywhere at most 5% of the time.

        Parameters
        ----------
        statistic
            The label of a row of the table, for that panel alone. Or a column, for the residuals along
            it: the name of a covariate, a grouping or a column of the frame, or a value for each row.
            Or "influence".
        ax
            Matplotlib axes for that one panel. They are returned.
        by
            A column as above. The panel is drawn for each of its values, and all the axes are returned.
        scale
            With "data", a column's panel shows the data themselves over the copies' band.
        """
        require_choice("scale", scale, ("residuals", "data"))
        if isinstance(statistic, list | tuple) and len(statistic) != self.layout.blocks[0].shape[0]:
            raise TypeError(
                f"plot takes the label of one row of the table, such as 'tails', or one column; got "
                f"{statistic!r:.80}. With none it shows every flag."
            )
        if ax is not None and (statistic is None or by is not None or not hasattr(ax, "plot")):
            raise ValueError(
                "ax holds one panel: give one Matplotlib axes and name its statistic, as in "
                "plot('trend', axes[0])."
            )
        findings, frame = self.findings, self.on_demand.frame
        if statistic is None and by is None:
            return figure.of_failure() if self.is_failed else figure.of_all(findings)
        self._require_a_fit()
        if isinstance(statistic, str) and statistic == "influence" and by is None:
            return plot_influence(self.influence, ax)
        row = self._row_named(statistic)
        panel: Panel = along_the_fit
        if row is None and statistic is not None:
            panel = panel_along(statistic, findings.whole, self.layout, frame, scale)
        if by is not None:
            return by_group.panels_of(
                findings, row, panel, partial(grouping_by, by, self.layout, frame)
            )
        return figure.of_one(findings, row or panel, ax)

    def _row_named(self, label: Any) -> Row | None:
        """None for a column."""
        if not isinstance(label, str):
            return None
        by_label = {row.label: row for row in self.findings.rows}
        columns = names_in(self.findings.whole, self.on_demand.frame)
        if label not in by_label and label not in columns:
            reason = (
                "was left out, because the fit absorbs it"
                if label in self.absorbed
                else "is no row of it"
            )
            raise ValueError(
                f"This report can plot {listed([*by_label, *columns])}; {label!r} {reason}."
            )
        return by_label.get(label)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NetCDF file that `acss_ppl.load` opens, with the copies if they were kept.

        An existing file is replaced whole or not at all.
        """
        save(self, path)

    def _require_a_fit(self) -> None:
        if self.is_failed:
            raise ValueError(f"The fit failed, so there are no residuals. {self.warnings[0]}")

    @property
    def _title(self) -> str:
        return f"aCSS model check of {', '.join(self.layout.names)}"

    def _heading(self) -> str:
        title = self._title
        if self.is_failed:
            return f"{title}: inconclusive. The fit failed, so nothing was tested."
        if self.prior_finding is not None:
            verdict = self.prior_finding.verdict
        elif self.pvalue <= FLAG_LEVEL:
            verdict = "the model does not fit"
        elif self.least_pvalue > FLAG_LEVEL:
            verdict = f"inconclusive: so few copies give none below {self.least_pvalue:.2g}; raise n_copies"
        elif self.warnings:
            verdict = "inconclusive, see the warnings"
        else:
            verdict = "no clear evidence of misfit"
        return f"{title}: joint p-value = {self.pvalue:.3g} ({verdict})"

    @property
    def _printed(self) -> pd.DataFrame:
        return self.table[np.array([self.findings.is_printed(k) for k in self.table.index], bool)]

    def _impact_in_words(self) -> list[str]:
        if self.impact.empty:
            reason = self.impact.attrs.get("reason")
            is_wanted = reason and self.pvalue <= FLAG_LEVEL
            return (
                [f"The effect on the intervals is not known, because {reason}."]
                if is_wanted
                else []
            )
        allowed = self.impact.attrs.get("allows_for", ())
        unseen = [
            row.label
            for row, cause in self.findings.flags.items()
            if cause is None and self.pvalue <= FLAG_LEVEL
            if row.check and row.check.is_of_dependence and not self._is_within(row, allowed)
        ]
        ratio, low, high = (self.impact[name] for name in RATIO_COLUMNS)
        change = np.maximum(ratio, 1 / ratio.clip(lower=1e-9))
        is_clear = (change > _HARDLY) & ((ratio > high) | (ratio < low))
        if is_clear.any():
            worst = (ratio if (ratio[is_clear] > 1).any() else change)[is_clear].idxmax()
            found = (
                f"Worst of all, the interval of {worst} should be {ratio[worst]:.2g} times as wide"
            )
        elif unseen:
            return [
                f"The intervals may be much too narrow: impact cannot measure the dependence behind "
                f"{', '.join(unseen)}."
            ]
        elif (
            self.on_demand.influential_rows()
        ):  # It would reassure just after a line that says otherwise.
            return []
        elif change.max() > _HARDLY:
            found = "No parameter's interval moves by more than chance would move it"
        else:
            found = "No parameter's interval moves by over a tenth"
        if unseen:
            found += (
                f", or more: impact sees only part of the dependence behind {', '.join(unseen)}"
            )
        return [f"{found}. This does not measure bias."]

    def _is_within(self, row: Row, groupings: Sequence[str]) -> bool:
        check = row.check
        if not isinstance(check, BetweenGroups):
            return False
        return check.contrasts[check.worst(self.findings.judged_on(row))].grouping in groupings

    def _influential_rows(self) -> list[str]:
        if not (sentence := self.on_demand.influential_rows()):
            return []
        advice = " Look there before you act on a flag, which may come from that alone."
        return [sentence + advice if self.pvalue <= FLAG_LEVEL else sentence]

    def _priors_in_words(self) -> list[str]:
        """Name the prior that pulls most, unless a conflict has displaced the whole fit."""
        if self.prior_finding is not None:
            return []
        table = self.priors
        # In a report that an earlier release saved, a warning names a conflict.
        labels = [
            k for k in table.attrs.get("matter", ()) if not any(repr(k) in w for w in self.warnings)
        ]
        if not labels:
            return []
        worst = table["pull"][labels].abs().idxmax()
        pull = table["pull"][worst]
        others = f" See .priors for {len(labels) - 1} more." if len(labels) > 1 else ""
        if np.isinf(pull):
            return [
                f"The data set no {'lower' if pull > 0 else 'upper'} limit to {worst}, so only its "
                f"prior keeps its estimate and its interval finite.{others}"
            ]
        return [
            f"The prior of {worst} pulls its estimate {'up' if pull > 0 else 'down'} by {abs(pull):.1f} "
            f"standard deviations.{others}"
        ]

    def _notes(self) -> list[str]:
        # Where a prior displaces the fit, its residuals say little of the intervals or of a remedy.
        is_of_the_likelihood = self.prior_finding is None
        notes = [
            *(self._impact_in_words() if is_of_the_likelihood else ()),
            *self._priors_in_words(),
            *self.findings.collinearity(),
            *self.findings.notes(),
            *self.assumptions,
        ]
        has_flags = any(self._printed["pvalue"] <= FLAG_LEVEL)
        if self.pvalue > FLAG_LEVEL and has_flags and is_of_the_likelihood:
            notes.append(
                f"Among {len(self._printed)} statistics, flags this weak often come by chance."
            )
        if self.pvalue <= FLAG_LEVEL and self.can_be_mended and is_of_the_likelihood:
            notes.insert(
                0,
                "acss.mend, with the same arguments, tries such changes and shows what "
                "they do to your estimates.",
            )
        if absorbed := list(filter(self.findings.is_printed, self.absorbed)):
            notes.append(f"Left out, because the fit absorbs them: {', '.join(absorbed)}")
        if n_missing := self.layout.n_missing:
            notes.append(f"{n_missing} missing value(s) left out")
        if self.conditioned_on:
            notes.append(f"Conditioned on {self.conditioned_on}.")
            if not any("were simulated" in note for note in self.assumptions):
                notes[-1] += " The copies are data sets that would have given the same."
        return notes + self.warning_lines(self.warnings)

    def warning_lines(self, warnings: Sequence[str]) -> list[str]:
        """Return a line for each of these warnings, but for a conflict, which is printed as a finding."""
        conflicts = self.prior_finding.conflicts if self.prior_finding else ()
        said = {conflict.warning for conflict in conflicts}
        return [f"Warning: {text}" for text in warnings if text not in said]

    def conflict_in_words(self) -> list[str]:
        """Return the lines on a prior that conflicts with the data, and on any misfit beside it."""
        return [] if self.prior_finding is None else self.prior_finding.lines(self._printed)

    def finding_lines(self) -> list[str]:
        return [*self.conflict_in_words(), *self.advice()]

    def advice(self) -> list[str]:
        """Return the lines on each cause among the flags. After a conflict, its own lines hold them."""
        if self.prior_finding is not None:
            return []
        lines, flags, table = [], self.findings.flags, self._printed
        for row in (
            row for row, cause in flags.items() if cause is None and row.label in table.index
        ):
            reading, where = table.loc[row.label, ["reading", "where"]]
            lines += (
                [f"{row.label}: {where}", f"  {reading}"] if where else [f"{row.label}: {reading}"]
            )
            brought = [
                flag.label
                for flag, cause in flags.items()
                if cause is row and flag.label in table.index
            ]
            if brought:
                lines.append(f"  Flags that follow from this: {', '.join(brought)}")
        return lines or self._unprinted_reading()

    def _unprinted_reading(self) -> list[str]:
        """Where only rows that are not printed reject the model."""
        is_unsaid = self.pvalue <= FLAG_LEVEL and not any(self._printed["reading"])
        if not is_unsaid or self.prior_finding is not None:
            return []
        return list(filter(None, self.table["reading"]))[:1]

    def _shown(self) -> pd.DataFrame:
        """With `observed` and `expected` only where a reader can make something of them."""
        table = self._printed.copy()
        readable = [
            row.label for row in self.findings.rows if row.check is None or row.check.is_readable
        ]
        table.loc[~table.index.isin(readable), ["observed", "expected"]] = np.nan
        return table.dropna(axis=1, how="all")

    def _numbers(self) -> list[str]:
        if (table := self._shown()).empty:
            return []
        numbers = table.drop(columns=["reading", "where", "size"])
        text = numbers.to_string(float_format=_short, index_names=False, na_rep="")
        sizes = ["size" if any(table["size"]) else "", *table["size"]]
        return [f"{a}  {b}".rstrip() for a, b in zip(text.splitlines(), sizes, strict=False)]

    def lines(self) -> list[str]:
        if np.isnan(self.pvalue):
            return no_verdict_lines(self._title, self.warnings)
        return [
            self._heading(),
            *self.conflict_in_words(),
            *self._numbers(),
            *self._influential_rows(),
            *self.advice(),
            *self._notes(),
        ]

    def __repr__(self) -> str:
        """The table's rows are never wrapped."""
        if np.isnan(self.pvalue):
            return super().__repr__()
        text = wrapped([*self._influential_rows(), *self.advice(), *self._notes()])
        lead = wrapped([self._heading(), *self.conflict_in_words()])
        return "\n".join([*lead, *self._numbers(), *text])

    def _repr_html_(self) -> str:
        def paragraphs(lines: list[str]) -> str:
            return "".join(f"<p>{html.escape(line)}</p>" for line in lines)

        if np.isnan(self.pvalue):
            return paragraphs(self.lines())
        shown, parts = self._shown(), [f"<p><b>{html.escape(self._heading())}</b></p>"]
        parts.append(paragraphs([*self.conflict_in_words(), *self._influential_rows()]))
        if len(shown) and len(flags := shown[shown["reading"] != ""]):
            parts += [f'<div style="{_SET_OFF}">{_as_html(flags)}</div>', self._first_panel()]
        if len(shown) and len(rest := shown[shown["reading"] == ""]):
            table = _as_html(rest.drop(columns=["reading", "where", "size"]))
            parts.append(f"<p>With no flag:</p>{table}")
        return "".join(parts) + paragraphs([*self._unprinted_reading(), *self._notes()])

    def _first_panel(self) -> str:
        if (picture := figure.first_panel(self.findings)) is None:
            return ""
        return f'<img alt="The first flag" src="data:image/png;base64,{base64.b64encode(picture).decode()}">'


def _as_html(table: pd.DataFrame) -> str:
    with pd.option_context("display.max_colwidth", None):
        return table.dropna(axis=1, how="all").to_html(
            float_format=_short, escape=True, index_names=False, na_rep=""
        )
