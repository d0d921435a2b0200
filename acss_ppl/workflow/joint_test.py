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
from acss_ppl.results.copies import Copies
from acss_ppl.results.diagnostics import keep_outliers
from acss_ppl.results.findings import FLAG_LEVEL, Findings, Row
from acss_ppl.results.own_fit import residuals_and_fitted
from acss_ppl.results.prior_finding import WORD_COLUMNS, PriorFinding, Recheck
from acss_ppl.results.report import OnDemand, Report
from acss_ppl.results.result import conditioning_of
from acss_ppl.sensitivity.analysis import Sensitivity, refitting
from acss_ppl.sensitivity.estimates import Unavailable
from acss_ppl.workflow.advice import ExpandableModel
from acss_ppl.workflow.pipeline import Conditioned, draw_copies
from acss_ppl.workflow.recheck import without_conflicts

_MIN_COPIES_TO_RECHECK = 99
"""With fewer, the joint test could hardly reject, and would blame every flag on the prior."""
_MAX_COPIES_TO_RECHECK = 499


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
    """By default the battery. Latent levels get copies of their own, if the data's keep the draw's."""
    target, n_copies = conditioned.target, options.n_copies
    if target is None:
        return failed_report(draw_copies(conditioned, options, seed, False), conditioned, given)
    cores, labelled = options.cores or joblib.cpu_count(), _labelled(statistics or ())
    functions = {label: each for label, each in labelled.items() if not each.built_in}
    built_in = None if statistics is None else {k: v for k, v in labelled.items() if v.built_in}
    keeps = 8 * n_copies * conditioned.layout.size <= max_memory

    # A bad statistic fails here, before any sampling.
    with progress("Preparing the statistics", progressbar), single_threaded_blas():
        reference_set, context = target.ensemble, conditioned.context(given)
        of_data = latent = BatteryAccumulator(reference_set, context, built_in, cores)
        if (apart := target.level_copies(n_copies, seed)) is not None:
            of_levels = built_in and {
                k: v for k, v in built_in.items() if v.is_about_a_level(context)
            }
            latent = BatteryAccumulator(
                apart, replace(apart.context(), columns=context.columns), of_levels, cores
            )
        own = {
            label: FunctionAccumulator(
                each, context.layout, lambda: context, target.observed, reference_set
            )
            for label, each in functions.items()
        }

    def add(x: Array, *starts: Array) -> None:
        of_data.add(x, *starts)
        for accumulator in own.values():
            accumulator.add(x, *starts)

    copies = draw_copies(
        conditioned, options, seed, progressbar, None if keeps else add, context.columns
    )
    record, weights = (
        replace(copies.record, level_copies=lambda: apart),
        weights_of(copies.log_weights),
    )
    with progress("Refitting the copies", progressbar, n_copies, "copy") as bar:
        if keeps:
            of_data.add_pieces(record.reference_set.pieces[1:], bar.update)
            for accumulator in own.values():
                accumulator.add_made(record.values, record.reference_set.pieces[1:])
        if apart is not None:
            latent.add_pieces(apart.pieces[1:], bar.update)
    rows = of_data.rows(weights, predictive)
    rows += [
        accumulator.row(label, weights, record.reference, predictive)
        for label, accumulator in own.items()
    ]
    # The choice looks at the data and the copies alike, so it leaves the joint test exact.
    level_rows = latent.level_rows()
    absorbed: list[Row] = []
    if statistics is None:
        absorbed += [row for row in rows if _is_absorbed(row)]
        absorbed += [row for row in level_rows if row.check and row.check.is_empty]
    rows = [row for row in rows if row not in absorbed]
    level_rows = [row for row in level_rows if row not in absorbed]
    families = [rows + level_rows] if apart is None else [rows, level_rows]
    pvalue = _pvalue_of([family for family in families if family], has_shares=statistics is None)
    notes = [*conditioned.details.get("notes", ()), *context.columns.notes]
    if keep_outliers(record.stats) and target.likelihood and target.likelihood.simulator.exists:
        # The joint p-value stays the chain's, since this choice looks at the data.
        of_data, weights = (
            BatteryAccumulator(reference_set, context, built_in, cores),
            weights_of(np.zeros(n_copies)),
        )
        for part in batches(n_copies, target.layout.size):
            rng = stream(seed, f"plain {part.start}")
            of_data.add(target.as_recorded(target.simulate(rng, part.stop - part.start), rng))
        plain = {row.label: row for row in of_data.rows(weights, predictive)}
        rows = [plain.get(row.label, row) for row in rows]
        notes.append(
            "The rows and sizes come from plain draws at the fit, as the copies kept outliers."
        )
    if statistics is None:
        notes += [*_without_rows(target, latent), *context.unseen]
    nothing = (
        () if rows or level_rows else ("The fit absorbs every statistic, so nothing was tested.",)
    )
    sensitivity = Sensitivity(target.fitted_model, reference_set.own_fit, target.observed, context)
    fitted = target.fitted_model
    expandable = None if fitted is None else ExpandableModel(fitted.hierarchy, context.columns)
    findings = Findings(
        rows + level_rows,
        context.responses,
        context.whole,
        of_data.kept,
        latent.levels,
        weights,
        is_battery=statistics is None,
        model=expandable,
    )
    report = Report(
        pvalue,
        tuple(row.label for row in absorbed if row.check and not row.check.is_silent),
        (copies.warnings or nothing) + context.columns.warnings,
        findings,
        conditioning_of(conditioned.settings),
        tuple(notes),
        context.layout,
        OnDemand(
            Copies(record) if keeps else None,
            cache(partial(residuals_and_fitted, reference_set, context, latent.levels)),
            sensitivity.impact,
            sensitivity.influence,
            sensitivity.priors,
            sensitivity.influential_rows_in_words,
            context.frame,
            cache(findings.expansions),
        ),
        sum(map(bool, families)) / (1 + n_copies),
        can_be_mended=target.likelihood is not None
        and any(
            s.family.time_axis is None and s.family.kind not in ("categorical", "multinomial")
            for s in context.responses.values()
        )
        and not target.likelihood.has_own_logp,
    )
    if target.prior_conflicts:
        recheck = cache(partial(_recheck, target, statistics, options, seed, given))
        finding = PriorFinding(tuple(target.prior_conflicts), recheck)
        on_demand = replace(report.on_demand, expansions=finding.expansions)
        report = replace(report, prior_finding=finding, on_demand=on_demand)
    return _without_a_verdict(report) if reasons_for_no_verdict(report.warnings) else report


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
            report = run_check(conditioned, statistics, options, seed, False, given, max_memory=0)
    except Unavailable:
        return None
    if np.isnan(report.pvalue) or report.table.empty:
        return None
    flags = report.table.loc[report.table["pvalue"] <= FLAG_LEVEL, WORD_COLUMNS]
    return Recheck(
        tuple(parameters), report.pvalue, flags, tuple(report.advice()), report.on_demand.expansions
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
    names = [name for name in target.structure.latent_names if name not in accumulator.levels]
    note = f"These latent values get no rows, so their own prior was not tested: {listed(names)}."
    return [note] if names else []


def failed_report(copies: Copies, conditioned: Conditioned, given: Given) -> Report:
    context, data = conditioned.context(given), copies.record.reference_set.pieces[0]
    findings = Findings([], context.responses, context.whole, data, {}, np.ones(1))
    on_demand = OnDemand.without_sensitivity("the fit failed", copies, lambda: ({}, {}))
    return Report(
        1.0, (), copies.warnings, findings, "", (), context.layout, on_demand, is_failed=True
    )


def _pvalue_of(families: list[list[Row]], has_shares: bool) -> float:
    """Each family has its own copies, and so an exact test. Two share the level (Bonferroni)."""
    shares = [
        [share_of(row.check) if row.check and has_shares else 1.0 for row in rows]
        for rows in families
    ]
    total = sum(map(sum, shares))
    each = [
        joint_pvalue([row.ranking for row in rows], own) * (total / sum(own))
        for rows, own in zip(families, shares, strict=True)
    ]
    return min([1.0, *each])


def _labelled(statistics: Sequence[Statistic]) -> dict[str, Statistic]:
    found: dict[str, Statistic] = {}
    for number, statistic in enumerate(statistics, start=1):
        is_taken = statistic.name in found
        found[f"{statistic.name} ({number})" if is_taken else statistic.name] = statistic
    return found


def _is_absorbed(row: Row) -> bool:
    assert row.check is not None
    if row.check.is_absorbed:
        return True
    return is_constant(row.ranking.values) or (row.check.is_specific and row.ranking.is_absorbed)
