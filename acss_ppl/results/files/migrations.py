"""Turns what earlier releases wrote into documents of the present format.

This module alone knows the earlier formats. It handles plain data and names none of our classes: every
quoted key and default below is a fact about a released format, and never changes. `tests/data` holds
samples of each format.

Formats 1 to 4 are a JSON header and NetCDF groups, and each adds to the one before:

1. Copies, with randomised residuals at the fit.
2. Families, the names of covariates, and latent variables with their residuals.
3. Residuals at each data set's own refit, in place of the randomised ones. Reports.
4. The user's columns, a Stan program's data as passed, a chain's copies beside simulated ones, and a
   report's influence and priors. Mends.

Pickles of formats 3 and 4 hold the same header and groups but no version number, so the functions here go
by the keys that are present. The checkpoints of `calibrate` have formats of their own, at the end.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import pandas as pd

from acss_ppl.base.arrays import Array
from acss_ppl.model.residuals.scores import scores_among
from acss_ppl.results.datasets import escaped_for_netcdf, flattened
from acss_ppl.results.files.netcdf import Groups
from acss_ppl.results.files.values import Document

Header = dict[str, Any]

PICKLED_FUNCTIONS = (
    "acss_ppl.results.copies._copies_in",
    "acss_ppl.results.report._report_in",
    "acss_ppl.results.report.report_in",
    "acss_ppl.results.mended.mended_in",
)
"""Pickles of formats 3 and 4 call one of these with a header and groups, and a mend's with its model."""
PICKLED_RESULT_CLASS = "acss_ppl.results.result.Result"
"""Their results name this class, and hold a dict of its fields."""


def document_from_formats_1_to_4(header: Header, groups: Groups) -> Document:
    """Return the document of the copies, the report or the mend in a file or a pickle."""
    document: Document = {"kind": "copies", "copies": None}
    columns = _NO_COLUMNS
    if "report" in header:
        report = _report(_nested(header, groups, "report"))
        document |= {"kind": "report", "report": report}
        columns = _columns_within(report["findings"])
    if "variables" in header:
        document["copies"] = _copies(header, groups, default_columns=columns)
    if "mended" in header:
        document |= {"kind": "mend", "mend": _mend(_nested(header, groups, "mended"))}
    return document


def result_from_formats_3_and_4(state: dict[str, Any]) -> tuple[Document, Any, Any]:
    """Return a pickled result's document, its copies, and its null distribution in closed form."""
    section: Document = {"verdict": ""} | state | {"findings_in_words": []}
    copies = section.pop("copies")
    closed_form = section.pop("null_law")
    return {"kind": "result", "result": section}, copies, closed_form


# Nested values, as formats 3 and 4 encoded them


def _arrays(groups: Groups, name: str) -> dict[str, Array]:
    """Return a group's arrays by name. A group that would be empty was not written."""
    return {str(key): variable.values for key, variable in groups.get(name, {}).items()}


def _nested(header: Header, groups: Groups, name: str) -> Any:
    """Decode the header's entry `name`, whose arrays are in the group of the same name."""
    return _decode(header[name], _arrays(groups, name))


def _decode(value: Any, arrays: dict[str, Array]) -> Any:
    """Every JSON object has one key, its type. A record, such as "family", decodes to a dict."""
    if isinstance(value, list):
        return tuple(_decode(item, arrays) for item in value)
    if not isinstance(value, dict):
        return value
    ((type_name, content),) = value.items()
    if type_name == "array":
        return arrays[f"array_{content}"]
    if type_name == "dict":
        return {name: _decode(item, arrays) for name, item in content}
    content = _decode(content, arrays)
    if type_name == "frame":
        return _frame(*content)
    if type_name == "series":
        values, index, name = content
        return pd.Series(values, index, name=name)
    if type_name == "index":
        levels = [_index(*level) for level in content]
        return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    return content


def _frame(columns: dict[str, Any], index: pd.Index, attrs: Header | None = None) -> pd.DataFrame:
    frame = pd.DataFrame({name: _listed(values) for name, values in columns.items()}, index)
    frame.attrs = attrs or {}
    return frame


