"""Statistics that are measured on copies as they come, and the rank of the data among them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.base.parallel import ordered_map, single_threaded_blas
from acss_ppl.checks.built_in import BUILT_IN, suited_to
from acss_ppl.checks.check import Check
from acss_ppl.checks.context import Context
from acss_ppl.checks.latent import tested_latent_variables
from acss_ppl.checks.ranks import ABSORBED_BY_A_REFIT, rank
from acss_ppl.checks.reference_set import Batch, ReferenceSet, batches_of
from acss_ppl.checks.residualizing import as_observed, residualized
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.statistic import Statistic
from acss_ppl.model.reading.layout import Layout
from acss_ppl.model.residuals.arrays import ResidualArrays, joined
from acss_ppl.results.findings import Row

_NUMBERS_KEPT = 4_000_000
"""The most entries, over all data sets, whose residuals stay in memory; but for the next two bounds."""
_FEWEST_KEPT = 20
_MOST_KEPT = 499
"""Copies for plots and for explaining flags. A 95% band needs 19."""


@dataclass(frozen=True, eq=False)
class _Entry:
    label: str
    alternative: str
    check: Check


class FunctionAccumulator:
    """A user's own function. Give `add` every copy, in order; then ask for the `row`."""

    def __init__(
        self,
        statistic: Statistic,
        layout: Layout,
        context: Callable[[], Context],
        observed: Array,
        reference_set: ReferenceSet,
    ) -> None:
        self._of = lambda x, what: statistic(x, layout, context, what)
        self._alternative = statistic.alternative
        self._reference_set = reference_set
        self._values = [self._of(observed[None], "the observed data")]
        # Only on plain draws is the statistic regressed on the estimates, so only then are those kept.
        self._summaries = [reference_set.batches[0].summary] if reference_set.is_plain else []

    def add(self, x: Array, *starts: Array) -> None:
        """Measure some copies. `starts` has each copy's own θ, if it has one."""
        self.add_made(x, self._reference_set.batches_for(x, *starts))

    def add_made(self, x: Array, batches: Sequence[Batch]) -> None:
        """Measure some copies whose batches have been made already."""
        self._values.append(self._of(x, "a copy"))
        if self._reference_set.is_plain:
            with single_threaded_blas():
                self._summaries += [batch.summary for batch in batches]

    def row(self, label: str, weights: Array, plain: Array, predictive: Array | None = None) -> Row:
        """Rank the data. `plain` holds draws from the fit, and `predictive` any from the posterior."""
        values = np.concatenate(self._values)
        if self._summaries:
            values = regressed_on(np.concatenate(self._summaries), values)
        ranking = rank(values, self._alternative, weights, self._of(plain, ""))
        row = Row(label, float(values[0]), ranking, None)
        if predictive is None:
            return row
        beside = np.append(values[0], self._of(predictive, "a predictive draw"))
        return replace(row, predictive_pvalue=rank(beside, self._alternative).pvalue)


def regressed_on(summary: Array, values: Array) -> Array:
    """Return the values less their regression on `summary`, with the data's own value kept.

    Data sets that agree in the summary and in the statistic still tie, however batches round.
    """
    both = np.column_stack([values, summary]).astype(np.float32)
    _, first, which = np.unique(both, axis=0, return_index=True, return_inverse=True)
    steady = residualized(values[:, None], summary, False)[:, 0]
    return as_observed(steady[first[which.ravel()]], values[0])


