"""The schema of what users hold: copies, a report, a mend, and the result of one test.

A document has a `kind`, and a section for each of those that it holds. A mend's has the sections `mend`,
`report` and `copies`; a report's has the last two, and so on. `copies` is None if they were not kept.
`schema.py` says how to add a field.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

from acss_ppl.results.comparison import Comparison, Curve
from acss_ppl.results.copies import Copies
from acss_ppl.results.display import Finding
from acss_ppl.results.files import schema
from acss_ppl.results.files.saving import document_of
from acss_ppl.results.files.values import Document
from acss_ppl.results.mended import Mended
from acss_ppl.results.prior_finding import PriorFinding, Recheck
from acss_ppl.results.report import OnDemand, Report
from acss_ppl.results.result import Result
from acss_ppl.sensitivity.conflict import PriorConflict


@document_of.register(Copies)
def write_copies(copies: Copies | None) -> Document:
    """Return the whole document of a file of copies. A report that kept none passes None."""
    section = None if copies is None else schema.write_copies(copies.sample)
    return {"kind": "copies", "copies": section}


def read_copies(document: Document) -> Copies | None:
    """Rebuild the copies that a whole document holds, or return None if it holds none."""
    section = document["copies"]
    return None if section is None else Copies(sample=schema.read_copies(section))


@document_of.register
def write_report(report: Report) -> Document:
    """Describe a report. This works out every part that otherwise waits until it is asked for."""
    section = {
        "pvalue": report.pvalue,
        "smallest_possible_pvalue": report.least_pvalue,
        "fit_failed": report.is_failed,
        "absorbed": list(report.absorbed),
        "warnings": list(report.warnings),
        "notes": list(report.assumptions),
        "conditioned_on": report.conditioned_on,
        "layout": schema.write_layout(report.layout),
        "findings": schema.write_findings(report.findings),
        "table": report.table,
        "residuals": {} if report.is_failed else report.residuals,
        "fitted": {} if report.is_failed else report.fitted,
        "impact": report.impact,
        "influence": report.influence,
        "priors": report.priors,
        "influential_rows_in_words": report.on_demand.influential_rows(),
        "printed_impact": report.on_demand.printed_impact(),
        "printed_priors": report.on_demand.printed_priors(),
        "findings_in_words": write_findings_in_words(report.on_demand.findings_in_words()),
        "prior_finding": write_prior_finding(report.prior_finding),
    }
    return write_copies(report.copies) | {"kind": "report", "report": section}


def read_report(document: Document) -> Report:
    """Rebuild a report from a whole document. What a live report computes on demand is read as saved."""
    saved = document["report"]
    on_demand = OnDemand(
        copies=read_copies(document),
        residuals_and_fitted=lambda: (saved["residuals"], saved["fitted"]),
        impact=lambda: saved["impact"],
        influence=lambda: saved["influence"],
        priors=lambda: saved["priors"],
        influential_rows=lambda: saved["influential_rows_in_words"],
        printed_impact=lambda: saved["printed_impact"],
        printed_priors=lambda: saved["printed_priors"],
        findings_in_words=lambda: read_findings_in_words(saved["findings_in_words"]),
    )
    report = Report(
        pvalue=saved["pvalue"],
        least_pvalue=saved["smallest_possible_pvalue"],
        is_failed=saved["fit_failed"],
        absorbed=tuple(saved["absorbed"]),
        warnings=tuple(saved["warnings"]),
        assumptions=tuple(saved["notes"]),
        conditioned_on=saved["conditioned_on"],
        layout=schema.read_layout(saved["layout"]),
        findings=schema.read_findings(saved["findings"], sizes=dict(saved["table"]["size"])),
        on_demand=on_demand,
        prior_finding=read_prior_finding(saved["prior_finding"]),
    )
    # This fills the cached property, so that the table keeps the words of the release that made it.
    vars(report)["table"] = saved["table"]
    return report


def write_findings_in_words(findings: Sequence[Finding]) -> list[Document]:
    """Describe printed findings. Only their text is kept, so a saved report has no expansions."""
    return [
        {
            "headline": finding.headline,
            "details": list(finding.details),
            "formula": finding.formula,
            "labels": list(finding.labels),
        }
        for finding in findings
    ]


def read_findings_in_words(saved: Sequence[Document]) -> tuple[Finding, ...]:
    """Undo `write_findings_in_words`."""
    return tuple(
        Finding(
            headline=finding["headline"],
            details=tuple(finding["details"]),
            formula=finding["formula"],
            labels=tuple(finding["labels"]),
        )
        for finding in saved
    )


def write_prior_finding(finding: PriorFinding | None) -> Document | None:
    """Return the saved form of a report's prior conflicts, and of its check with those priors flat.

    That second check is run now, if it has not been yet.
    """
    if finding is None:
        return None
    conflicts = [
        {
            "parameter": conflict.parameter,
            "description": conflict.description,
            "advice": conflict.advice,
            "cost": conflict.cost,
        }
        for conflict in finding.conflicts
    ]
    if (recheck := finding.recheck()) is None:
        return {"conflicts": conflicts, "check_with_flat_priors": None}
    section = {
        "parameters": list(recheck.parameters),
        "pvalue": recheck.pvalue,
        "flags": recheck.flags,
        "findings_in_words": write_findings_in_words(recheck.findings),
    }
    return {"conflicts": conflicts, "check_with_flat_priors": section}


def read_prior_finding(saved: Document | None) -> PriorFinding | None:
    """Rebuild a report's prior conflicts from what `write_prior_finding` saved; None if it had none."""
    if saved is None:
        return None
    conflicts = tuple(
        PriorConflict(
            parameter=conflict["parameter"],
            description=conflict["description"],
            advice=conflict["advice"],
            cost=conflict["cost"],
        )
        for conflict in saved["conflicts"]
    )
    recheck = None
    if (section := saved["check_with_flat_priors"]) is not None:
        recheck = Recheck(
            parameters=tuple(section["parameters"]),
            pvalue=section["pvalue"],
            flags=section["flags"],
            findings=read_findings_in_words(section["findings_in_words"]),
        )
    return PriorFinding(conflicts=conflicts, recheck=lambda: recheck)