def _index(labels: Any, name: str | None, dtype_of_dates: str) -> pd.Index:
    if dtype_of_dates:
        return pd.DatetimeIndex(labels, dtype=dtype_of_dates, name=name)
    return pd.Index(_listed(labels), name=name)


def _listed(values: Any) -> Any:
    return list(values) if isinstance(values, tuple) else values


# Parts that copies and reports share


def _variable(old: Header) -> Document:
    """Convert an old file's entry for one tested variable to the present keys."""
    return {
        "name": old["name"],
        "shape": old["shape"],
        "first_entry": old["start"],
        "is_discrete": old["is_discrete"],
        "entries_per_row": old["row_width"],
        "dims": old["dims"],
        "missing": old["missing"],
    }


def _family(old: Header) -> Document:
    """Convert an old file's description of a family, with defaults for the fields that it lacks."""
    return {
        "kind": old["kind"],
        "traits": old["traits"],
        "time_axis": old.get("time_axis"),
        "is_conditional": old.get("is_conditional", False),
        "category_probabilities": old.get("probabilities"),
        "has_fixed_variance": old.get("has_fixed_variance", False),
        "has_pit_intervals": old.get("has_jumps", True),
        "has_variance": old.get("has_variance", True),
        "zero_probabilities": old.get("zero_chances"),
        "covariance": old.get("covariance"),
        "first_category": old.get("first_category", 0),
        "expected_frequencies": None,
    }


def _grouping(old: Header) -> Document:
    """Convert an old file's grouping of the rows, with defaults for the fields that it lacks."""
    return {
        "name": old["name"],
        "codes": old["codes"],
        "labels": old["labels"],
        "is_modelled": old.get("is_modelled", False),
        "is_an_axis": old.get("is_an_axis", False),
    }


def _residuals(old: Header) -> Document:
    """Convert an old file's residual arrays to the present keys. Only the lower scores must be there."""
    return {
        "data_sets": old.get("x"),
        "lower_scores": old["low"],
        "upper_scores": old.get("high"),
        "fitted_means": old.get("location"),
        "fitted_scales": old.get("scale"),
        "parameter_summaries": old.get("summary"),
        "expected_zeros": old.get("zeros", {}),
        "category_probabilities": old.get("probabilities", {}),
        "latent_residuals": old.get("levels", {}),
    }


# Copies


def _design(old: Header, size: int, source: str, matrix: Array | None = None) -> Document:
    """Earlier formats hold columns by name, the ranks of times, and one matrix for all the terms."""
    covariates = [
        {"name": name, "values": values, "labels": (), "source": source, "indicator_names": ()}
        for name, values in (old.get("covariates") or {}).items()
    ]
    term = {
        "components": (),
        "parameter": "mean",
        "group": "",
        "columns": matrix,
        "coefficients": (),
    }
    time = None
    if old.get("times") is not None:
        time = {"name": old.get("time_name", "time"), "values": 1.0 * old["times"], "unit": ""}
    return {
        "size": size,
        "covariates": covariates,
        "terms": [] if matrix is None else [term],
        "groupings": [_grouping(grouping) for grouping in old.get("groupings", ())],
        "time": time,
        "locations": old.get("locations"),
        "group_means": (),
    }


def _columns(old: Header) -> Document:
    """Convert an old file's covariates, groups, times and locations, as the user passed them, to a design."""
    arrays = [*(old.get("covariates") or {}).values(), old.get("times"), old.get("locations")]
    arrays += [grouping["codes"] for grouping in old.get("groupings", ())]
    size = next((len(array) for array in arrays if array is not None), 0)
    return {
        "design": _design(old, size, "argument"),
        "covariates_of_latent_variables": old.get("of_levels", {}),
        "row_labels": old.get("index"),
        "warnings": old.get("warnings", ()),
        "notes": old.get("notes", ()),
        "made_from_the_response": (),
    }


_NO_COLUMNS = _columns({})


