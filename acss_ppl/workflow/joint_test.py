"""The last step of `check`: several statistics, and one p-value for them all."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial

import joblib
import numpy as np

from acss_ppl.base.arrays import Array, batches, stream
from acss_ppl.base.errors import listed, reasons_for_no_verdict
from acss_ppl.base.parallel import single_threaded_blas
from acss_ppl.base.progress import progress
from acss_ppl.checks.built_in import share_of
from acss_ppl.checks.context import Given
from acss_ppl.checks.given import NOTHING_GIVEN
from acss_ppl.checks.ranks import is_constant, joint_pvalue, weights_of
from acss_ppl.checks.statistic import Statistic
from acss_ppl.conditioning.density.target import Target
from acss_ppl.conditioning.samplers.run import SamplingOptions
from acss_ppl.results.accumulators import BatteryAccumulator, FunctionAccumulator
from acss_ppl.results.advice import ExpandableModel
from acss_ppl.results.copies import Copies
from acss_ppl.results.diagnostics import keep_outliers
from acss_ppl.results.findings import FLAG_LEVEL, Findings, Row
from acss_ppl.results.own_fit import residuals_and_fitted
from acss_ppl.results.prior_finding import WORD_COLUMNS, PriorFinding, Recheck
from acss_ppl.results.report import OnDemand, Report
from acss_ppl.results.result import conditioning_of
from acss_ppl.sensitivity.analysis import Sensitivity, refitting
from acss_ppl.sensitivity.estimates import Unavailable
from acss_ppl.workflow.pipeline import Conditioned, draw_copies
from acss_ppl.workflow.recheck import without_conflicts

_MIN_COPIES_TO_RECHECK = 99
"""With fewer, the joint test could hardly reject, and would blame every flag on the prior."""
_MAX_COPIES_TO_RECHECK = 499
_NOTHING_TESTED = "The fit absorbs every statistic, so nothing was tested."
_FROM_PLAIN_DRAWS = (
    "The rows and sizes come from plain draws at the fit, as the copies kept outliers"
)


def run_check(
    conditioned: Conditioned,
    statistics: Sequence[Statistic] | None,
    options: SamplingOptions,
    seed: int,
    progressbar: bool,
    given: Given = NOTHING_GIVEN,
    predictive: Array | None = None,
    max_memory: float = np.inf,
) -> Report:
    """Draw copies, rank the statistics among them, and return the report. It raises no warnings.

    With no `statistics` it runs the battery. Latent variables get copies of their own if the data's
    copies keep the latent values of the draw. `predictive` holds posterior predictive data sets.
    """
    target = conditioned.target
    if target is None:
        return failed_report(draw_copies(conditioned, options, seed, False), conditioned, given)
    n_copies = options.n_copies
    cores = options.cores or joblib.cpu_count()
    is_battery = statistics is None
    labelled = _labelled(statistics or ())
    functions = {label: chosen for label, chosen in labelled.items() if not chosen.built_in}
    # To an accumulator, None means the whole battery, and an empty dict no statistic.
    built_in = None if is_battery else {k: v for k, v in labelled.items() if v.built_in}
    keeps_copies = 8 * n_copies * conditioned.layout.size <= max_memory

    # A bad statistic fails here, before any sampling.
    with progress("Preparing the statistics", progressbar), single_threaded_blas():
        reference_set = target.reference_set
        context = conditioned.context(given)
        of_data = BatteryAccumulator(reference_set, context, built_in, cores)
        of_latents = of_data
        latent_copies = target.latent_copies(n_copies, seed)
        if latent_copies is not None:
            about_latents = built_in and {
                k: v for k, v in built_in.items() if v.is_about_a_latent(context)
            }
            latent_context = replace(latent_copies.context(), columns=context.columns)
            of_latents = BatteryAccumulator(latent_copies, latent_context, about_latents, cores)
        of_functions = {
            label: FunctionAccumulator(
                function, context.layout, lambda: context, target.observed, reference_set
            )
            for label, function in functions.items()
        }

    def add(x: Array, *starts: Array) -> None:
        of_data.add(x, *starts)
        for accumulator in of_functions.values():
            accumulator.add(x, *starts)

    copies = draw_copies(
        conditioned,
        options,
        seed,
        progressbar,
        instead_of_keeping=None if keeps_copies else add,
        columns=context.columns,
    )
    sample = replace(copies.sample, latent_copies=lambda: latent_copies)
    weights = weights_of(copies.log_weights)
    with progress("Refitting the copies", progressbar, n_copies, "copy") as bar:
        if keeps_copies:
            # Batch 0 is the data. Copies that are not kept have passed through `add` already.
            of_data.add_batches(sample.reference_set.batches[1:], bar.update)
            for accumulator in of_functions.values():
                accumulator.add_made(sample.values, sample.reference_set.batches[1:])
        if latent_copies is not None:
            of_latents.add_batches(latent_copies.batches[1:], bar.update)
    rows = of_data.rows(weights, predictive)
    for label, accumulator in of_functions.items():
        rows.append(accumulator.row(label, weights, sample.reference, predictive))
    latent_rows = of_latents.latent_rows()

    # This choice looks at the data and the copies alike, so it leaves the joint test exact.
    absorbed: list[Row] = []
    if is_battery:
        absorbed += [row for row in rows if _is_absorbed(row)]
        absorbed += [row for row in latent_rows if row.check and row.check.is_empty]
    rows = [row for row in rows if row not in absorbed]
    latent_rows = [row for row in latent_rows if row not in absorbed]
    families = [rows + latent_rows] if latent_copies is None else [rows, latent_rows]
    families = [family for family in families if family]
    pvalue = _pvalue_of(families, has_shares=is_battery)

    conditioned_on = conditioning_of(conditioned.settings)
    # Most copies still hold a value beyond any in fresh draws, so they would hide it in the data.
    if keep_outliers(sample.stats) and target.likelihood and target.likelihood.simulator.exists:
        # The joint p-value stays the chain's, since this choice looks at the data alone.
        of_data = BatteryAccumulator(reference_set, context, built_in, cores)
        _add_plain_draws(of_data, target, n_copies, seed)
        weights = weights_of(np.zeros(n_copies))
        plain = {row.label: row for row in of_data.rows(weights, predictive)}
        rows = [plain.get(row.label, row) for row in rows]
        conditioned_on += f". {_FROM_PLAIN_DRAWS}"
    notes = [*conditioned.details.get("notes", ()), *context.columns.notes]
    if is_battery:
        notes += [*_without_rows(target, of_latents), *context.unseen]
    warnings = copies.warnings or (() if families else (_NOTHING_TESTED,))

    fitted = target.fitted_model
    findings = Findings(
        rows=rows + latent_rows,
        responses=context.responses,
        whole=context.whole,
        kept=of_data.kept,
        latent_residuals=of_latents.latent_residuals,
        weights=weights,
        is_battery=is_battery,
        model=None if fitted is None else ExpandableModel(fitted.hierarchy, context.columns),
    )
    sensitivity = Sensitivity(
        fitted, reference_set.own_fit, target.observed, context, target.prior_losses
    )
    on_demand = OnDemand(
        copies=Copies(sample) if keeps_copies else None,
        residuals_and_fitted=cache(
            partial(residuals_and_fitted, reference_set, context, of_latents.latent_residuals)
        ),
        impact=sensitivity.impact,
        influence=sensitivity.influence,
        priors=sensitivity.priors,
        influential_rows=sensitivity.influential_rows_in_words,
        printed_impact=cache(sensitivity.printed_impact),
        printed_priors=cache(sensitivity.printed_priors),
        findings_in_words=partial(findings.in_words, context.layout.language),
        frame=context.frame,
        expansions=findings.expansions,
    )
    prior_finding = None
    if target.prior_conflicts:
        recheck = cache(partial(_recheck, target, statistics, options, seed, given))
        prior_finding = PriorFinding(tuple(target.prior_conflicts), recheck)
        on_demand = replace(on_demand, expansions=prior_finding.expansions)
    report = Report(
        pvalue=pvalue,
        absorbed=tuple(row.label for row in absorbed if row.check and not row.check.is_silent),
        warnings=warnings + context.columns.warnings,
        findings=findings,
        conditioned_on=conditioned_on,
        assumptions=tuple(notes),
        layout=context.layout,
        on_demand=on_demand,
        least_pvalue=len(families) / (1 + n_copies),
        prior_finding=prior_finding,
    )
    return _without_a_verdict(report) if reasons_for_no_verdict(report.warnings) else report


def _add_plain_draws(
    accumulator: BatteryAccumulator, target: Target, n_draws: int, seed: int
) -> None:
    """Give the accumulator data sets from the fitted model, in place of a chain's copies."""
    for part in batches(n_draws, target.layout.size):
        rng = stream(seed, f"plain {part.start}")
        accumulator.add(target.as_recorded(target.simulate(rng, part.stop - part.start), rng))


