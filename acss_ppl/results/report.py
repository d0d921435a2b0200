"""A battery of statistics on one set of copies, with one joint p-value."""

from __future__ import annotations

import html
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from acss_ppl.arrays import Array, batches
from acss_ppl.results import plots
from acss_ppl.results.copies import Copies
from acss_ppl.results.display import PlainText, plot_label
from acss_ppl.statistics.battery import BUILT_IN, BuiltIn, suited_to
from acss_ppl.statistics.context import Context, Evidence
from acss_ppl.statistics.latent import level_statistics
from acss_ppl.statistics.ranks import distances, is_constant, joint_pvalue, rank, weights_of
from acss_ppl.statistics.statistic import NUMBERS_A_BATCH, Statistic

FLAG_LEVEL = 0.05
_CLEAR_FLAG, _COPIES_AT_THE_FLOOR = 0.01, 5
"""P-values this small, and this few copies from their floor, differ by chance alone."""
_MOST_COPIES_PLOTTED = 200


@dataclass(frozen=True, repr=False, eq=False)
class Report(PlainText):
    table: pd.DataFrame
    """One row a statistic, the strongest flag first. Its p-values are not adjusted for one another."""
    pvalue: float
    """The joint p-value of the whole battery."""
    copies: Copies
    absorbed: tuple[str, ...]
    """Statistics that were left out because the fit fixes them."""
    warnings: tuple[str, ...]
    _context: Context

    def _heading(self) -> list[str]:
        verdict = (
            "the model does not fit" if self.pvalue <= FLAG_LEVEL else "no clear evidence of misfit"
        )
        if self.warnings and self.pvalue > FLAG_LEVEL:
            verdict = "inconclusive, see the warnings"
        return [
            f"aCSS model check of {', '.join(self.copies.var_names)}: "
            f"joint p-value = {self.pvalue:.3g} ({verdict})"
        ]

    def _notes(self) -> list[str]:
        notes = (
            [f"Left out, because the fit absorbs them: {', '.join(self.absorbed)}"]
            if self.absorbed
            else []
        )
        if n_missing := self.copies.record.layout.n_missing:
            notes.append(f"{n_missing} missing value(s) left out")
        return notes + [f"Warning: {text}" for text in self.warnings]

    def lines(self) -> list[str]:
        numbers = self.table.drop(columns="reading").to_string(
            float_format="{:.3g}".format, index_names=False
        )
        readings = [f"{name}: {text}" for name, text in self.table["reading"].items() if text]
        return [
            *self._heading(),
            *(numbers.splitlines() if len(self.table) else []),
            *readings,
            *self._notes(),
        ]

    def _repr_html_(self) -> str:
        before, after = (
            "".join(f"<p>{html.escape(line)}</p>" for line in lines)
            for lines in (self._heading(), self._notes())
        )
        with pd.option_context("display.max_colwidth", None):
            return (
                before
                + self.table.to_html(float_format="{:.3g}".format, escape=True, index_names=False)
                + after
            )

    def plot(self) -> Any:
        """For each variable: a QQ plot or a rootogram, and residuals against fit, with bands from
        the copies.
        """
        record, whole = self.copies.record, _sample(self.copies, self._context)
        weights = weights_of(self.copies.log_weights[:_MOST_COPIES_PLOTTED])
        axes = plots.new_axes(len(record.layout.blocks), 2, width=4.8)
        for (left, right), block in zip(axes, record.layout.blocks, strict=True):
            evidence = whole.part(block.span)
            (plots.plot_rootogram if block.is_discrete else plots.plot_qq)(left, evidence, weights)
            plots.plot_residuals(right, evidence, weights)
            left.set_title(f"{plot_label(block.name)}: {left.get_title()}")
        return axes


def _sample(copies: Copies, context: Context) -> Evidence:
    """The data, then the first copies."""
    record = copies.record
    return Evidence(context, np.vstack([record.observed, record.values[:_MOST_COPIES_PLOTTED]]))


