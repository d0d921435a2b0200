"""The schema of the parts that copies and reports are made of.

Each part has a `write_` function, which describes it by a document, and a `read_` function, which undoes
that. The quoted keys are the format: they never change within a version, whatever the classes call their
fields. To save a new field, add it to both functions, and give it a value for earlier formats in
`migrations.py`.

An *entry* is one number of the flattened data. Arrays of a fit have one value for each of the n entries,
and residual arrays have shape (data sets, n), with the observed data first.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from acss_ppl.base.arrays import Array
from acss_ppl.base.parallel import single_threaded_blas
from acss_ppl.checks.built_in import BUILT_IN
from acss_ppl.checks.context import Context
from acss_ppl.checks.given import GivenVariables
from acss_ppl.checks.ranks import Ranking
from acss_ppl.checks.reference_set import Batch, ReferenceSet, batches_in, cut
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.response import CheckedResponse
from acss_ppl.model.reading.languages import PYMC
from acss_ppl.model.reading.layout import Block, Layout
from acss_ppl.model.reading.view import DataView, Part
from acss_ppl.model.residuals.arrays import ResidualArrays, joined
from acss_ppl.model.residuals.marginals import Marginals
from acss_ppl.model.structure.kinds import Family
from acss_ppl.model.structure.latent_variables import LatentVariable
from acss_ppl.results.files.design_schema import read_design, write_design
from acss_ppl.results.files.values import Document
from acss_ppl.results.findings import Findings, Row
from acss_ppl.results.sample import CopySample

_Converted = TypeVar("_Converted")


def optional(convert: Callable[[Any], _Converted], value: Any) -> _Converted | None:
    """Write or read a part that may be absent."""
    return None if value is None else convert(value)


# The tested variables


def write_variable(block: Block) -> Document:
    """Return the saved form of one tested variable: its name, shape and position in the flat data."""
    return {
        "name": block.name,
        "shape": list(block.shape),
        "first_entry": block.start,
        "is_discrete": block.is_discrete,
        "entries_per_row": block.row_width,
        "dims": list(block.dims),
        "missing": list(block.missing),
    }


def read_variable(saved: Document) -> Block:
    """Rebuild one tested variable's block of the flat data from what `write_variable` saved."""
    return Block(
        name=saved["name"],
        shape=tuple(saved["shape"]),
        start=saved["first_entry"],
        is_discrete=saved["is_discrete"],
        row_width=saved["entries_per_row"],
        dims=tuple(saved["dims"]),
        missing=tuple(saved["missing"]),
    )


def write_transformation(part: Part) -> Document:
    """Return the saved form of how one tested variable is computed from an array of the user's."""
    return {
        "source": part.variable,
        "positions": part.places,
        "steps": [{"function": name, "operand": operand} for name, operand in part.steps],
    }


def read_transformation(saved: Document) -> Part:
    """Rebuild how a tested variable is computed, from what `write_transformation` saved."""
    return Part(
        variable=saved["source"],
        places=saved["positions"],
        steps=tuple((step["function"], step["operand"]) for step in saved["steps"]),
    )


def write_passed_data(view: DataView) -> Document:
    """Return the saved form of the user's own data, and of how the tested variables come from them."""
    transformations = {name: write_transformation(part) for name, part in view.parts.items()}
    return {"data": dict(view.data), "transformations": transformations}


def read_passed_data(saved: Document) -> DataView:
    """Rebuild the view of the user's own data from what `write_passed_data` saved."""
    parts = {name: read_transformation(part) for name, part in saved["transformations"].items()}
    return DataView(data=saved["data"], parts=parts)


def write_layout(layout: Layout) -> Document:
    """Describe the tested variables, with the labels of those dims that they use."""
    used_dims = {dim for block in layout.blocks for dim in block.dims}
    return {
        "variables": [write_variable(block) for block in layout.blocks],
        "coords": {
            dim: pd.Index(labels, tupleize_cols=False)
            for dim, labels in layout.coords.items()
            if dim in used_dims
        },
        "passed_data": optional(write_passed_data, layout.view),
        "language": layout.language,
    }


