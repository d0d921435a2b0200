"""What `mend` returns."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, overload

import numpy as np
import pandas as pd
import pymc as pm

from acss_ppl.base.errors import listed
from acss_ppl.checks.words import figure
from acss_ppl.results.comparison import MATTERS, Comparison, Curve, public_columns
from acss_ppl.results.display import (
    Finding,
    PlainText,
    code_html,
    figure_html,
    finding_lines,
    findings_html,
    folded_html,
    no_verdict_lines,
    page_html,
    paragraphs_html,
    table_html,
    warning_lines,
    wrapped,
)
from acss_ppl.results.files.saving import save
from acss_ppl.results.findings import FLAG_LEVEL
from acss_ppl.results.plots.mends import MAX_MODELS, plot_curve, plot_intervals, plot_sensitivity
from acss_ppl.results.report import Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_DRAWN = 12


@dataclass(frozen=True, repr=False, eq=False)
class Mended(PlainText):
    """The result of `mend`: a model, the changes that led to it, and what they do to the estimates.

    The estimates, the code and the curves are worked out when they are first asked for.

    Attributes
    ----------
    report : Report
        The last check.
    steps : pandas.DataFrame
        A row for each change that was kept: its `kind`, the `slot` that it changes, what it is `along`,
        its `gain` in log evidence, the joint `pvalue` after it, and its `formula` for `expand`.
    candidates : pandas.DataFrame
        The same for all that were fitted, by `round`, best first. A gain is NaN where a fit failed.
    first_pvalue : float
        The joint p-value of the user's own model.

    Examples
    --------
    >>> import numpy as np, pymc as pm, acss_ppl as acss
    >>> counts = np.random.default_rng(0).negative_binomial(2, 0.3, 80)
    >>> with pm.Model() as model:
    ...     _ = pm.Poisson("y", pm.Exponential("mean", 0.1), observed=counts)
    >>> mended = acss.mend(model, n_copies=99, random_seed=1)
    >>> mended.steps["formula"].tolist(), list(mended.estimates.index)
    (['family="NegativeBinomial"'], ['mean'])
    """

    report: Report
    steps: pd.DataFrame
    candidates: pd.DataFrame
    first_pvalue: float
    words: tuple[str, ...]
    """Each step as a noun phrase."""
    equations: tuple[str, ...]
    ending: str
    """Why the search stopped, if the model still fails."""
    notes: tuple[str, ...]
    write_code: Callable[[], str]
    compare: Callable[[], Comparison]
    draw_curves: Callable[[], dict[str, Curve]]
    mended_model: pm.Model | None = None

    @property
    def model(self) -> pm.Model:
        """A new PyMC model. The user's variables keep their names."""
        if self.mended_model is None:
            raise ValueError(
                "A file holds no model. Declare it from .code, or keep the result with pickle."
            )
        return self.mended_model

    @property
    def code(self) -> str:
        """Python that rebinds the user's `model` to the mended one; empty if nothing was changed.

        It is a Bambi formula where that gives the same model, and otherwise calls of `acss.expand`.
        """
        return self.write_code()

    @property
    def pvalue(self) -> float:
        """The joint p-value of the last check."""
        return self.report.pvalue

    @cached_property
    def comparison(self) -> Comparison:
        """The estimates in both models, with all their columns."""
        return self.compare()

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings of the last check, and any about the posteriors behind the estimates."""
        return tuple(dict.fromkeys([*self.report.warnings, *self.comparison.warnings]))

    @property
    def estimates(self) -> pd.DataFrame:
        """A row for each of the user's top-level parameters that keeps its meaning.

        `before` and `after` are its posterior means, `shift` is the move in its old standard deviations,
        and `interval_ratio` is the new interval's width over the old. `low` and `high` end the final
        model's central 95% interval. `robust_low` and `robust_high` end the hull of that and of the
        intervals under each further change that the data allow. `unadjusted` is its value without any
        variables that steps added to the mean.
        """
        return public_columns(self.comparison.estimates)

    @property
    def effects(self) -> pd.DataFrame:
        """The same for each covariate's average effect on the response's mean, in the user's units."""
        return public_columns(self.comparison.effects)

    @property
    def sensitivity(self) -> pd.DataFrame:
        """For the focus, a row for each model considered: `formula`, `gain`, `estimate`, `low`, `high`.

        The gain in log evidence is over the final model. The table is empty if there is no focus.
        """
        return self.comparison.sensitivity.copy()

    @overload
    def plot(self, name: None = None) -> np.ndarray: ...

    @overload
    def plot(self, name: str) -> Axes: ...

    def plot(self, name: str | None = None) -> Axes | np.ndarray:
        """Draw the estimates before and after, the focus under each model, or a curve that was added.

        Parameters
        ----------
        name : str, optional
            A variable that a step follows. Its curve is drawn over the data, with a 95% band.

        Returns
        -------
        numpy.ndarray of matplotlib.axes.Axes, or one Axes for a curve
        """
        if name is not None:
            curves = self.draw_curves()
            if name not in curves:
                raise ValueError(
                    f"No step added a curve along {name!r}. Those that were added are along "
                    f"{listed(curves) or 'nothing'}."
                )
            return plot_curve(name, curves[name])
        import matplotlib.pyplot as plt

        return self._draw(plt.figure(figsize=self._figure_size(), layout="constrained"))

    def _rows_to_draw(self) -> list[tuple[str, pd.Series]]:
        """Return the effects, and the estimates that they do not repeat; of many, those that move most."""
        comparison = self.comparison
        rows = [(f"effect of {label}", row) for label, row in comparison.effects.iterrows()]
        estimates = comparison.distinct_estimates() if rows else comparison.estimates
        rows += [(str(label), row) for label, row in estimates.iterrows()]
        moves = [-abs(row["after"] - row["before"]) / row["after sd"] for _, row in rows]
        return [rows[k] for k in sorted(np.argsort(moves)[:_MAX_DRAWN])]

    def _figure_size(self) -> tuple[float, float]:
        if len(self.comparison.sensitivity):
            return 7.5, 1.1 + 0.27 * min(len(self.comparison.sensitivity), MAX_MODELS)
        return 6.4, 0.6 + 0.8 * max(len(self._rows_to_draw()), 1)

    def _draw(self, canvas: Any) -> Any:
        comparison = self.comparison
        if not len(comparison.sensitivity):
            return plot_intervals(canvas, self._rows_to_draw())
        is_an_effect = comparison.focus in comparison.effects.index
        title = f"average effect of {comparison.focus}" if is_an_effect else comparison.focus
        return plot_sensitivity(canvas, comparison.sensitivity, title)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NetCDF file that `acss_ppl.load` opens. It holds all but the PyMC model.

        Parameters
        ----------
        path : str or path-like
            An existing file is replaced whole or not at all.
        """
        save(self, path)

    @property
    def _subject(self) -> str:
        return f"model of {listed(self.report.layout.names)}"

    @property
    def _has_a_verdict(self) -> bool:
        report = self.report
        return not (np.isnan(self.pvalue) or report.is_failed or report.least_pvalue > FLAG_LEVEL)

    def _verdict(self) -> str:
        """Return the first printed line: whether the model passes now, after how many changes, and its p."""
        report = self.report
        count = len(self.steps)
        if report.is_failed:
            return f"The mend of the {self._subject} is inconclusive: the fit failed, so nothing was tested."
        if report.least_pvalue > FLAG_LEVEL:
            return (
                f"The mend of the {self._subject} is inconclusive: so few copies give no p-value below "
                f"{report.least_pvalue:.2g}. Raise n_copies."
            )
        pvalue = f"joint p = {self.pvalue:.2g}" + (
            f", from {self.first_pvalue:.2g}" if count else ""
        )
        doubt = ", but see the warnings" if report.passes and report.warnings else ""
        if not count:
            state = f"passes as it is{doubt}" if report.passes else "fails, and no change mends it"
            return f"The {self._subject} {state} ({pvalue})."
        state = f"passes{doubt}" if report.passes else "is better, but still fails"
        return f"With {count} change{'s' if count > 1 else ''}, the {self._subject} {state} ({pvalue})."

    def _steps_as_findings(self) -> list[Finding]:
        formulas = self.steps["formula"] if "formula" in self.steps else [""] * len(self.steps)
        return [
            Finding(f"{f'{formula}: ' if formula else ''}{words} (gain {figure(gain)})")
            for words, formula, gain in zip(self.words, formulas, self.steps["gain"], strict=True)
        ]

    def _what_is_left(self) -> list[str]:
        if self.report.passes:
            return []
        return [
            "Still wrong:" if len(self.steps) else "What is wrong:",
            *self.report.finding_lines(),
        ]

    def _why_it_stopped(self) -> list[str]:
        """For a model that still fails, say whether its effects had settled, and why the search ended."""
        if self.report.passes:
            return []
        lines = []
        if len(self.steps) and np.isfinite(shift := self.comparison.last_shift):
            lines.append(
                "The effects had settled: neither the last change nor a next one moves them much."
                if shift < MATTERS
                else "The effects had not settled: the last change, or a next one, still moves them or "
                "their intervals."
            )
        return [*lines, *filter(None, [self.ending])]

    def _sections(self) -> list[list[str]]:
        """Return the answer, the changes, what they do, and what is left. Any of them may be empty."""
        if np.isnan(self.pvalue):
            return [no_verdict_lines(f"The mend of the {self._subject}", self.report.warnings)]
        if not self._has_a_verdict:
            return [[self._verdict(), *warning_lines(self.report.warnings)]]
        answer = self.comparison.focus_in_words(bool(len(self.steps)))
        if len(answer) > 1 and not self.report.passes:
            answer.append("  No model that was tried passes its check, so all of these may be off.")
        return [
            answer,
            [self._verdict(), *finding_lines(self._steps_as_findings())],
            self._moves(),
            self._what_is_left(),
            self._closing_lines(),
        ]

    def _moves(self) -> list[str]:
        """Return sentences on how the estimates moved; none for a failing model that was not changed."""
        has_steps = bool(len(self.steps))
        return self.comparison.moves_in_words(has_steps) if has_steps or self.report.passes else []

    def _closing_lines(self) -> list[str]:
        # A prior's conflict is printed as a finding.
        finding = self.report.prior_finding
        said = {conflict.warning for conflict in finding.conflicts} if finding else set()
        warnings = warning_lines([text for text in self.warnings if text not in said])
        return [*self._why_it_stopped(), *self.notes, *self.comparison.notes, *warnings]

    def lines(self) -> list[str]:
        """Return the printed text, without the equations and the code."""
        return [line for section in self._sections() for line in section]

    def __repr__(self) -> str:
        paragraphs = [wrapped(section) for section in self._sections()]
        paragraphs += [list(self.equations), [self.code] if self.code else []]
        separator = "\n\n" if len(self.steps) or not self.report.passes else "\n"
        return separator.join("\n".join(lines) for lines in paragraphs if lines)

    def _repr_html_(self) -> str:
        """Return a notebook's page: the verdict, the steps, a figure, the code, and the tables
        folded away.
        """
        if not self._has_a_verdict:
            verdict, *others = self.lines()
            return page_html(verdict, "inconclusive", paragraphs_html(others))
        comparison = self.comparison
        left = []
        if not self.report.passes:
            left = [
                paragraphs_html(self._what_is_left()[:1]),
                findings_html(self.report.printed_findings),
            ]
        tables = {
            "Effects": self.effects,
            "Estimates": self.estimates,
            "Models considered": self.sensitivity,
        }
        return page_html(
            self._verdict(),
            "passes" if self.report.passes else "fails",
            paragraphs_html(comparison.focus_in_words(bool(len(self.steps)))),
            findings_html(self._steps_as_findings()),
            paragraphs_html(self._moves()),
            figure_html(self._draw, "The estimates under each model", *self._figure_size()),
            *left,
            paragraphs_html(self._closing_lines()),
            code_html("\n".join([*self.equations, "", self.code]).strip()) if self.code else "",
            *(
                folded_html(title, table_html(table))
                for title, table in tables.items()
                if len(table)
            ),
        )