def _columns_within(findings: Document) -> Document:
    """Format 3 keeps the user's columns only as a part of a report's responses."""
    response = findings["responses"][findings["all_variables"]]
    has_own_order = response["family"]["time_axis"] is not None
    design = response["design"]
    given = {
        "covariates": [c for c in design["covariates"] if c["source"] == "argument"],
        "terms": [],
        "groupings": [grouping for grouping in design["groupings"] if not grouping["is_modelled"]],
        "time": None if has_own_order else design["time"],
    }
    return _NO_COLUMNS | {"design": design | given}


def _names_in_file(header: Header) -> Header:
    """Return what each variable and its dims are called in ArviZ's groups."""
    if "names" in header:
        return header["names"]
    variables = header["variables"]
    return {
        "variables": {old["name"]: escaped_for_netcdf(old["name"]) for old in variables},
        "dims": {
            old["name"]: [escaped_for_netcdf(dim or "") for dim in old["dims"]] for old in variables
        },
    }


def _passed_data(view: Header) -> Document:
    """Convert an old file's map from the user's own data to the model's tested variables."""
    transformations = {
        name: {
            "source": part["variable"],
            "positions": part["places"],
            "steps": [{"function": step[0], "operand": step[1]} for step in part["steps"]],
        }
        for name, part in view["parts"].items()
    }
    return {"data": view["data"], "transformations": transformations}


def _layout(header: Header, groups: Groups) -> Document:
    """Convert an old file's tested variables, taking their coordinates from its group `observed_data`."""
    observed = groups["observed_data"]
    dims_in_file = _names_in_file(header)["dims"]
    coords = {
        dim: observed[name].values
        for variable in header["variables"]
        for dim, name in zip(variable["dims"], dims_in_file[variable["name"]], strict=False)
        if dim and name in observed.coords
    }
    return {
        "variables": [_variable(variable) for variable in header["variables"]],
        "coords": coords,
        "passed_data": _passed_data(_nested(header, groups, "view")) if "view" in header else None,
    }


def _latent_variable(old: Header, arrays: dict[str, Array]) -> Document:
    """Convert an old file's latent variable, from its entry in the header and its group's `arrays`."""
    return {
        "name": old["name"],
        "labels": old["labels"],
        "covariates": dict(zip(old["covariates"], arrays["covariates"], strict=True)),
        "group_of_entry": arrays.get("group_of_entry"),
        "is_series": old["is_series"],
        "group_name": old.get("group_name", ""),
        "covariance": arrays.get("covariance"),
        "slope_of": "",
    }


def _fit(header: Header, groups: Groups, prefix: str) -> Document:
    """Convert an old file's fitted means, families, design and latent variables, from group `{prefix}fit`."""
    arrays = _arrays(groups, f"{prefix}fit")
    families = []
    for k, family in enumerate(header.get("families", ())):
        names = ("probabilities", "zero_chances", "covariance")
        families.append(_family(family | {name: arrays.get(f"{name}_{k}") for name in names}))
    matrix = arrays["covariates"]
    covariates = {f"covariate {k}": column for k, column in enumerate(matrix.T, 1)}
    if "named" in arrays:
        covariates = dict(zip(header["covariates"], arrays["named"], strict=True))
    latent_variables = [
        _latent_variable(latent, _arrays(groups, f"level_{k}"))
        for k, latent in enumerate(header.get("levels", ()))
    ]
    # The indicators of groups that have effects were listed too, though no statistic looked along them.
    for codes in (latent["group_of_entry"] for latent in latent_variables):
        covariates = {
            name: values
            for name, values in covariates.items()
            if codes is None or not np.array_equal(values, codes == codes[values.argmax()])
        }
    return {
        "mean": arrays["mean"],
        "scale": arrays["scale"],
        "uncensored_mean": arrays.get("location"),
        "variance_of_mean": arrays.get("mean_error", 0.0),
        "families": families,
        "design": _design({"covariates": covariates}, len(matrix), "model", matrix),
        "counts": None,
        "latent_variables": latent_variables,
        "has_fitted_effects": header.get("has_fitted_effects", False),
    }


def _residuals_in_group(header: Header, groups: Groups, prefix: str, name: str) -> Document | None:
    """Convert the residuals in an old file's group `{prefix}{name}`; None if it has no such group.

    The header gives each array's field, and for a field that is a dict also its key.
    """
    if name not in header:
        return None
    arrays = _arrays(groups, prefix + name)
    fields: Header = {}
    for array_name, (field, *key) in header[name].items():
        if key:
            fields.setdefault(field, {})[key[0]] = arrays[array_name]
        else:
            fields[field] = arrays[array_name]
    return _residuals(fields)


