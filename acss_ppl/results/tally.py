"""Runs a battery of statistics over copies as they come, and ranks the data among them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from acss_ppl.arrays import Array, batches
from acss_ppl.parallel import ordered_map, single_threaded_blas
from acss_ppl.results.copies import Copies
from acss_ppl.results.findings import Findings, Row
from acss_ppl.results.report import Report
from acss_ppl.statistics.battery import BUILT_IN, share_of, suited_to
from acss_ppl.statistics.check import Check
from acss_ppl.statistics.context import Context
from acss_ppl.statistics.groups import GroupMeans
from acss_ppl.statistics.latent import tested_levels
from acss_ppl.statistics.levels import Level
from acss_ppl.statistics.ranks import is_constant, joint_pvalue, rank, weights_of
from acss_ppl.statistics.statistic import Statistic
from acss_ppl.statistics.subject import Evidence

_NUMBERS_A_BATCH = 1 << 19
"""Small enough to stay in the processor's last cache, and to share out among cores."""
_NUMBERS_KEPT = 4_000_000
_FEWEST_KEPT = 20
_MOST_KEPT = 499
"""Copies for plots and for explaining flags. A 95% band needs 19."""


@dataclass(frozen=True, eq=False)
class _Entry:
    label: str
    alternative: str
    check: Check | None
    statistic: Statistic | None = None
    """If the user chose it."""