class BatteryAccumulator:
    """Built-in statistics on one reference set; by default the battery.

    Give `add` or `add_batches` every copy, in order; then ask for the rows.
    """

    def __init__(
        self,
        reference_set: ReferenceSet,
        context: Context,
        statistics: Mapping[str, Statistic] | None = None,
        cores: int = 1,
    ) -> None:
        self.reference_set = reference_set
        self.context = context
        self._statistics = statistics
        self._cores = cores
        with single_threaded_blas():
            self._entries = self._battery() if statistics is None else self._chosen(statistics)
        # `_measures`, `_of_latents` and `_at_data` gain an item for each batch, the data's first: each
        # check's measures; the estimates and latent residuals alone; and which data sets equal the data.
        self._measures: list[list[Array]] = []
        self._of_latents: list[ResidualArrays] = []
        self._kept: list[Batch] = []
        self._at_data: list[Array] = []
        self._max_kept = 1 + int(
            np.clip(_NUMBERS_KEPT // context.layout.size, _FEWEST_KEPT, _MOST_KEPT)
        )
        self.add_batches(reference_set.batches[:1], what="the observed data")

    def _battery(self) -> list[_Entry]:
        """Return the default checks for each tested variable, and one for the correlation between them."""
        responses = self.context.responses if self.reference_set.has_data else {}
        entries = []
        for name, response in responses.items():
            prefix = f"{name}: " if len(responses) > 1 else ""
            entries += [
                _Entry(prefix + check.name, check.alternative, check)
                for check in suited_to(response)
            ]
        if len(responses) > 1 and self.context.whole.columns:
            check = BUILT_IN["correlation"](self.context.whole)
            entries.append(_Entry(check.name, check.alternative, check))
        return entries

    def _chosen(self, statistics: Mapping[str, Statistic]) -> list[_Entry]:
        """Set up the statistics that the user named, except those about latent variables."""
        return [
            _Entry(label, statistic.alternative, statistic.check(self.context))
            for label, statistic in statistics.items()
            if not statistic.is_about_a_latent(self.context)
        ]

    def _measure(self, arrays: ResidualArrays) -> list[Array]:
        """Return each check's measures on one batch of data sets' residuals."""
        residuals = {
            e.check.response: ResponseResiduals(e.check.response, arrays) for e in self._entries
        }
        return [entry.check.measure(residuals[entry.check.response]) for entry in self._entries]

    def _measures_of(self, batches: Sequence[Batch]) -> list[Array]:
        """Return each statistic's measures of data sets that are not copies."""
        keep = sum(batch.count for batch in batches) * self.context.layout.size <= _NUMBERS_KEPT
        by_batch = ordered_map(lambda batch: self._measure(batch(keep)), batches, self._cores)
        return [np.concatenate(parts) for parts in zip(*by_batch, strict=True)]

    def add(self, x: Array, *starts: Array) -> None:
        """Measure some copies. `starts` has each copy's own θ, if it has one."""
        self.add_batches(self.reference_set.batches_for(x, *starts))

    def add_batches(
        self,
        batches: Sequence[Batch],
        on_batch: Callable[[int], object] = lambda count: None,
        what: str = "a copy",
    ) -> None:
        """Measure batches of copies. `on_batch` is told the size of each, and errors call them `what`."""
        for batch in batches:
            if sum(kept.count for kept in self._kept) < self._max_kept:
                self._kept.append(batch)
        # None means the battery. An empty choice has nothing to measure.
        if self._statistics == {}:
            return

        def on_one(batch: Batch) -> tuple[list[Array], ResidualArrays, Array]:
            arrays = batch(keep=batch in self._kept)
            nothing = np.zeros((len(arrays), 0))
            rest = ResidualArrays(
                nothing, nothing, summary=arrays.summary, latent_residuals=arrays.latent_residuals
            )
            data = self._kept[0](keep=True).x
            return self._measure(arrays), rest, (arrays.x == data).all(axis=1)

        with single_threaded_blas():
            for measures, rest, at_data in ordered_map(on_one, batches, self._cores):
                for entry, values in zip(self._entries, measures, strict=True):
                    _require_finite(entry.label, values, what)
                self._measures.append(measures)
                self._of_latents.append(rest)
                self._at_data.append(at_data)
                on_batch(len(rest))

    def kept(self, n_sets: int | None = None) -> ResidualArrays:
        """Return the residuals of the data, and then of the first copies; at most `n_sets` in all."""
        n_wanted = min(n_sets or self._max_kept, self._max_kept)
        batches: list[ResidualArrays] = []
        with single_threaded_blas():
            for batch in self._kept:
                if (n_lacking := n_wanted - sum(map(len, batches))) > 0:
                    batches.append(batch(keep=True)[:n_lacking])
        return joined(batches)

    @cached_property
    def latent_residuals(self) -> dict[str, ResponseResiduals]:
        """The residuals of each tested latent variable. Ask only once all the copies are added."""
        return (
            tested_latent_variables(self.context, joined(self._of_latents))
            if self._of_latents
            else {}
        )

    def rows(self, weights: Array, predictive: Array | None = None) -> list[Row]:
        """Return the rows of the data's variables, with the copies weighted by `weights`."""
        if not self._entries:
            return []
        count = sum(map(len, self._of_latents))
        if count != weights.size:
            raise ValueError(f"{count - 1} of the {weights.size - 1} copies were added.")
        # Batches round differently, and a copy that equals the data must tie with it.
        order = np.where(np.concatenate(self._at_data), 0, np.arange(count))
        summary = joined(self._of_latents).summary
        with single_threaded_blas():
            plain = (
                self._measures_of(self.reference_set.plain()) if self.reference_set.plain else None
            )
            beside = (
                [None] * len(self._entries)
                if predictive is None
                else self._predictive_pvalues(predictive)
            )
            rows = []
            for k, entry in enumerate(self._entries):
                measures = np.concatenate([batch[k] for batch in self._measures])[order]
                values = entry.check.conclude(measures, None if summary is None else summary[order])
                values = as_observed(values.astype(float)[order], entry.check.observed(measures))
                _require_finite(entry.label, values, "a copy")
                unfitted = np.zeros(0) if plain is None else entry.check.conclude(plain[k], None)
                ranking = rank(values, entry.alternative, weights, unfitted)
                if summary is not None:
                    # The fit absorbs a statistic if little is left of the wider of two spreads: over
                    # plain draws, and over the copies before their regression on the estimates.
                    unregressed = entry.check.conclude(measures, None)
                    wider = max(ranking.plain, unregressed, key=lambda v: v.std() if v.size else 0)
                    ranking = replace(ranking, plain=wider, absorbed_below=ABSORBED_BY_A_REFIT)
                rows.append(
                    Row(
                        entry.label,
                        observed=values[0],
                        ranking=ranking,
                        check=entry.check,
                        predictive_pvalue=beside[k],
                    )
                )
        return rows

    def _predictive_pvalues(self, predictive: Array) -> list[float]:
        """Return the p-values of the usual check, in which no data set is refitted."""
        assert self.reference_set.at_the_fit is not None
        data_sets = np.vstack([self.reference_set.batches[0]().x, predictive])
        measures = self._measures_of(batches_of(self.reference_set.at_the_fit, data_sets))
        pvalues = []
        for entry, of_entry in zip(self._entries, measures, strict=True):
            values = entry.check.conclude(of_entry, None)
            _require_finite(entry.label, values, "a predictive draw")
            pvalues.append(rank(values.astype(float), entry.alternative).pvalue)
        return pvalues

    def latent_rows(self) -> list[Row]:
        """Return the rows of the latent variables."""
        latent_residuals = self.latent_residuals
        rows = []
        if self._statistics is None:
            for name, residuals in latent_residuals.items():
                for check in suited_to(residuals.response):
                    label = f"{name}: {check.name}"
                    rows.append(
                        _latent_row(label, check.shown(residuals), check.alternative, check)
                    )
        for label, statistic in (self._statistics or {}).items():
            if statistic.is_about_a_latent(self.context):
                chosen = statistic.check_of_latent(latent_residuals) if statistic.built_in else None
                rows.append(
                    _latent_row(
                        label, statistic.on_latent(latent_residuals), statistic.alternative, chosen
                    )
                )
        return rows


def _latent_row(label: str, values: Array, alternative: str, check: Check | None) -> Row:
    """Rank a statistic of latent values, which has the data's first in `values`, as a row of the report."""
    _require_finite(label, values, "the latent values or a copy of them")
    return Row(label, float(values[0]), rank(values.astype(float), alternative), check)


def _require_finite(label: str, values: Array, what: str) -> None:
    if not np.isfinite(values).all():
        raise ValueError(
            f"The statistic {label!r} is {values[~np.isfinite(values)][0]} on {what}, so there is "
            "no p-value. The fitted model may overflow there: rescale the data, or pass the other "
            "statistics by name."
        )