def read_layout(saved: Document) -> Layout:
    """Undo `write_layout`."""
    return Layout(
        blocks=tuple(read_variable(variable) for variable in saved["variables"]),
        coords={dim: list(labels) for dim, labels in saved["coords"].items()},
        view=optional(read_passed_data, saved["passed_data"]),
        language=saved.get("language", PYMC),  # Older files give their advice in PyMC.
    )


def write_family(family: Family) -> Document:
    """Return the saved form of what the checks know of a response's fitted distribution."""
    return {
        "kind": family.kind,
        "traits": list(family.traits),
        "time_axis": family.time_axis,
        "is_conditional": family.is_conditional,
        "category_probabilities": family.probabilities,
        "has_fixed_variance": family.has_fixed_variance,
        "has_pit_intervals": family.has_pit_intervals,
        "has_variance": family.has_variance,
        "zero_probabilities": family.zero_chances,
        "covariance": family.covariance,
        "first_category": family.first_category,
        "expected_frequencies": family.expected_frequencies,
    }


def read_family(saved: Document) -> Family:
    """Rebuild what the checks know of a fitted distribution, from what `write_family` saved."""
    return Family(
        kind=saved["kind"],
        traits=tuple(saved["traits"]),
        time_axis=saved["time_axis"],
        is_conditional=saved["is_conditional"],
        probabilities=saved["category_probabilities"],
        has_fixed_variance=saved["has_fixed_variance"],
        has_pit_intervals=saved["has_pit_intervals"],
        has_variance=saved["has_variance"],
        zero_chances=saved["zero_probabilities"],
        covariance=saved["covariance"],
        first_category=saved["first_category"],
        expected_frequencies=saved["expected_frequencies"],
    )


# The columns that the user passed


def write_columns(columns: GivenVariables) -> Document:
    """Return the saved form of the covariates, groups, order and locations that the user passed."""
    return {
        "design": write_design(columns.design),
        "covariates_of_latent_variables": columns.of_latents,
        "row_labels": columns.index,
        "warnings": list(columns.warnings),
        "notes": list(columns.notes),
        "made_from_the_response": list(columns.made_from_the_response),
    }


def read_columns(saved: Document) -> GivenVariables:
    """Rebuild the columns that the user passed from what `write_columns` saved."""
    return GivenVariables(
        design=read_design(saved["design"]),
        of_latents=saved["covariates_of_latent_variables"],
        index=saved["row_labels"],
        warnings=tuple(saved["warnings"]),
        notes=tuple(saved["notes"]),
        made_from_the_response=tuple(saved["made_from_the_response"]),
    )


# The fit, and the residuals of each data set


def write_latent_variable(latent: LatentVariable) -> Document:
    """Return the saved form of a latent variable's labels, covariates and groups, without its values."""
    return {
        "name": latent.name,
        "labels": [str(label) for label in latent.labels],
        "covariates": latent.covariates,
        "group_of_entry": latent.group_of_entry,
        "is_series": latent.is_series,
        "group_name": latent.group_name,
        "covariance": latent.covariance,
        "slope_of": latent.slope_of,
    }


def read_latent_variable(saved: Document) -> LatentVariable:
    """Rebuild a latent variable's description from what `write_latent_variable` saved."""
    return LatentVariable(
        name=saved["name"],
        labels=tuple(saved["labels"]),
        covariates=saved["covariates"],
        group_of_entry=saved["group_of_entry"],
        is_series=saved["is_series"],
        group_name=saved["group_name"],
        slope_of=saved["slope_of"],
        covariance=saved["covariance"],
    )


