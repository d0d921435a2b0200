"""What `mend` returns."""

from __future__ import annotations

import html
import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from acss_ppl.base.arrays import Array
from acss_ppl.checks.words import apart, figure
from acss_ppl.results.display import PlainText, no_verdict_lines, wrapped
from acss_ppl.results.files.saving import save
from acss_ppl.results.findings import FLAG_LEVEL
from acss_ppl.results.plots.basics import plot_intervals
from acss_ppl.results.report import Report

COLUMNS = ["before", "after", "shift", "interval_ratio"]
_WORTH_SAYING, _WIDER = 0.5, 1.25
"""A shift in standard deviations, and a ratio of intervals."""
_MOST_SAID, _MOST_DRAWN = 6, 12
_FLATTERY = (
    "The last p-value follows a search on the same data, so it flatters the model. A mend shows what the "
    "data prefer; it does not show a cause."
)


@dataclass(frozen=True, eq=False)
class Comparison:
    """Each frame has a row for each quantity: its mean, standard deviation and 95% interval in both
    models."""

    estimates: pd.DataFrame
    effects: pd.DataFrame
    last_shift: float
    """The most that the last step moved an estimate, in its first standard deviations."""
    warnings: tuple[str, ...] = ()


def summary_of(draws: Mapping[str, tuple[Array, Array]], name: str) -> pd.DataFrame:
    rows = [
        [
            number
            for each in pair
            for number in (each.mean(), each.std(), *np.quantile(each, [0.025, 0.975]))
        ]
        for pair in draws.values()
    ]
    columns = [
        f"{when}{part}" for when in ("before", "after") for part in ("", " sd", " low", " high")
    ]
    return pd.DataFrame(rows, pd.Index(list(draws), name=name), columns, dtype=float)


def _public(frame: pd.DataFrame) -> pd.DataFrame:
    """A covariate that the first model lacks has no old spread to measure by."""
    is_new = frame["before sd"] <= 1e-9 * frame["after sd"]
    before, after = (frame[f"{when} high"] - frame[f"{when} low"] for when in ("before", "after"))
    shift = (frame["after"] - frame["before"]) / frame["before sd"].mask(is_new)
    return frame.assign(
        before=frame["before"].mask(is_new, 0.0),
        shift=shift,
        interval_ratio=after / before.mask(is_new),
    )[COLUMNS]