@document_of.register
def write_mend(mended: Mended) -> Document:
    """Describe a mend, all but its PyMC model."""
    comparison = mended.comparison
    section = {
        "steps": mended.steps,
        "steps_in_words": list(mended.words),
        "candidates": mended.candidates,
        "code": mended.code,
        "first_pvalue": mended.first_pvalue,
        "why_the_search_stopped": mended.ending,
        "notes": list(mended.notes),
        "estimates": comparison.estimates,
        "effects": comparison.effects,
        "shift_of_last_step": comparison.last_shift,
        "warnings_about_estimates": list(comparison.warnings),
        "equations": list(mended.equations),
        "focus": comparison.focus,
        "sensitivity": comparison.sensitivity,
        "variables_held_fixed": list(comparison.held_fixed),
        "nuisance_parameters": list(comparison.unreported),
        "notes_about_estimates": list(comparison.notes),
        "curves": {name: write_curve(curve) for name, curve in mended.draw_curves().items()},
    }
    return write_report(mended.report) | {"kind": "mend", "mend": section}


def read_mend(document: Document, model: Any = None) -> Mended:
    """Undo `write_mend`. Only a pickle has the `model`."""
    saved = document["mend"]
    comparison = Comparison(
        estimates=saved["estimates"],
        effects=saved["effects"],
        last_shift=saved["shift_of_last_step"],
        warnings=tuple(saved["warnings_about_estimates"]),
        focus=saved["focus"],
        sensitivity=saved["sensitivity"],
        held_fixed=tuple(saved["variables_held_fixed"]),
        unreported=tuple(saved["nuisance_parameters"]),
        notes=tuple(saved["notes_about_estimates"]),
    )
    curves = {name: read_curve(curve) for name, curve in saved["curves"].items()}
    return Mended(
        report=read_report(document),
        steps=saved["steps"],
        words=tuple(saved["steps_in_words"]),
        candidates=saved["candidates"],
        equations=tuple(saved["equations"]),
        write_code=lambda: saved["code"],
        draw_curves=lambda: curves,
        first_pvalue=saved["first_pvalue"],
        ending=saved["why_the_search_stopped"],
        notes=tuple(saved["notes"]),
        compare=lambda: comparison,
        mended_model=model,
    )


def write_curve(curve: Curve) -> Document:
    """Return the saved form of a curve that a mend added: its band on a grid, and the data's points."""
    return {
        "label": curve.label,
        "grid": curve.grid,
        "centre": curve.centre,
        "low": curve.low,
        "high": curve.high,
        "x_of_points": curve.x,
        "points": curve.points,
    }


def read_curve(saved: Document) -> Curve:
    """Rebuild a mend's curve from what `write_curve` saved."""
    return Curve(
        label=saved["label"],
        grid=saved["grid"],
        centre=saved["centre"],
        low=saved["low"],
        high=saved["high"],
        x=saved["x_of_points"],
        points=saved["points"],
    )


def write_result(result: Result) -> Document:
    """Describe a test's result. It is only ever pickled, and pickle itself keeps the two parts left out.

    Those are its `copies` and its `closed_form_null`.
    """
    section = {
        "statistic": result.statistic,
        "statistic_name": result.statistic_name,
        "alternative": result.alternative,
        "pvalue": result.pvalue,
        "monte_carlo_error": result.monte_carlo_error,
        "posterior_predictive_pvalue": result.posterior_predictive_pvalue,
        "null_distribution": result.null_distribution,
        "log_weights": result.log_weights,
        "sampler": result.sampler,
        "conditioned_on": result.conditioned_on,
        "n_missing": result.n_missing,
        "details": result.details,
        "verdict": result.verdict,
        "findings_in_words": write_findings_in_words(result.findings_in_words()),
        "warnings": list(result.warnings),
    }
    return {"kind": "result", "result": section}


def read_result(
    document: Document, copies: Copies | None, closed_form: Any, kind: type[Result] = Result
) -> Result:
    """Undo `write_result`. `closed_form` is the statistic's SciPy distribution, if it has one."""
    saved = document["result"]
    return kind(
        statistic=saved["statistic"],
        statistic_name=saved["statistic_name"],
        alternative=saved["alternative"],
        pvalue=saved["pvalue"],
        monte_carlo_error=saved["monte_carlo_error"],
        posterior_predictive_pvalue=saved["posterior_predictive_pvalue"],
        null_distribution=saved["null_distribution"],
        log_weights=saved["log_weights"],
        sampler=saved["sampler"],
        conditioned_on=saved["conditioned_on"],
        n_missing=saved["n_missing"],
        details=saved["details"],
        verdict=saved["verdict"],
        findings_in_words=partial(tuple, read_findings_in_words(saved["findings_in_words"])),
        warnings=tuple(saved["warnings"]),
        copies=copies,
        closed_form_null=closed_form,
    )


def read_document(document: Document, *pickled_parts: Any) -> Any:
    """Make the object that a document describes. A pickle passes the parts that no document holds."""
    readers: dict[str, Any] = {
        "copies": read_copies,
        "report": read_report,
        "mend": read_mend,
        "result": read_result,
    }
    return readers[document["kind"]](document, *pickled_parts)