def write_fit(context: Context) -> Document:
    """Return the saved form of the fit: all that the built-in statistics need in place of the model."""
    marginals = context.marginals
    return {
        "mean": marginals.mean,
        "scale": marginals.scale,
        "uncensored_mean": marginals.uncensored_mean,
        "variance_of_mean": marginals.mean_error,
        "families": [write_family(family) for family in marginals.families()],
        "design": write_design(context.design),
        "counts": context.counts,
        "latent_variables": [write_latent_variable(latent) for latent in context.latent_variables],
        "has_fitted_effects": context.has_fitted_effects,
    }


def read_fit(saved: Document, layout: Layout, observed: Array) -> Context:
    """Rebuild the fit that the statistics use, from what `write_fit` saved.

    Without the model, new data can only be scored as if they were normal about the fit.
    """
    families = tuple(read_family(family) for family in saved["families"])
    latent_variables = tuple(read_latent_variable(latent) for latent in saved["latent_variables"])
    marginals = Marginals(
        mean=saved["mean"],
        scale=saved["scale"],
        scorer=lambda x: (x - saved["mean"]) / saved["scale"],
        families=lambda: families,
        mean_error=saved["variance_of_mean"],
        uncensored_mean=saved["uncensored_mean"],
    )
    return Context(
        layout=layout,
        marginals=marginals,
        design=read_design(saved["design"]),
        counts=saved["counts"],
        latent_sizes=tuple(len(latent.labels) for latent in latent_variables),
        observed=observed,
        latent_variables=latent_variables,
        has_fitted_effects=saved["has_fitted_effects"],
    )


def write_residuals(arrays: ResidualArrays) -> Document:
    """Return the saved form of many data sets' residuals and refits, with a data set in each row."""
    return {
        "data_sets": arrays.x,
        "lower_scores": arrays.low,
        "upper_scores": arrays.high,
        "fitted_means": arrays.location,
        "fitted_scales": arrays.scale,
        "parameter_summaries": arrays.summary,
        "expected_zeros": arrays.zeros,
        "category_probabilities": arrays.probabilities,
        "latent_residuals": arrays.latent_residuals,
    }


def read_residuals(saved: Document) -> ResidualArrays:
    """Rebuild many data sets' residuals from what `write_residuals` saved."""
    return ResidualArrays(
        x=saved["data_sets"],
        low=saved["lower_scores"],
        high=saved["upper_scores"],
        location=saved["fitted_means"],
        scale=saved["fitted_scales"],
        summary=saved["parameter_summaries"],
        zeros=saved["expected_zeros"],
        probabilities=saved["category_probabilities"],
        latent_residuals=saved["latent_residuals"],
    )


def _write_all_residuals(batches: Sequence[Batch]) -> Document:
    with single_threaded_blas():
        return write_residuals(joined([batch() for batch in batches]))


def write_reference_set(reference_set: ReferenceSet, data_sets: Array) -> Document:
    """Describe the fit and the residuals. If they are of `data_sets`, those are not saved twice."""
    residuals = plain_residuals = None
    if reference_set.batches:
        residuals = _write_all_residuals(reference_set.batches)
        if np.array_equal(residuals["data_sets"], data_sets):
            residuals["data_sets"] = None
        if reference_set.plain is not None:
            plain_residuals = _write_all_residuals(reference_set.plain())
    return {
        "fit": write_fit(reference_set.context()),
        "residuals": residuals,
        "residuals_of_plain_draws": plain_residuals,
        "has_data": reference_set.has_data,
        "is_simulated": reference_set.is_plain,
    }


def read_reference_set(saved: Document, layout: Layout, data_sets: Array) -> ReferenceSet:
    """Rebuild the fit and the residuals among which statistics are ranked.

    `data_sets` holds the data and then the copies, a row each. It serves where the residuals were saved
    without their data sets.
    """
    context = read_fit(saved["fit"], layout, observed=data_sets[0])
    residuals = saved["residuals"]
    if residuals is not None and residuals["data_sets"] is None:
        residuals = residuals | {"data_sets": data_sets}
    plain = optional(read_residuals, saved["residuals_of_plain_draws"])
    return ReferenceSet(
        context=lambda: context,
        batches=[] if residuals is None else batches_in(read_residuals(residuals)),
        plain=None if plain is None else cache(lambda: cut(plain)),
        has_data=saved["has_data"],
        is_plain=saved["is_simulated"],
    )


