"""One response's design: the model's own variables, its groups, and those that were passed beside it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.model.design.design import Design
from acss_ppl.model.design.expressions import Expression, Value
from acss_ppl.model.design.variables import Covariate, Grouping, are_one_grouping
from acss_ppl.model.reading.layout import Block, Layout
from acss_ppl.model.structure.latent_variables import LatentVariable


def combined_design(
    model: Design, given: Design, latent_variables: Sequence[LatentVariable], span: slice
) -> tuple[Design, dict[str, Expression]]:
    """Return the design of the entries in `span`, and the model's covariates as functions of its own.

    `model` is for those entries already, and `given` is for all of them.
    """
    given = given.subset(span) if given.size else given
    definitions: dict[str, Expression] = {c.name: Value(c.name) for c in model.covariates}
    if given.covariates:
        model, definitions = model.with_covariates(given.covariates)
    modelled = _groupings_of(latent_variables, span)
    groupings: list[Grouping] = []
    for grouping in (*given.groupings, *modelled):
        if not any(are_one_grouping(grouping.codes, other.codes) for other in groupings):
            is_modelled = any(are_one_grouping(grouping.codes, other.codes) for other in modelled)
            groupings.append(replace(grouping, is_modelled=is_modelled))
    covariates = tuple(c for c in model.covariates if not _is_taken_up(c, model, modelled))
    time = given.time
    # A time that came with no name takes that of a covariate with the same values.
    for covariate in covariates if time is not None and time.name == "time" else ():
        if time is not None and np.array_equal(covariate.values, time.values):
            time = replace(time, name=covariate.name)
    design = replace(
        model,
        covariates=covariates,
        groupings=tuple(groupings),
        time=time,
        locations=given.locations,
    )
    return design, definitions


def _groupings_of(latent_variables: Sequence[LatentVariable], span: slice) -> list[Grouping]:
    """Return a grouping of the entries `span` for each latent variable that is indexed by group.

    It must have two or more groups there, and some group with several entries.
    """
    groupings = []
    for latent in latent_variables:
        if latent.group_of_entry is None:
            continue
        codes = latent.group_of_entry[span]
        counts = np.bincount(codes[codes >= 0])
        if np.count_nonzero(counts) > 1 and counts.max() > 1:
            labels = _group_labels(latent.labels, codes)
            groupings.append(
                Grouping(latent.group_name or latent.name, codes, labels, is_modelled=True)
            )
    return groupings


def _group_labels(labels: tuple[str, ...], codes: Array) -> tuple[str, ...]:
    """Return the labels without the part that names the other axis of a matrix of effects."""
    parts = [label.split(", ") for label in labels]
    used = [parts[code] for code in np.unique(codes[codes >= 0])]
    if len({len(by_axis) for by_axis in parts}) > 1:
        return labels
    differs = [len(set(column)) > 1 for column in zip(*used, strict=True)]
    return tuple(", ".join(compress(by_axis, differs)) for by_axis in parts)


def _is_taken_up(covariate: Covariate, design: Design, modelled: Sequence[Grouping]) -> bool:
    """Tell whether a covariate only repeats groups that have effects, whose own checks cover it."""
    if not covariate.is_factor or any(covariate.name in t.term.variables for t in design.terms):
        return False
    return any(are_one_grouping(covariate.values, grouping.codes) for grouping in modelled)


def axis_groupings(block: Block, layout: Layout, known: Sequence[Grouping]) -> list[Grouping]:
    """Return the axes of an array of separate values as groupings, unless they are `known` already.

    An axis has the name and the labels of its dimension, and else is "row" or "column", counted from 0.
    """
    if sum(length > 1 for length in block.shape) < 2 or block.row_width > 1:
        return []
    groupings = []
    for axis, codes in enumerate(np.indices(block.shape)):
        length = block.shape[axis]
        dim = block.dims[axis] if axis < len(block.dims) else None
        plain = ("row", "column")[axis] if len(block.shape) == 2 else f"axis {axis}"
        coords = layout.coords.get(dim or "", ())
        labels = tuple(map(str, coords if len(coords) == length else range(length)))
        if length > 1 and not any(are_one_grouping(codes.ravel(), other.codes) for other in known):
            groupings.append(Grouping(dim or plain, codes.ravel(), labels, is_an_axis=True))
    return groupings