class Tally:
    """Give `add` every copy, in order and in batches of any size; then ask for the `report`.

    `statistics` replaces the battery. `reference` holds plain draws from the fitted model. Of
    `levels` only the groups are used here; their residuals come with the copies.
    """

    def __init__(
        self,
        context: Context,
        observed: Array,
        reference: Array,
        statistics: Sequence[Statistic] | None = None,
        levels: Sequence[Level] = (),
        cores: int = 1,
    ) -> None:
        self._context = context.with_levels(levels)
        self._statistics = statistics
        self._reference = reference
        self._cores = cores
        with single_threaded_blas():
            self._entries = self._battery() if statistics is None else self._chosen(statistics)
        self._values = [self._evaluate(observed[None], "the observed data")]
        self._kept = [observed[None]]
        self._room = int(np.clip(_NUMBERS_KEPT // observed.size, _FEWEST_KEPT, _MOST_KEPT))

    def _battery(self) -> list[_Entry]:
        subjects, entries = self._context.subjects, []
        for name, subject in subjects.items():
            can_be_zero = subject.is_discrete or bool(np.any(self._reference[:, subject.span] == 0))
            prefix = f"{name}: " * (len(subjects) > 1)
            entries += [
                _Entry(prefix + check.name, check.alternative, check)
                for check in suited_to(subject, can_be_zero)
            ]
        if len(subjects) > 1 and self._context.whole.columns:
            check = BUILT_IN["correlation"](self._context.whole)
            entries.append(_Entry(check.name, check.alternative, check))
        return entries

    def _chosen(self, statistics: Sequence[Statistic]) -> list[_Entry]:
        return [
            _Entry(
                label,
                statistic.alternative,
                None if statistic.built_in is None else statistic.check(self._context),
                statistic,
            )
            for label, statistic in _labelled(statistics).items()
            if not statistic.is_about_a_level(self._context)
        ]

    def _evaluate(self, x: Array, what: str = "") -> Array:
        """Statistics by data sets. Unless `what` is empty, all must be finite."""
        context = self._context
        subjects = list({entry.check.subject: None for entry in self._entries if entry.check})

        def on_batch(part: slice) -> Array:
            evidence = dict(zip(subjects, context.evidence(x[part], subjects), strict=True))
            values = np.empty((len(self._entries), len(x[part])))
            for k, entry in enumerate(self._entries):
                if entry.check is not None:
                    values[k] = entry.check(evidence[entry.check.subject])
                elif entry.statistic is not None:
                    values[k] = entry.statistic(x[part], context.layout, lambda: context, what)
            return values

        # A user's function need not be safe on threads.
        cores = self._cores if all(entry.check for entry in self._entries) else 1
        parts = list(batches(len(x), x.shape[1], _NUMBERS_A_BATCH))
        with single_threaded_blas():
            values = np.hstack(list(ordered_map(on_batch, parts, cores)))
        for entry, row in zip(self._entries, values, strict=True) if what else ():
            _require_finite(entry.label, row, what)
        return values

    def add(self, x: Array) -> None:
        self._values.append(self._evaluate(x, "a copy"))
        if self._room:
            self._kept.append(x[: self._room].copy())
            self._room -= len(self._kept[-1])

    def report(self, copies: Copies, predictive: Array | None = None) -> Report:
        """`predictive` holds posterior predictive draws, for comparison."""
        if copies.is_failed:
            return _untested(copies, self._context, self._kept[0])
        weights = weights_of(copies.log_weights)
        values = np.hstack(self._values)
        if values.shape[1] != weights.size:
            raise ValueError(f"{values.shape[1] - 1} of the {len(copies)} copies were added.")
        # Batches round differently, and a copy that equals the data must tie with it.
        values[:, 1 + np.flatnonzero(copies.record.stats["at_data"])] = values[:, :1]
        plain = self._evaluate(self._reference)
        compared = None if predictive is None else self._evaluate(predictive, "a predictive draw")
        rows = []
        for k, entry in enumerate(self._entries):
            ranking = rank(values[k], entry.alternative, weights, plain[k])
            row = Row(entry.label, float(values[k, 0]), ranking, entry.check)
            if compared is not None:
                beside = rank(np.append(values[k, 0], compared[k]), entry.alternative)
                row = replace(row, predictive_pvalue=beside.pvalue)
            rows.append(row)
        # The choice looks at the data and the copies alike, so it leaves the joint test exact.
        absorbed = [row for row in rows if self._statistics is None and _is_absorbed(row)]
        context = self._context.with_levels(copies.record.levels())
        levels = tested_levels(context)
        rows = [row for row in rows if row not in absorbed] + self._of_levels(levels, weights)
        shares = [share_of(r.check) if r.check and self._statistics is None else 1.0 for r in rows]
        nothing = () if rows else ("The fit absorbs every statistic, so nothing was tested.",)
        return Report(
            joint_pvalue([row.ranking for row in rows], shares) if rows else 1.0,
            copies if len(copies.record.values) else None,
            tuple(row.label for row in absorbed),
            (copies.warnings or nothing) + context.columns.warnings,
            context,
            Findings(rows, self._context, np.vstack(self._kept), levels, weights),
            copies.conditioned_on,
            (*copies.record.details.get("notes", ()), *context.columns.notes),
        )

    def _of_levels(self, levels: dict[str, Evidence], weights: Array) -> list[Row]:
        if self._statistics is None:
            entries = [
                _Entry(f"{name}: {check.name}", check.alternative, check)
                for name, evidence in levels.items()
                for check in suited_to(evidence.subject)
            ]
        else:
            entries = [
                _Entry(label, statistic.alternative, statistic.check_of_level(levels))
                for label, statistic in _labelled(self._statistics).items()
                if statistic.is_about_a_level(self._context)
            ]
        rows = []
        for entry in entries:
            assert entry.check is not None
            values = entry.check(levels[entry.check.subject.name]).astype(float)
            _require_finite(entry.label, values, "the latent values or a copy of them")
            ranking = rank(values, entry.alternative, weights)
            rows.append(Row(entry.label, float(values[0]), ranking, entry.check))
        return rows


def make_report(
    copies: Copies,
    context: Context,
    statistics: Sequence[Statistic] | None,
    predictive: Array | None = None,
    cores: int = 1,
) -> Report:
    """A `Tally` of copies that were kept."""
    record = copies.record
    if copies.is_failed:
        return _untested(copies, context, record.observed[None])
    tally = Tally(context, record.observed, record.reference, statistics, record.levels(), cores)
    tally.add(record.values)
    return tally.report(copies, predictive)


def _untested(copies: Copies, context: Context, observed: Array) -> Report:
    findings = Findings([], context, observed, {}, np.ones(1))
    return Report(1.0, copies, (), copies.warnings, context, findings, "")


def _labelled(statistics: Sequence[Statistic]) -> dict[str, Statistic]:
    found: dict[str, Statistic] = {}
    for number, statistic in enumerate(statistics, start=1):
        is_taken = statistic.name in found
        found[f"{statistic.name} ({number})" if is_taken else statistic.name] = statistic
    return found


def _is_absorbed(row: Row) -> bool:
    if isinstance(row.check, GroupMeans) and row.check.subject.groupings[0].is_modelled:
        return True
    is_specific = row.check is None or row.check.is_specific
    return is_constant(row.ranking.values) or (is_specific and row.ranking.is_absorbed)


def _require_finite(label: str, values: Array, what: str) -> None:
    if not np.isfinite(values).all():
        raise ValueError(
            f"The statistic {label!r} is {values[~np.isfinite(values)][0]} on {what}, so there is "
            "no p-value. The fitted model may overflow there: rescale the data, or pass the other "
            "statistics by name."
        )
