"""A battery of statistics on one set of copies, with one joint p-value."""

from __future__ import annotations

import html
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from acss_ppl.arrays import Array
from acss_ppl.parallel import single_threaded_blas
from acss_ppl.residuals.marginals import point_scores
from acss_ppl.residuals.stack import Stack
from acss_ppl.results.copies import Copies
from acss_ppl.results.display import PlainText
from acss_ppl.results.findings import FLAG_LEVEL, Findings
from acss_ppl.results.plots import figure
from acss_ppl.statistics.context import Context


def _short(number: float) -> str:
    return f"{number:.0f}" if 1e3 <= abs(number) < 1e7 else f"{number:.3g}"


@dataclass(frozen=True, repr=False, eq=False)
class Report(PlainText):
    pvalue: float
    """The joint p-value of the whole battery."""
    absorbed: tuple[str, ...]
    """Statistics that were left out because the fit fixes them."""
    warnings: tuple[str, ...]
    findings: Findings
    conditioned_on: str
    assumptions: tuple[str, ...]
    _copies: Callable[[], Copies | None]
    is_failed: bool = False

    @property
    def copies(self) -> Copies | Any:
        """For statistics of your own. None if they were too large to keep.

        With latent levels the battery has no need of them, so they are drawn when first asked for.
        """
        return self._copies()

    @property
    def _context(self) -> Context:
        return self.findings.context

    @cached_property
    def table(self) -> pd.DataFrame:
        """One row a statistic: each cause, then the flags that follow from it, then the rest.

        Its p-values are not adjusted for one another.
        """
        return self.findings.table()

    @property
    def residuals(self) -> dict[str, pd.Series]:
        """By variable and latent level: independent standard normals, if the model holds."""
        findings, context = self.findings, self._context
        found = self._by_variable(point_scores(self._own_fit()[1])[0].astype(float))
        for level in context.levels:
            if level.name in findings.levels:
                own = findings.levels[level.name].scores[0]
                found[level.name] = pd.Series(own, level.labels, name=level.name, copy=True)
        return found

    @property
    def fitted(self) -> dict[str, pd.Series]:
        """By variable: the mean of each value under the fitted model, labelled as `residuals`."""
        return self._by_variable(self._own_fit()[0])

    def _own_fit(self) -> tuple[Array, Stack]:
        self._require_a_fit()
        assert self.findings.own_fit is not None
        with single_threaded_blas():
            return self.findings.own_fit()

    def _by_variable(self, values: Any) -> dict[str, pd.Series]:
        context = self._context
        return {
            b.name: pd.Series(values[b.span], context.index_of(b), name=b.name, copy=True)
            for b in context.layout.blocks
        }

    def plot(self, statistic: str | None = None, ax: Any = None) -> Any:
        """A panel for each flag, then two for each variable: its distribution, and its residuals
        along the fit. Returns the axes, two a row.

        With the label of a row of the table, draws that panel alone, on `ax` if given, and returns
        its axes. If the model holds, a curve leaves its band anywhere at most 5% of the time.
        """
        if statistic is None:
            if ax is not None:
                raise ValueError("ax holds one panel: name its statistic, as in plot('trend', ax).")
            return figure.of_failure() if self.is_failed else figure.of_all(self.findings)
        self._require_a_fit()
        return figure.of_one(self.findings, statistic, self.absorbed, ax)

    def _require_a_fit(self) -> None:
        if self.is_failed:
            raise ValueError(f"The fit failed, so there are no residuals. {self.warnings[0]}")

    def _heading(self) -> str:
        title = f"aCSS model check of {', '.join(self._context.layout.names)}"
        if self.is_failed:
            return f"{title}: inconclusive. The fit failed, so nothing was tested."
        if self.pvalue <= FLAG_LEVEL:
            verdict = "the model does not fit"
        elif self.warnings:
            verdict = "inconclusive, see the warnings"
        else:
            verdict = "no clear evidence of misfit"
        return f"{title}: joint p-value = {self.pvalue:.3g} ({verdict})"

    def _notes(self) -> list[str]:
        notes = [*self.findings.notes(), *self.assumptions]
        if self.findings.flags and self.pvalue > FLAG_LEVEL:
            notes.append(
                f"Among {len(self.table)} statistics, flags this weak often come by chance."
            )
        if self.absorbed:
            notes.append(f"Left out, because the fit absorbs them: {', '.join(self.absorbed)}")
        if n_missing := self._context.layout.n_missing:
            notes.append(f"{n_missing} missing value(s) left out")
        if self.conditioned_on:
            notes.append(f"Conditioned on {self.conditioned_on}.")
        return notes + [f"Warning: {text}" for text in self.warnings]

    def _readings(self) -> list[str]:
        lines, flags = [], self.findings.flags
        for row in (row for row, cause in flags.items() if cause is None):
            reading, where = self.table.loc[row.label, ["reading", "where"]]
            lines += (
                [f"{row.label}: {where}", f"  {reading}"] if where else [f"{row.label}: {reading}"]
            )
            if brought := [flag.label for flag, cause in flags.items() if cause is row]:
                lines.append(f"  Flags that follow from this: {', '.join(brought)}")
        return lines

    def _numbers(self) -> list[str]:
        if self.table.empty:
            return []
        numbers = self.table.drop(columns=["reading", "where"])
        text = numbers.to_string(float_format=_short, index_names=False, na_rep="")
        wheres = ["where" * any(self.table["where"]), *self.table["where"]]
        return [f"{a}  {b}".rstrip() for a, b in zip(text.splitlines(), wheres, strict=False)]

    def lines(self) -> list[str]:
        return [self._heading(), *self._numbers(), *self._readings(), *self._notes()]

    def _repr_html_(self) -> str:
        before, after = (
            "".join(f"<p>{html.escape(line)}</p>" for line in lines)
            for lines in ([self._heading()], self._notes())
        )
        with pd.option_context("display.max_colwidth", None):
            table = self.table.to_html(
                float_format=_short, escape=True, index_names=False, na_rep=""
            )
        return before + table * bool(len(self.table)) + after