def _reference_set(header: Header, groups: Groups, prefix: str = "") -> Document:
    """Convert an old file's fit and residuals, from the groups whose names start with `prefix`."""
    # In format 3, the copies with new latent values name no sampler, and are always simulated.
    is_simulated = header.get("sampler", "simulated") == "simulated"
    return {
        "fit": _fit(header, groups, prefix),
        "residuals": _residuals_in_group(header, groups, prefix, "residuals"),
        "residuals_of_plain_draws": _residuals_in_group(header, groups, prefix, "plain"),
        "has_data": header["has_data"],
        "is_simulated": header.get("is_plain", is_simulated),
    }


def _reference_sets_of_formats_1_and_2(
    header: Header, groups: Groups
) -> tuple[Document, Document | None]:
    """Return that of the data, and that of the latent variables if there are any."""
    arrays = _arrays(groups, "fit")
    draws = arrays["reference"]
    if "reference_scores" in arrays:
        scores_of_draws = arrays["reference_scores"]
    else:
        scores_of_draws = scores_among(draws)(draws).mean(axis=0)
    of_data = {
        "fit": _fit(header, groups, ""),
        "residuals": _residuals({"low": arrays["normal_scores"]}),
        "residuals_of_plain_draws": _residuals({"x": draws, "low": scores_of_draws}),
        "has_data": True,
        "is_simulated": False,
    }
    latent = {
        level["name"]: groups[f"level_{k}"]["residuals"].values
        for k, level in enumerate(header.get("levels", ()))
        if "residuals" in groups[f"level_{k}"]
    }
    if not latent:
        return of_data, None
    no_entries = arrays["normal_scores"][:, :0]
    return of_data, of_data | {
        "residuals": _residuals({"x": no_entries, "low": no_entries, "levels": latent}),
        "residuals_of_plain_draws": None,
        "has_data": False,
    }


def _reference_sets(header: Header, groups: Groups) -> tuple[Document, Document | None]:
    """Convert an old file's reference sets: that of the data, and that of latent variables or None."""
    if "normal_scores" in groups["fit"]:
        return _reference_sets_of_formats_1_and_2(header, groups)
    if "simulated" not in header:
        return _reference_set(header, groups), None
    return _reference_set(header, groups), _reference_set(header["simulated"], groups, "simulated_")


def _copies_for_functions(header: Header, groups: Groups) -> Document | None:
    """Convert the second set of copies, a chain's, that an old file may hold for users' functions."""
    if "for_functions" not in header:
        return None
    groups_of_chain = {
        name.removeprefix("chain_"): group
        for name, group in groups.items()
        if name.startswith("chain_")
    }
    return _copies(header["for_functions"], groups_of_chain, _NO_COLUMNS)


def _copies(header: Header, groups: Groups, default_columns: Document) -> Document:
    """Convert an old file's copies to the present section. `default_columns` serves if it saved none."""
    names = [_names_in_file(header)["variables"][old["name"]] for old in header["variables"]]
    n_entries = sum(math.prod(old["shape"]) for old in header["variables"])
    sample_stats = _arrays(groups, "sample_stats")
    sample_stats.pop("diverging", None)  # It only repeats `divergences`, for ArviZ.
    of_data, of_latent_variables = _reference_sets(header, groups)
    has_columns = "columns" in header
    copies = {
        "layout": _layout(header, groups),
        "observed": flattened(groups["observed_data"], names).reshape(n_entries),
        "values": flattened(groups["posterior_predictive"], names),
        "sampler": header["sampler"],
        "sample_stats": {name: by_chain[0] for name, by_chain in sample_stats.items()},
        "plain_draws": groups["fit"]["reference"].values,
        "share_of_variance_left": header["freedom"],
        "n_moving_entries": header["n_moving"],
        "settings": header["settings"],
        "details": header["details"],
        "warnings": header["warnings"],
        "diagnostic_chains": _arrays(groups, "posterior"),
        "columns": _columns(_nested(header, groups, "columns")) if has_columns else default_columns,
        "reference_set": of_data,
        "latent_reference_set": of_latent_variables,
        "copies_for_functions": _copies_for_functions(header, groups),
    }
    if of_latent_variables is not None and header.get("prefers_simulated"):
        # Format 3 holds a chain's copies, but ranked built-in statistics among the simulated ones.
        copies["latent_reference_set"] = None
        return copies | {"reference_set": of_latent_variables, "copies_for_functions": copies}
    return copies