def _recheck(
    target: Target,
    statistics: Sequence[Statistic] | None,
    options: SamplingOptions,
    seed: int,
    given: Given,
) -> Recheck | None:
    """Run the same check with the conflicting priors flat. Return None if that cannot be done."""
    n_copies = int(np.clip(options.n_copies, _MIN_COPIES_TO_RECHECK, _MAX_COPIES_TO_RECHECK))
    options = SamplingOptions(n_copies, cores=options.cores)
    try:
        with refitting():
            if (flattened := without_conflicts(target, seed)) is None:
                return None
            conditioned, parameters = flattened
            report = run_check(
                conditioned, statistics, options, seed, progressbar=False, given=given, max_memory=0
            )
    except Unavailable:
        return None
    if np.isnan(report.pvalue) or report.table.empty:
        return None
    flags = report.table.loc[report.table["pvalue"] <= FLAG_LEVEL, WORD_COLUMNS]
    return Recheck(
        tuple(parameters),
        report.pvalue,
        flags,
        tuple(report.printed_findings),
        report.on_demand.expansions,
    )


def _without_a_verdict(report: Report) -> Report:
    """Withhold every number that ranks the data among the copies. The residuals stay."""
    parts = report.on_demand
    on_demand = OnDemand.without_sensitivity(
        "the check gave no verdict", parts.copies, parts.residuals_and_fitted, parts.frame
    )
    findings = replace(report.findings, rows=[])
    return replace(
        report,
        pvalue=np.nan,
        absorbed=(),
        findings=findings,
        on_demand=on_demand,
        prior_finding=None,
    )


