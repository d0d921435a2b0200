"""Copies of the data, and the tests that they serve."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from acss_ppl.base.aliases import ArvizData, ColumnLike, TableLike
from acss_ppl.base.arrays import Array
from acss_ppl.base.compat import to_arviz
from acss_ppl.base.errors import warn
from acss_ppl.base.progress import progress
from acss_ppl.checks.context import Context, Given
from acss_ppl.checks.ranks import rank, weights_of
from acss_ppl.checks.statistic import Statistic, StatisticLike
from acss_ppl.model.reading.languages import in_language
from acss_ppl.results.accumulators import BatteryAccumulator, FunctionAccumulator
from acss_ppl.results.advice import ExpandableModel
from acss_ppl.results.datasets import arviz_groups, dataset_names, escaped_for_xarray
from acss_ppl.results.diagnostics import KEPT_OUTLIERS, Diagnostics, summarise, with_arviz_checks
from acss_ppl.results.display import Finding, PlainText, warning_lines
from acss_ppl.results.files.saving import save
from acss_ppl.results.findings import Findings, Row
from acss_ppl.results.result import Result, conditioning_of
from acss_ppl.results.sample import CopySample


@dataclass(frozen=True, repr=False, eq=False)
class Copies(PlainText):
    """Data sets that are (nearly) exchangeable with the observed one if the model holds.

    A report, a result and `Conditional.sample` each give one. `copies["y"]` is a read-only array with
    the copies on its first axis, and `len(copies)` is their number. One set serves many statistics.

    Examples
    --------
    >>> import numpy as np, pymc as pm, acss_ppl as acss
    >>> with pm.Model() as model:
    ...     _ = pm.Normal("y", pm.Normal("mu"), 1, observed=np.random.default_rng(0).normal(size=30))
    >>> copies = acss.condition(model, random_seed=1).sample(99, random_seed=2)
    >>> copies["y"].shape
    (99, 30)
    >>> 0 < copies.test(np.max).pvalue <= 1
    True
    """

    sample: CopySample

    @property
    def is_failed(self) -> bool:
        """Whether the fit failed. Every copy is then the data, and every p-value is 1."""
        return self.sample.sampler == "none"

    def __getitem__(self, name: str) -> Array:
        layout = self.sample.layout
        block = layout.as_passed.block(name)
        values = layout.shown(self.sample.values, as_data=False)[name]
        values = values.astype(np.int64) if block.is_discrete else values.view()
        values.flags.writeable = False
        return values

    def __len__(self) -> int:
        return len(self.sample.stats["at_data"])

    @property
    def var_names(self) -> list[str]:
        """The names of the tested variables."""
        return self.sample.layout.as_passed.names

    @property
    def observed(self) -> dict[str, Array]:
        """The observed data, by the name of each variable."""
        return self.sample.layout.shown(self.sample.observed.copy())

    @property
    def sampler(self) -> str:
        """The sampler that ran. It is "weighted" under that scheme, and "none" if the fit failed."""
        return self.sample.sampler

    @property
    def settings(self) -> dict[str, Any]:
        """The seeds, the estimator, the noise and what the pilot run chose, by name."""
        return dict(self.sample.settings)

    @property
    def conditioned_on(self) -> str:
        """What the copies were conditioned on, such as "one posterior draw", with any notes on the method."""
        return "" if self.is_failed else conditioning_of(self.sample.settings)

    @property
    def log_weights(self) -> Array:
        """Each copy's log weight, relative to the data's. All are zero unless the scheme is weighted."""
        return self.sample.stats.get("log_weight", np.zeros(len(self)))

    @property
    def warnings(self) -> tuple[str, ...]:
        """Any doubts about the fit, and any signs that the copies mixed poorly."""
        texts = self.sample.warnings + (() if self.is_failed else self._first_look.warnings)
        return tuple(in_language(text, self.sample.layout.language) for text in texts)

    def test(
        self,
        statistic: StatisticLike,
        *,
        alternative: str | None = None,
        vectorized: bool = False,
        covariates: TableLike | None = None,
        groups: TableLike | None = None,
        order: ColumnLike | None = None,
        locations: TableLike | None = None,
        level: str | None = None,
    ) -> Result:
        """Rank a statistic of the data among the copies.

        Parameters
        ----------
        statistic : str or callable
            The name of a built-in statistic, the label of a row of a report, or a function from one data
            set to a number, as in `goodness_of_fit`.
        alternative : {"two-sided", "greater", "less"}, optional
            By default a built-in statistic's own side, and "two-sided" for a function.
        vectorized : bool, default False
            Whether `statistic` takes many data sets along its first axis, and returns a vector.
        covariates, groups, order, locations : array_like or data frame, optional
            Columns for the built-in statistics, as in `check`. Those that were given when the copies were
            made still hold, unless they are given anew.
        level : str, optional
            The name of a latent variable. The statistic is then of its residuals, which have mean 0 and
            variance 1 in the data and in every copy. A label such as "school: tails" does the same.

        Returns
        -------
        Result
            It holds the `statistic`, its `pvalue` and its `null_distribution`.

        Examples
        --------
        >>> copies.test("skew")  # doctest: +SKIP
        >>> copies.test(lambda y: y.max(axis=1), alternative="greater", vectorized=True)  # doctest: +SKIP
        """
        chosen = Statistic(statistic, alternative, vectorized)
        if level is not None:
            chosen.variable = level
            chosen.name = f"{level}: {chosen.name}"
        given = Given(covariates, groups, order, locations)
        copies = self
        # Copies with new latent values serve only statistics that refit them. A user's function is not
        # refitted, so it is ranked among a chain's copies.
        if not (chosen.built_in or level) and (chain := self.sample.for_functions()) is not None:
            result = Copies(chain).rank(chosen, lambda: chain.context().given(given))
            copies = Copies(chain.beside(self.sample.reference_set))
        else:
            result = self.rank(
                chosen,
                lambda: self.sample.context().given(given, self.sample.reference_set.batches[0]),
            )
        result = replace(result, copies=copies)
        warn(result.warnings)
        return result

    def _row(
        self,
        statistic: Statistic,
        context: Callable[[], Context],
        streamed: BatteryAccumulator | FunctionAccumulator | None,
    ) -> tuple[Row, BatteryAccumulator | None]:
        """Rank one statistic. If it is built in, also return what holds the residuals that explain it."""
        sample = self.sample
        name = statistic.name
        weights = weights_of(self.log_weights)
        is_of_a_latent = statistic.variable is not None and statistic.is_about_a_latent(context())
        if self.is_failed:
            value = 0.0
            if not is_of_a_latent:
                (value,) = statistic(
                    sample.observed[None], sample.layout, context, "the observed data"
                )
            ranking = rank(np.full(weights.size, value), statistic.alternative)
            return Row(name, value, ranking, None), None
        if not (statistic.built_in or is_of_a_latent):
            if not isinstance(streamed, FunctionAccumulator):
                streamed = FunctionAccumulator(
                    statistic, sample.layout, context, sample.observed, sample.reference_set
                )
                streamed.add_made(sample.values, sample.reference_set.batches[1:])
            return streamed.row(name, weights, sample.reference), None
        if isinstance(streamed, BatteryAccumulator):
            return streamed.rows(weights)[0], streamed
        reference_set = (sample.latent_copies() if is_of_a_latent else None) or sample.reference_set
        with_columns = replace(reference_set.context(), columns=context().columns)
        accumulator = BatteryAccumulator(reference_set, with_columns, {name: statistic})
        accumulator.add_batches(reference_set.batches[1:])
        if is_of_a_latent:
            return accumulator.latent_rows()[0], accumulator
        if reference_set.is_plain:
            weights = weights_of(np.zeros(len(self)))
        return accumulator.rows(weights)[0], accumulator

    def _findings_in_words(self, row: Row, accumulator: BatteryAccumulator) -> list[Finding]:
        """Word the flag of one built-in statistic as a report would, with its size and what to try."""
        context = accumulator.context
        fitted = self.sample.fitted_model()
        findings = Findings(
            rows=[row],
            responses=context.responses,
            whole=context.whole,
            kept=accumulator.kept,
            latent_residuals=accumulator.latent_residuals,
            weights=row.ranking.weights,
            is_battery=False,
            model=None if fitted is None else ExpandableModel(fitted.hierarchy, context.columns),
        )
        return findings.in_words(context.layout.language)

    def rank(
        self,
        statistic: Statistic,
        context: Callable[[], Context],
        streamed: BatteryAccumulator | FunctionAccumulator | None = None,
    ) -> Result:
        """Do what `test` does, but raise no warnings. `streamed` has seen copies that were not kept."""
        sample = self.sample
        context = cache(context)
        with progress("Ranking", sample.progressbar):
            row, accumulator = self._row(statistic, context, streamed)
        ranking = row.ranking
        weights = row.ranking.weights
        warnings = self.warnings
        if not warnings and statistic.is_specific and ranking.is_absorbed:
            warnings = (
                f"The fit absorbs the statistic {statistic.name!r}: it hardly varies among the "
                "copies, so this test has almost no power. Use one that no parameter is there to match.",
            )
        if (linear := statistic.linear_weights(sample.layout)) is not None:
            warnings += tuple(sample.doubts(linear))
        if statistic.built_in:
            warnings += context().columns.warnings
        if row.is_flagged:  # Outliers in the copies can only hide misfit.
            warnings = tuple(text for text in warnings if not text.startswith(KEPT_OUTLIERS))
        # Calling `tuple` gives no findings.
        findings_in_words: Callable[[], Sequence[Finding]] = tuple
        # A check can word only a flag on the side that it was made for.
        sides = ("two-sided", "greater" if row.is_high else "less")
        if accumulator and row.is_flagged and row.check and row.check.alternative in sides:
            findings_in_words = cache(partial(self._findings_in_words, row, accumulator))
        return Result(
            statistic=float(row.observed),
            pvalue=ranking.pvalue,
            findings_in_words=findings_in_words,
            null_distribution=ranking.values[1:],
            alternative=statistic.alternative,
            statistic_name=statistic.name,
            monte_carlo_error=0.0 if self.is_failed else ranking.monte_carlo_error,
            copies=self if streamed is None else None,
            log_weights=self.log_weights if np.ptp(weights) else np.zeros(len(self)),
            sampler=self.sampler,
            warnings=warnings,
            n_missing=sample.layout.n_missing,
            details=dict(sample.details),
            conditioned_on=self.conditioned_on,
        )

    @cached_property
    def _first_look(self) -> Diagnostics:
        """The diagnostics that the sampler's own statistics give, with no further chains."""
        sample = self.sample
        return summarise(
            sample.sampler,
            sample.stats,
            freedom=sample.share_of_variance_left,
            n_moving=sample.n_moving,
            n_rounds=sample.settings.get("n_rounds"),
        )

    def diagnose(self) -> Diagnostics:
        """Measure how well the copies mixed, and raise an `AcssWarning` for each problem.

        Poor mixing leaves a small p-value valid, but can make a large one meaningless. The first call
        runs a few short chains, for ArviZ's effective sample size and R-hat.

        Returns
        -------
        Diagnostics
            Among its attributes are `stuck_at_data`, `resemblance`, `ess`, `r_hat` and `warnings`.

        Examples
        --------
        >>> copies.diagnose().warnings  # doctest: +SKIP
        ()
        """
        diagnostics = with_arviz_checks(self._first_look, self.sample.chains(), self.log_weights)
        warn(diagnostics.warnings)
        return diagnostics

    def to_arviz(self) -> ArvizData:
        """Return the copies in ArviZ's form.

        ArviZ keeps the names `chain` and `draw`, so a variable or a dim of yours gains an underscore.

        Returns
        -------
        xarray.DataTree or arviz.InferenceData
            Whichever the installed ArviZ uses. The copies are its `posterior_predictive`, and the
            diagnostic chains its `posterior`.

        Examples
        --------
        >>> copies.to_arviz().posterior_predictive["y"].mean("draw")  # doctest: +SKIP
        """
        names = dataset_names(self.sample.layout.as_passed, escaped_for_xarray)
        return to_arviz(arviz_groups(self.sample, names), {"inference_library": "acss_ppl"})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NetCDF file that `acss_ppl.load` and ArviZ open.

        Parameters
        ----------
        path : str or path-like
            Where to write. An existing file is replaced whole or not at all.

        Examples
        --------
        >>> copies.save("copies.nc")  # doctest: +SKIP
        >>> acss.load("copies.nc").test("skew")  # doctest: +SKIP
        """
        save(self, path)

    def lines(self) -> list[str]:
        """Return the lines that printing shows: the number of copies, the sampler and any warnings."""
        heading = f"{len(self)} copies of {', '.join(self.var_names)} (sampler: {self.sampler})"
        return [heading, *warning_lines(self.warnings)]