# Reports and mends


def _response(old: Header) -> Document:
    """Convert an old report's description of one checked response to the present keys."""
    source = "argument" if old["has_given_covariates"] else "model"
    return {
        "name": old["name"],
        "family": _family(old["family"]),
        "entries": old["span"],
        "fitted": old["fitted"],
        "scale": old["scale"],
        "fit_varies": old["fit_varies"],
        "design": _design(old, len(old["fitted"]), source, old["known"]),
        "labels": old["label_of"],
        "unit": old["unit"],
        "series_of_entry": old["series"],
        "entries_of_columns": old["columns"],
        "is_multivariate": old["is_multivariate"],
        "has_fitted_effects": old["has_fitted_effects"],
    }


def _row(old: Header) -> Document:
    """Convert one statistic of an old report, with its values on the copies, to the present keys."""
    statistic, response = old["check"] or (None, None)
    ranking = old["ranking"]
    return {
        "label": old["label"],
        "observed": old["observed"],
        "ranking": {
            "values": ranking["values"],
            "weights": ranking["weights"],
            "alternative": ranking["alternative"],
            "values_of_plain_draws": ranking["plain"],
            "absorbed_below": ranking["absorbed_below"],
        },
        "statistic": statistic,
        "response": response,
        "posterior_predictive_pvalue": old["predictive_pvalue"],
    }


def _findings(old: Header) -> Document:
    """Convert an old report's responses, rows and residuals to the present section.

    Its list of responses has the variables, then all of them together, then the latent variables.
    """
    n_variables = len(old["subjects"]) - 1 - len(old["levels"])
    return {
        "responses": [_response(response) for response in old["subjects"]],
        "variables": list(range(n_variables)),
        "all_variables": 0 if n_variables == 1 else n_variables,
        "latent_variables": [
            {"response": position, "residuals": _residuals(residuals)}
            for position, residuals in enumerate(old["levels"], start=n_variables + 1)
        ],
        "rows": [_row(row) for row in old["rows"]],
        "residuals": _residuals(old["kept"]),
        "weights": old["weights"],
        "is_battery": old["is_battery"],
    }


def _table_not_in_format_3(columns: list[str], index_name: str | None) -> pd.DataFrame:
    table = pd.DataFrame(np.empty((0, len(columns))), pd.Index([], name=index_name), columns)
    table.attrs["reason"] = "the release that saved this report did not work it out"
    return table


def _findings_in_words(table: pd.DataFrame) -> list[Document]:
    """Return a table's first three causes, in its own words. Each cause came just before what follows."""
    if table.empty:
        return []
    flags = table[table["reading"] != ""]
    causes = flags[~flags["reading"].str.startswith(("Follows from", "Among so many"))]
    findings = []
    for label, row in causes.iloc[:3].iterrows():
        followers = list(flags.index[flags["reading"] == f"Follows from {label}."])
        where = f", at {row['where']}" if row["where"] else ""
        details = [row["reading"], row["size"] and f"Its size: {row['size']}."]
        details += [f"This also explains: {', '.join(followers)}."] if followers else []
        findings.append(
            {
                "headline": f"The statistic {label!r} is flagged{where} (p = {row['pvalue']:.2g}).",
                "details": [line for line in details if line],
                "formula": "",
                "labels": [label, *followers],
            }
        )
    return findings