def _without_rows(target: Target, accumulator: BatteryAccumulator) -> list[str]:
    """Return a note that names the latent variables that got no statistics; none if all did."""
    names = [
        name for name in target.structure.latent_names if name not in accumulator.latent_residuals
    ]
    note = f"These latent values get no rows, so their own prior was not tested: {listed(names)}."
    return [note] if names else []


def failed_report(copies: Copies, conditioned: Conditioned, given: Given) -> Report:
    """Return the report after a failed fit. It has no rows, and a p-value of 1."""
    context = conditioned.context(given)
    data = copies.sample.reference_set.batches[0]
    findings = Findings(
        rows=[],
        responses=context.responses,
        whole=context.whole,
        kept=data,
        latent_residuals={},
        weights=np.ones(1),
    )
    on_demand = OnDemand.without_sensitivity("the fit failed", copies, lambda: ({}, {}))
    return Report(
        pvalue=1.0,
        absorbed=(),
        warnings=copies.warnings,
        findings=findings,
        conditioned_on="",
        assumptions=(),
        layout=context.layout,
        on_demand=on_demand,
        is_failed=True,
    )


def _pvalue_of(families: list[list[Row]], has_shares: bool) -> float:
    """Return the joint p-value. Each family of rows has its own copies, and so an exact test.

    Two families divide the significance level by their rows' shares (Bonferroni).
    """
    shares = [
        [share_of(row.check) if row.check and has_shares else 1.0 for row in rows]
        for rows in families
    ]
    total = sum(map(sum, shares))
    pvalues = [
        joint_pvalue([row.ranking for row in rows], of_rows) * (total / sum(of_rows))
        for rows, of_rows in zip(families, shares, strict=True)
    ]
    return min([1.0, *pvalues])


def _labelled(statistics: Sequence[Statistic]) -> dict[str, Statistic]:
    """Key statistics by name, adding its number in the list to a name that is taken already."""
    by_label: dict[str, Statistic] = {}
    for number, statistic in enumerate(statistics, start=1):
        is_taken = statistic.name in by_label
        by_label[f"{statistic.name} ({number})" if is_taken else statistic.name] = statistic
    return by_label


def _is_absorbed(row: Row) -> bool:
    """Tell whether the fit fixes a built-in statistic, so that its row could detect nothing."""
    assert row.check is not None
    if row.check.is_absorbed:
        return True
    # A specific statistic names a cause. Its ranking is absorbed if it varies far less among the copies
    # than over plain draws from the fit.
    return is_constant(row.ranking.values) or (row.check.is_specific and row.ranking.is_absorbed)