# A set of copies


def _without_residuals(sample: CopySample) -> CopySample:
    return replace(
        sample, reference_set=replace(sample.reference_set, batches=[]), latent_copies=lambda: None
    )


def write_copies(sample: CopySample) -> Document:
    """Describe a set of copies. This refits any copy whose residuals were not yet worked out."""
    if sample.sampler == "none":  # The fit failed, and no statistic reads residuals.
        sample = _without_residuals(sample)
    data_sets = np.vstack([sample.observed, sample.values])
    latent = sample.latent_copies()
    # Only the user's own functions read these copies, so they need no residuals.
    for_functions = optional(_without_residuals, sample.for_functions())
    return {
        "layout": write_layout(sample.layout),
        "observed": sample.observed,
        "values": sample.values,
        "sampler": sample.sampler,
        "sample_stats": sample.stats,
        "plain_draws": sample.reference,
        "share_of_variance_left": sample.share_of_variance_left,
        "n_moving_entries": sample.n_moving,
        "settings": sample.settings,
        "details": sample.details,
        "warnings": list(sample.warnings),
        "diagnostic_chains": sample.chains(),
        "columns": write_columns(sample.columns),
        "reference_set": write_reference_set(sample.reference_set, data_sets),
        "latent_reference_set": None if latent is None else write_reference_set(latent, data_sets),
        "copies_for_functions": optional(write_copies, for_functions),
    }


def read_copies(saved: Document) -> CopySample:
    """Undo `write_copies`."""
    layout = read_layout(saved["layout"])
    data_sets = np.vstack([saved["observed"], saved["values"]])
    latent = saved["latent_reference_set"]
    if latent is not None:
        latent = read_reference_set(latent, layout, data_sets)
    for_functions = optional(read_copies, saved["copies_for_functions"])
    return CopySample(
        layout=layout,
        observed=saved["observed"],
        values=data_sets[1:],
        sampler=saved["sampler"],
        stats=saved["sample_stats"],
        reference=saved["plain_draws"],
        share_of_variance_left=saved["share_of_variance_left"],
        n_moving=saved["n_moving_entries"],
        settings=saved["settings"],
        details=saved["details"],
        warnings=tuple(saved["warnings"]),
        reference_set=read_reference_set(saved["reference_set"], layout, data_sets),
        chains=lambda: saved["diagnostic_chains"],
        columns=read_columns(saved["columns"]),
        latent_copies=lambda: latent,
        for_functions=lambda: for_functions,
    )


# What a report found


def write_response(response: CheckedResponse) -> Document:
    """Return the saved form of a response as the checks see it. Labels that only count are left out."""
    labels = [response.label_of(entry) for entry in range(response.size)]
    are_positions = all(label == str(entry) for entry, label in enumerate(labels))
    return {
        "name": response.name,
        "family": write_family(response.family),
        "entries": [response.span.start, response.span.stop],
        "fitted": response.fitted,
        "scale": response.scale,
        "fit_varies": response.fit_varies,
        "design": write_design(response.design),
        "labels": None if are_positions else labels,
        "unit": response.unit,
        "series_of_entry": response.series,
        "entries_of_columns": response.columns,
        "is_multivariate": response.is_multivariate,
        "has_fitted_effects": response.has_fitted_effects,
    }


