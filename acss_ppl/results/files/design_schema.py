"""The schema of a design. `schema.py` says how the functions here are paired, and how to add a field."""

from __future__ import annotations

from acss_ppl.model.design.design import Design, ModelTerm
from acss_ppl.model.design.terms import Component, Term
from acss_ppl.model.design.variables import Covariate, Grouping, Time
from acss_ppl.results.files.values import Document


def write_covariate(covariate: Covariate) -> Document:
    """Return the saved form of one variable of a design: its values, any labels, and its source."""
    return {
        "name": covariate.name,
        "values": covariate.values,
        "labels": list(covariate.labels),
        "source": covariate.source,
        "indicator_names": list(covariate.indicator_names),
    }


def read_covariate(saved: Document) -> Covariate:
    """Rebuild one variable of a design from what `write_covariate` saved."""
    return Covariate(
        name=saved["name"],
        values=saved["values"],
        labels=tuple(saved["labels"]),
        source=saved["source"],
        indicator_names=tuple(saved["indicator_names"]),
    )


def write_grouping(grouping: Grouping) -> Document:
    """Return the saved form of a grouping of the rows: each entry's code, and the groups' labels."""
    return {
        "name": grouping.name,
        "codes": grouping.codes,
        "labels": list(grouping.labels),
        "is_modelled": grouping.is_modelled,
        "is_an_axis": grouping.is_an_axis,
    }


def read_grouping(saved: Document) -> Grouping:
    """Rebuild a grouping of the rows from what `write_grouping` saved."""
    return Grouping(
        name=saved["name"],
        codes=saved["codes"],
        labels=tuple(saved["labels"]),
        is_modelled=saved["is_modelled"],
        is_an_axis=saved["is_an_axis"],
    )


def write_time(time: Time) -> Document:
    """Return the saved form of the rows' order: its name, each entry's time, and the unit."""
    return {"name": time.name, "values": time.values, "unit": time.unit}


def read_time(saved: Document) -> Time:
    """Rebuild the rows' order from what `write_time` saved."""
    return Time(name=saved["name"], values=saved["values"], unit=saved["unit"])


def write_term(fitted: ModelTerm) -> Document:
    """Return the saved form of a term of the user's model, with its columns and coefficients' names."""
    term = fitted.term
    return {
        "components": [
            {"variable": c.variable, "function": c.function, "number": c.number}
            for c in term.components
        ],
        "parameter": term.parameter,
        "group": term.group,
        "columns": fitted.columns,
        "coefficients": list(fitted.coefficients),
    }


def read_term(saved: Document) -> ModelTerm:
    """Rebuild a term of the user's model from what `write_term` saved."""
    components = tuple(
        Component(variable=c["variable"], function=c["function"], number=c["number"])
        for c in saved["components"]
    )
    return ModelTerm(
        term=Term(components=components, parameter=saved["parameter"], group=saved["group"]),
        columns=saved["columns"],
        coefficients=tuple(saved["coefficients"]),
    )


def write_design(design: Design) -> Document:
    """Return the saved form of a design: its variables, terms, groupings, times and locations."""
    return {
        "size": design.size,
        "covariates": [write_covariate(covariate) for covariate in design.covariates],
        "terms": [write_term(term) for term in design.terms],
        "groupings": [write_grouping(grouping) for grouping in design.groupings],
        "time": None if design.time is None else write_time(design.time),
        "locations": design.locations,
        "group_means": [write_covariate(covariate) for covariate in design.group_means],
    }


def read_design(saved: Document) -> Design:
    """Rebuild a design from what `write_design` saved."""
    return Design(
        size=saved["size"],
        covariates=tuple(read_covariate(covariate) for covariate in saved["covariates"]),
        terms=tuple(read_term(term) for term in saved["terms"]),
        groupings=tuple(read_grouping(grouping) for grouping in saved["groupings"]),
        time=None if saved["time"] is None else read_time(saved["time"]),
        locations=saved["locations"],
        group_means=tuple(read_covariate(covariate) for covariate in saved["group_means"]),
    )