def _report(old: Header) -> Document:
    """Convert an old report to the present section. Tables that format 3 lacks are left empty."""
    parts = old["others"]
    if "foundations" in parts:
        influence, priors, influential_rows = parts["foundations"]
    else:
        influence = _table_not_in_format_3(["shift", "parameter", "pvalue", "kind"], None)
        priors = _table_not_in_format_3(["pull", "pvalue"], "parameter")
        influential_rows = ""
    residuals, fitted = parts["fit"]
    variables = [_variable(variable) for variable in parts["blocks"]]
    return {
        "pvalue": parts["pvalue"],
        "smallest_possible_pvalue": parts["least_pvalue"],
        "fit_failed": parts["is_failed"],
        "absorbed": parts["absorbed"],
        "warnings": parts["warnings"],
        "notes": parts["assumptions"],
        "conditioned_on": parts["conditioned_on"],
        "layout": {"variables": variables, "coords": {}, "passed_data": None},
        "findings": _findings(old),
        "table": parts["table"],
        "residuals": residuals,
        "fitted": fitted,
        "impact": parts["impact"],
        "influence": influence,
        "priors": priors,
        "influential_rows_in_words": influential_rows,
        "printed_impact": parts["impact"],
        "printed_priors": priors,
        "findings_in_words": _findings_in_words(parts["table"]),
        "prior_finding": None,  # A conflict was one of the warnings.
    }


def _mend(old: Header) -> Document:
    """Convert a mend of format 4 to the present section. What it did not save is NaN or empty."""
    comparison = old["comparison"]
    # Format 4 has no robust intervals, and does not say which effects were adjusted for a new variable.
    unknown = dict.fromkeys(["robust low", "robust high", "unadjusted"], np.nan)
    no_models = pd.DataFrame({"formula": [], "gain": [], "estimate": [], "low": [], "high": []})
    return {
        "steps": old["steps"],
        "steps_in_words": old["words"],
        "candidates": old["candidates"],
        "code": old["code"],
        "first_pvalue": old["first_pvalue"],
        "why_the_search_stopped": old["ending"],
        "notes": old["notes"],
        "estimates": comparison["estimates"].assign(**unknown),
        "effects": comparison["effects"].assign(**unknown),
        "shift_of_last_step": comparison["last_shift"],
        "warnings_about_estimates": comparison["warnings"],
        "equations": (),
        "focus": "",
        "sensitivity": no_models,
        "variables_held_fixed": (),
        "nuisance_parameters": (),
        "notes_about_estimates": (),
        "curves": {},
    }


# Checkpoints

_DIGEST_OF_NONE = "a92e3928afea4947"
"""The digest that format 2 holds where no simulator was given."""


def checkpoint_from_formats_1_and_2(old: Header) -> Document:
    """Return a checkpoint of format 3. A setting or a digest that the old one lacks is left out.

    Both formats hold one probe of five data sets together, as text with five digits. Format 1 adds a probe
    of the given columns. Format 2 has digests instead, of which those of functions are no longer taken.
    """
    study = old["study"]
    n_copies, sampler, scheme, n_rounds, proposal = study["sampling"]
    settings = {
        "random_seed": study["random_seed"],
        "noise": study["noise"],
        "n_copies": n_copies,
        "sampler": sampler,
        "scheme": scheme,
        "n_rounds": n_rounds,
        "proposal": proposal,
        "statistic": [[name, alternative] for name, alternative, _ in study["statistic"]],
    }
    probe = {"simulated data": study["simulated data"]}
    for number, (_, _, values) in enumerate(study["statistic"], start=1):
        if values:
            probe[f"the values of statistic {number}"] = values
    if old["acss_checkpoint_version"] == 1:
        digests = {}
        settings["estimator"] = study["model or estimator"][0]
        columns = study["covariates, groups or order"]
        for name, values in zip(("covariates", "groups", "order"), columns, strict=True):
            probe[name] = values or []
    else:
        digests = {path: text for path, text in study["fingerprints"].items() if text is not None}
        settings["simulator"] = digests.get("simulator") != _DIGEST_OF_NONE
    return {
        "study": {"settings": settings, "digests": digests, "python": None},
        "probes": {},
        "probe_of_formats_1_and_2": {name: list(map(float, probe[name])) for name in probe},
        "replicates": {
            number: [outcome | {"reason_for_no_verdict": ""} for outcome in outcomes]
            for number, outcomes in old["replicates"].items()
        },
    }