def read_response(saved: Document) -> CheckedResponse:
    """Rebuild a response as the checks see it, from what `write_response` saved."""
    labels = saved["labels"]
    return CheckedResponse(
        name=saved["name"],
        family=read_family(saved["family"]),
        span=slice(*saved["entries"]),
        fitted=saved["fitted"],
        scale=saved["scale"],
        fit_varies=saved["fit_varies"],
        design=read_design(saved["design"]),
        label_of=str if labels is None else labels.__getitem__,
        unit=saved["unit"],
        series=saved["series_of_entry"],
        columns=saved["entries_of_columns"],
        is_multivariate=saved["is_multivariate"],
        has_fitted_effects=saved["has_fitted_effects"],
    )


def write_ranking(ranking: Ranking) -> Document:
    """Return the saved form of one statistic's values on the data and the copies, with their weights."""
    return {
        "values": ranking.values,
        "weights": ranking.weights,
        "alternative": ranking.alternative,
        "values_of_plain_draws": ranking.plain,
        "absorbed_below": ranking.absorbed_below,
    }


def read_ranking(saved: Document) -> Ranking:
    """Rebuild one statistic's ranking among the copies from what `write_ranking` saved."""
    return Ranking(
        values=saved["values"],
        weights=saved["weights"],
        alternative=saved["alternative"],
        plain=saved["values_of_plain_draws"],
        absorbed_below=saved["absorbed_below"],
    )


def write_row(row: Row, responses: list[CheckedResponse]) -> Document:
    """Return the saved form of one row of a report.

    A built-in statistic is known by its public name, and its response by its position in `responses`.
    """
    return {
        "label": row.label,
        "observed": row.observed,
        "ranking": write_ranking(row.ranking),
        "statistic": None if row.check is None else row.check.name,
        "response": None if row.check is None else responses.index(row.check.response),
        "posterior_predictive_pvalue": row.predictive_pvalue,
    }


def read_row(saved: Document, responses: list[CheckedResponse]) -> Row:
    """Rebuild one row of a report. A built-in statistic is set up again on its one of `responses`."""
    name = saved["statistic"]
    return Row(
        label=saved["label"],
        observed=saved["observed"],
        ranking=read_ranking(saved["ranking"]),
        check=None if name is None else BUILT_IN[name](responses[saved["response"]]),
        predictive_pvalue=saved["posterior_predictive_pvalue"],
    )


def write_findings(findings: Findings) -> Document:
    """Describe all that a report's words and plots are made from.

    One list holds every response: the tested variables, all of them together if there are several, and
    the latent variables. The other entries refer to places in that list.
    """
    tested = list(findings.latent_residuals.values())
    variables = list(findings.responses.values())
    responses = list(dict.fromkeys([*variables, findings.whole, *(e.response for e in tested)]))
    return {
        "responses": [write_response(response) for response in responses],
        "variables": [responses.index(response) for response in variables],
        "all_variables": responses.index(findings.whole),
        "latent_variables": [
            {
                "response": responses.index(latent.response),
                "residuals": write_residuals(latent.arrays),
            }
            for latent in tested
        ],
        "rows": [write_row(row, responses) for row in findings.rows],
        "residuals": write_residuals(findings.kept()),
        "weights": findings.weights,
        "is_battery": findings.is_battery,
    }


def read_findings(saved: Document, sizes: dict[str, str]) -> Findings:
    """Undo `write_findings`. `sizes` is the column `size` of the saved table, by row label."""
    responses = [read_response(response) for response in saved["responses"]]
    variables = [responses[position] for position in saved["variables"]]
    tested = [
        ResponseResiduals(responses[variable["response"]], read_residuals(variable["residuals"]))
        for variable in saved["latent_variables"]
    ]
    residuals = read_residuals(saved["residuals"])
    return Findings(
        rows=[read_row(row, responses) for row in saved["rows"]],
        responses={response.name: response for response in variables},
        whole=responses[saved["all_variables"]],
        kept=lambda n_sets=None: residuals[:n_sets],
        latent_residuals={latent.response.name: latent for latent in tested},
        weights=saved["weights"],
        is_battery=saved["is_battery"],
        saved_sizes=sizes,
    )