def make_report(
    copies: Copies,
    context: Context,
    statistics: Sequence[Statistic] | None,
    predictive: Array | None = None,
) -> Report:
    """`statistics` replaces the battery. `predictive` holds posterior predictive draws, for comparison."""
    record, weights = copies.record, weights_of(copies.log_weights)
    entries, evaluate = (
        _battery(copies, context) if statistics is None else _chosen(statistics, context)
    )
    values = np.hstack([evaluate(record.observed[None]), evaluate(record.values)])
    plain = evaluate(record.reference)
    compared = None if predictive is None else np.hstack([values[:, :1], evaluate(predictive)])
    rows, absorbed, used = {}, [], []
    n_observed = len(entries)
    for level in record.levels() if statistics is None else ():
        for name, (entry, of_level) in level_statistics(level, context).items():
            entries[name] = entry
            values = np.vstack([values, of_level])
    for k, (name, entry) in enumerate(entries.items()):
        ranking = rank(values[k], entry.alternative, weights, plain[k] if k < n_observed else None)
        # The choice looks at the data and the copies alike, so it leaves the joint test exact.
        if statistics is None and (
            is_constant(ranking.values) or (entry.is_specific and ranking.is_absorbed)
        ):
            absorbed.append(name)
            continue
        used.append(ranking)
        p, typical = ranking.pvalue, ranking.typical
        row: dict[str, Any] = {"observed": values[k, 0], "expected": typical, "pvalue": p}
        if compared is not None and k < n_observed:
            row["posterior_predictive"] = rank(compared[k], entry.alternative).pvalue
        row["reading"] = (
            (entry.if_high if values[k, 0] >= typical else entry.if_low) if p <= FLAG_LEVEL else ""
        )
        # Clear flags cannot be told apart by p-values at their floor: causes first, then by distance.
        own = values[k] if entry.own_part is None else entry.own_part(_sample(copies, context))
        strength = (
            max(p, min(_CLEAR_FLAG, _COPIES_AT_THE_FLOOR * weights[0])),
            not entry.is_specific,
            -distances(own, entry.alternative)[0],
        )
        rows[name] = (strength, row)
    ordered = {name: row for name, (_, row) in sorted(rows.items(), key=lambda item: item[1][0])}
    table = (
        pd.DataFrame.from_dict(ordered, orient="index")
        if ordered
        else pd.DataFrame(columns=["observed", "expected", "pvalue", "reading"])
    )
    joint = joint_pvalue(used) if used else 1.0
    warnings = copies.warnings or (
        () if used else ("The fit absorbs every statistic, so nothing was tested.",)
    )
    return Report(
        table.rename_axis("statistic"),
        joint,
        copies,
        () if copies.is_failed else tuple(absorbed),
        warnings,
        context,
    )


Evaluate = Callable[[Array], Array]


def _battery(copies: Copies, context: Context) -> tuple[dict[str, BuiltIn], Evaluate]:
    blocks, plain = context.layout.blocks, Evidence(context, copies.record.reference)
    names = {block.name: suited_to(plain.part(block.span)) for block in blocks}

    def on_batch(x: Array) -> list[Array]:
        whole = Evidence(context, x)
        parts = {block.name: whole.part(block.span) for block in blocks}
        return [
            BUILT_IN[name].compute(parts[variable])
            for variable in names
            for name in names[variable]
        ]

    labelled = {
        f"{block.name}: {name}" if len(blocks) > 1 else name: BUILT_IN[name].on(block.span)
        for block in blocks
        for name in names[block.name]
    }
    return labelled, lambda x: np.hstack(
        [on_batch(x[part]) for part in batches(len(x), x.shape[1], NUMBERS_A_BATCH)]
    )


def _chosen(
    statistics: Sequence[Statistic], context: Context
) -> tuple[dict[str, BuiltIn], Evaluate]:
    entries: dict[str, BuiltIn] = {}
    for number, statistic in enumerate(statistics, start=1):
        generic = BuiltIn(
            lambda evidence: evidence.x,
            "",
            "Higher than in the copies.",
            "Lower than in the copies.",
        )
        known = BUILT_IN[statistic.source] if isinstance(statistic.source, str) else generic
        name = statistic.name if statistic.name not in entries else f"{statistic.name} ({number})"
        entries[name] = BuiltIn(
            known.compute,
            statistic.alternative,
            known.if_high,
            known.if_low or generic.if_low,
            known.is_specific,
        )
    return entries, lambda x: np.array(
        [statistic(x, context.layout, lambda: context) for statistic in statistics]
    )