@dataclass(frozen=True, repr=False, eq=False)
class Mended(PlainText):
    report: Report
    """The last check."""
    steps: pd.DataFrame
    """A row for each change that was kept: `kind`, `slot`, `along`, its `gain` in log evidence, and the
    joint `pvalue` after it."""
    candidates: pd.DataFrame
    """The same for all that were fitted, by round, best first."""
    code: str
    """The lines to change, in the language of the user's model."""
    first_pvalue: float
    words: tuple[str, ...]
    """For each step."""
    ending: str
    """Why the search stopped, if the model still fails."""
    notes: tuple[str, ...]
    compare: Callable[[], Comparison]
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
    def pvalue(self) -> float:
        return self.report.pvalue

    @cached_property
    def comparison(self) -> Comparison:
        """The estimates in both models, which are worked out when they are first asked for."""
        return self.compare()

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys([*self.report.warnings, *self.comparison.warnings]))

    @property
    def estimates(self) -> pd.DataFrame:
        """For each of the user's top-level parameters that keeps its meaning: its mean `before` and
        `after`, the `shift` in its old standard deviations, and the `interval_ratio` of new to old.
        """
        return _public(self.comparison.estimates)

    @property
    def effects(self) -> pd.DataFrame:
        """The same for each covariate's average effect on the response's mean."""
        return _public(self.comparison.effects)

    def plot(self) -> Any:
        """The estimates and the effects, before and after, with 95% intervals. Returns the axes."""
        frames = {"": self.comparison.estimates, "effect of ": self.comparison.effects}
        rows = [
            (f"{start}{label}", row)
            for start, frame in frames.items()
            for label, row in frame.iterrows()
        ]
        if len(rows) > _MOST_DRAWN:
            moves = [-abs(row["after"] - row["before"]) / row["after sd"] for _, row in rows]
            rows = [rows[k] for k in sorted(np.argsort(moves)[:_MOST_DRAWN])]
        return plot_intervals(rows)

    @property
    def _title(self) -> str:
        return f"aCSS mend of {', '.join(self.report.layout.names)}"

    def _heading(self) -> str:
        title, count = self._title, len(self.steps)
        if self.report.is_failed:
            return f"{title}: inconclusive. The fit failed, so nothing was tested."
        if (least := self.report.least_pvalue) > FLAG_LEVEL:
            return (
                f"{title}: inconclusive. So few copies give no p-value below {least:.2g}; "
                "raise n_copies."
            )
        if (finding := self.report.prior_finding) is not None:
            changes = f"with {count} change{'s' if count > 1 else ''}, " if count else ""
            return f"{title}: {changes}{finding.verdict} (joint p-value = {self.pvalue:.3g})."
        passes = self.report.passes
        doubt = ", but see the warnings" if passes and self.report.warnings else ""
        if not count:
            found = (
                f"the model passes as it is{doubt}"
                if passes
                else "the model fails, and no change mends it"
            )
            return f"{title}: {found} (joint p-value = {self.pvalue:.3g})."
        found = f"the model passes{doubt}" if passes else "the model is better, but still fails"
        return (
            f"{title}: with {count} change{'s' if count > 1 else ''} {found} (joint p-value = "
            f"{self.pvalue:.3g}, from {self.first_pvalue:.3g})."
        )

    def _moves(self) -> list[str]:
        estimates, effects = self.comparison.estimates, self.comparison.effects
        found = [(rank, f"  {label} {text}") for label, rank, text in _moves_in(estimates)]
        said = [text.split(" ", 2)[2] for _, text in found]
        for label, rank, text in _moves_in(effects):
            row = effects.loc[label]
            # Its coefficient tells the same, if that is named for it or has the same values.
            is_same = (estimates[["before", "after"]] - row[["before", "after"]]).abs() < 0.3 * row[
                "after sd"
            ]
            if not (
                is_same.all(axis=1).any() or any(line.startswith(f"b_{label} ") for line in said)
            ):
                found.append((rank, f"  the average effect of {label} {text}"))
        if not found:
            has_any = len(self.comparison.estimates) + len(self.comparison.effects)
            return [
                "No estimate moves by half its standard deviation, or changes its interval much."
                if has_any
                else "No estimate keeps its meaning, so none can be compared."
            ]
        lines = [text for _, text in sorted(found, key=lambda each: each[0], reverse=True)]
        more = (
            [f"  and {len(lines) - _MOST_SAID} more: see .estimates and .effects"]
            if len(lines) > _MOST_SAID
            else []
        )
        return ["What it changes:", *lines[:_MOST_SAID], *more]

    def _what_is_left(self) -> list[str]:
        if self.report.prior_finding is not None:
            return [*self.report.conflict_in_words(), *filter(None, [self.ending])]
        if self.pvalue > FLAG_LEVEL or self.report.is_failed:
            return []
        table = self.report.table
        causes = [row.label for row, cause in self.report.findings.flags.items() if cause is None]
        lines = ["Still wrong:"]
        for label in causes[:3]:
            where, size = table.loc[label, ["where", "size"]]
            lines.append(
                f"  {label}{f' ({where})' if where else ''}: {size or table.loc[label, 'reading']}"
            )
        if len(self.steps) and np.isfinite(shift := self.comparison.last_shift):
            verdict = "had settled" if shift < _WORTH_SAYING else "had not settled"
            lines.append(
                f"The estimates {verdict}: the last change moved them by up to "
                f"{shift:.2g} standard deviations."
            )
        return [*lines, self.ending]

    def lines(self) -> list[str]:
        if np.isnan(self.pvalue):
            return no_verdict_lines(self._title, self.report.warnings)
        lines = [self._heading()]
        lines += [
            f"  {k}. {words} (gain {figure(gain)})"
            for k, (words, gain) in enumerate(zip(self.words, self.steps["gain"], strict=True), 1)
        ]
        if len(self.steps):
            lines += self._moves()
        lines += [*self._what_is_left(), *self.notes, *([_FLATTERY] if len(self.steps) else [])]
        warnings = self.warnings if len(self.steps) else self.report.warnings
        return lines + self.report.warning_lines(warnings)

    def __repr__(self) -> str:
        return "\n".join([*wrapped(self.lines()), *(["", self.code] if self.code else [])])

    def _repr_html_(self) -> str:
        text = html.escape("\n".join([*self.lines(), *(["", self.code] if self.code else [])]))
        return f'<pre style="white-space: pre-wrap">{text}</pre>'

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NetCDF file that `acss_ppl.load` opens. It holds all but the PyMC model."""
        save(self, path)


def _moves_in(frame: pd.DataFrame) -> Iterator[tuple[str, tuple[bool, float], str]]:
    public = _public(frame)
    for label, row in frame.iterrows():
        if said := _move_in_words(row, *public.loc[label, ["shift", "interval_ratio"]]):
            yield str(label), *said


def _move_in_words(
    row: pd.Series, shift: float, width: float
) -> tuple[tuple[bool, float], str] | None:
    """With how much it matters."""
    before, after = apart(row["before"], row["after"])
    if np.isnan(shift):
        return (True, 0.0), f"is {after}, where the first model had none"
    had_zero, has_zero = (
        row[f"{when} low"] <= 0 <= row[f"{when} high"] for when in ("before", "after")
    )
    parts = []
    if abs(shift) >= _WORTH_SAYING:
        parts.append(f"moves from {before} to {after}, by {abs(shift):.1f} standard deviations")
    is_flipped = row["before"] * row["after"] < 0 and not (had_zero and has_zero)
    if is_flipped:
        parts.append("changes sign")
    if max(width, 1 / width) >= _WIDER:
        parts.append(f"has an interval {width:.2g} times as wide")
    if had_zero != has_zero:
        parts.append("can no longer be told from zero" if has_zero else "is now clear of zero")
    if not parts:
        return None
    text = parts[0] if len(parts) == 1 else f"{', '.join(parts[:-1])}, and {parts[-1]}"
    return (bool(is_flipped or had_zero != has_zero), abs(shift)), text
