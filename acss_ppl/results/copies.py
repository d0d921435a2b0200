"""Copies of the data, and the tests that they serve."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.base.compat import to_arviz
from acss_ppl.base.errors import warn
from acss_ppl.base.progress import progress
from acss_ppl.checks.context import Context, Given
from acss_ppl.checks.ranks import rank, weights_of
from acss_ppl.checks.statistic import Statistic, StatisticLike
from acss_ppl.model.reading.languages import in_language
from acss_ppl.results.accumulators import BatteryAccumulator, FunctionAccumulator
from acss_ppl.results.datasets import arviz_groups, dataset_names, escaped_for_xarray
from acss_ppl.results.diagnostics import KEPT_OUTLIERS, Diagnostics, summarise, with_arviz_checks
from acss_ppl.results.display import PlainText
from acss_ppl.results.files.saving import save
from acss_ppl.results.findings import FLAG_LEVEL, Row
from acss_ppl.results.result import Result, conditioning_of
from acss_ppl.results.sample import CopySample


@dataclass(frozen=True, repr=False, eq=False)
class Copies(PlainText):
    """Data sets that are (nearly) exchangeable with the observed one if the model holds.

    `copies["y"]` is an array with the copies on its first axis.
    """

    record: CopySample

    @property
    def is_failed(self) -> bool:
        return self.record.sampler == "none"

    def __getitem__(self, name: str) -> Array:
        layout = self.record.layout
        block = layout.as_passed.block(name)
        values = layout.shown(self.record.values, as_data=False)[name]
        values = values.astype(np.int64) if block.is_discrete else values.view()
        values.flags.writeable = False
        return values

    def __len__(self) -> int:
        return len(self.record.stats["at_data"])

    @property
    def var_names(self) -> list[str]:
        return self.record.layout.as_passed.names

    @property
    def observed(self) -> dict[str, Array]:
        return self.record.layout.shown(self.record.observed.copy())

    @property
    def sampler(self) -> str:
        """The sampler that ran; "weighted" under that scheme, and "none" if the fit failed."""
        return self.record.sampler

    @property
    def settings(self) -> dict[str, Any]:
        """The seeds, the estimator, the noise and what the pilot chose."""
        return dict(self.record.settings)

    @property
    def conditioned_on(self) -> str:
        return "" if self.is_failed else conditioning_of(self.record.settings)

    @property
    def log_weights(self) -> Array:
        """Each copy's log weight, relative to the data's. All zero unless the scheme is weighted."""
        return self.record.stats.get("log_weight", np.zeros(len(self)))

    @property
    def warnings(self) -> tuple[str, ...]:
        texts = self.record.warnings + (() if self.is_failed else self._first_look.warnings)
        return tuple(in_language(text, self.record.layout.language) for text in texts)

    def test(
        self,
        statistic: StatisticLike,
        *,
        alternative: str | None = None,
        vectorized: bool = False,
        covariates: Any = None,
        groups: Any = None,
        order: Any = None,
        locations: Any = None,
        level: str | None = None,
    ) -> Result:
        """Rank a statistic of the data among the copies. The arguments are those of `goodness_of_fit`.

        Covariates, groups, an order and locations that were given before still hold, unless given anew.
        With `level`, or a name such as "school: tails", the statistic is of that latent variable's
        residuals, which have mean 0 and variance 1 in the data and in every copy.
        """
        chosen = Statistic(statistic, alternative, vectorized)
        if level is not None:
            chosen.variable = level
            chosen.name = f"{level}: {chosen.name}"
        given = Given(covariates, groups, order, locations)
        copies = self
        if not (chosen.built_in or level) and (chain := self.record.for_functions()) is not None:
            result = Copies(chain).rank(chosen, lambda: chain.context().given(given))
            copies = Copies(chain.beside(self.record.reference_set))
        else:
            result = self.rank(
                chosen,
                lambda: self.record.context().given(given, self.record.reference_set.pieces[0]),
            )
        result = replace(result, copies=copies)
        warn(result.warnings)
        return result

    def _row(
        self,
        statistic: Statistic,
        context: Callable[[], Context],
        streamed: BatteryAccumulator | FunctionAccumulator | None,
    ) -> Row:
        record, name, weights = self.record, statistic.name, weights_of(self.log_weights)
        is_of_a_level = statistic.variable is not None and statistic.is_about_a_level(context())
        if self.is_failed:
            data = record.observed[None]
            own = (
                0.0
                if is_of_a_level
                else statistic(data, record.layout, context, "the observed data")[0]
            )
            return Row(name, own, rank(np.full(weights.size, own), statistic.alternative), None)
        if not (statistic.built_in or is_of_a_level):
            if not isinstance(streamed, FunctionAccumulator):
                streamed = FunctionAccumulator(
                    statistic, record.layout, context, record.observed, record.reference_set
                )
                streamed.add_made(record.values, record.reference_set.pieces[1:])
            return streamed.row(name, weights, record.reference)
        if isinstance(streamed, BatteryAccumulator):
            return streamed.rows(weights)[0]
        reference_set = (record.level_copies() if is_of_a_level else None) or record.reference_set
        accumulator = BatteryAccumulator(
            reference_set,
            replace(reference_set.context(), columns=context().columns),
            {name: statistic},
        )
        accumulator.add_pieces(reference_set.pieces[1:])
        if is_of_a_level:
            return accumulator.level_rows()[0]
        return accumulator.rows(
            weights_of(np.zeros(len(self))) if reference_set.is_plain else weights
        )[0]

    def rank(
        self,
        statistic: Statistic,
        context: Callable[[], Context],
        streamed: BatteryAccumulator | FunctionAccumulator | None = None,
    ) -> Result:
        """`test` without raising the warnings. `streamed` has seen the copies, if they were not kept."""
        record = self.record
        context = cache(context)
        with progress("Ranking", record.progressbar):
            row = self._row(statistic, context, streamed)
        ranking, weights, warnings = row.ranking, row.ranking.weights, self.warnings
        if not warnings and statistic.is_specific and ranking.is_absorbed:
            warnings = (
                f"The fit absorbs the statistic {statistic.name!r}: it hardly varies among the "
                "copies, so this test has almost no power. Use one that no parameter is there to match.",
            )
        if (linear := statistic.linear_weights(record.layout)) is not None:
            warnings += tuple(record.doubts(linear))
        if statistic.built_in:
            warnings += context().columns.warnings
        if (p := ranking.pvalue) <= FLAG_LEVEL:  # They can only hide misfit.
            warnings = tuple(text for text in warnings if not text.startswith(KEPT_OUTLIERS))
        return Result(
            statistic=float(row.observed),
            pvalue=p,
            null_distribution=ranking.values[1:],
            alternative=statistic.alternative,
            statistic_name=statistic.name,
            monte_carlo_error=0.0 if self.is_failed else ranking.monte_carlo_error,
            copies=self if streamed is None else None,
            log_weights=self.log_weights if np.ptp(weights) else np.zeros(len(self)),
            sampler=self.sampler,
            warnings=warnings,
            n_missing=record.layout.n_missing,
            details=dict(record.details),
            conditioned_on=self.conditioned_on,
        )

    @cached_property
    def _first_look(self) -> Diagnostics:
        record = self.record
        return summarise(
            record.sampler,
            record.stats,
            record.freedom,
            record.n_moving,
            record.settings.get("n_rounds"),
        )

    def diagnose(self) -> Diagnostics:
        """Mixing diagnostics, with ESS and R-hat from ArviZ. Raises a warning for each problem."""
        found = with_arviz_checks(self._first_look, self.record.chains(), self.log_weights)
        warn(found.warnings)
        return found

    def to_arviz(self) -> Any:
        """The copies as `posterior_predictive`, with the diagnostic chains as `posterior`.

        ArviZ keeps the names `chain` and `draw`, so a variable or a dim of yours gains an underscore.
        """
        names = dataset_names(self.record.layout.as_passed, escaped_for_xarray)
        return to_arviz(arviz_groups(self.record, names), {"inference_library": "acss_ppl"})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NetCDF file that `acss_ppl.load` and ArviZ open.

        An existing file is replaced whole or not at all.
        """
        save(self, path)

    def lines(self) -> list[str]:
        heading = f"{len(self)} copies of {', '.join(self.var_names)} (sampler: {self.sampler})"
        return [heading, *(f"Warning: {text}" for text in self.warnings)]
