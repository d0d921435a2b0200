"""Decides whether two studies are the same, so that one may resume the other's checkpoint.

Three things are compared. The *settings* are plain values. The model, its data, the estimator and the given
columns have *digests*. The simulator and the statistics are functions, and are known by what they do: a
*probe* sums up one replicate's simulated data, and holds each statistic's value on them. Nothing here
comes from a noisy fit or from copies, so a later release may improve those.

A digest's path names a part, as "estimator > penalty" does. That of a graph ends in " under PyMC" and the
versions, so graphs that other versions built have no path in common, and are not compared.
"""

from __future__ import annotations

import json
import sys
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from acss_ppl.base.arrays import Array, generic_direction
from acss_ppl.base.tables import read_table
from acss_ppl.checks.context import Context
from acss_ppl.checks.given import read_given
from acss_ppl.checks.statistic import Statistic
from acss_ppl.model.adapters.interface import Simulable
from acss_ppl.model.design.design import Design, design_of
from acss_ppl.model.reading.layout import Layout
from acss_ppl.model.residuals.marginals import gaussian_marginals
from acss_ppl.studies.digests import GRAPH, Digest, digests
from acss_ppl.studies.replicate import Study

Description = dict[str, Any]
"""A study's settings and digests, as a checkpoint holds them."""
Probe = dict[str, list[float]]

SIMULATED_DATA = "simulated data"
PROBE_TOLERANCE = 1e-6
"""Relative. Far above the round-off between machines, and far below any change that moves a rate."""
ROUNDED_PROBE_TOLERANCE = 2e-4
"""Formats 1 and 2 hold five digits, which may be off by 5e-5."""
_N_DATA_SETS_IN_FORMATS_1_AND_2 = 5


def describe(study: Study) -> Description:
    """Return the study's settings and digests."""
    options = study.options
    proposal = options.proposal
    settings = {
        "random_seed": study.seed,
        "noise": [[setting.noise, setting.sigma] for setting in study.settings],
        "n_copies": options.n_copies,
        "sampler": options.sampler,
        "scheme": options.scheme,
        "n_rounds": options.n_rounds,
        "proposal": proposal if isinstance(proposal, str) else type(proposal).__name__,
        "estimator": type(study.fitter.estimator).__name__,
        "statistic": [
            [statistic.name, statistic.alternative] for statistic in study.statistics or ()
        ],
        "simulator": study.simulator is not None,
    }
    if study.rival is not None:
        settings["statistic"] = [["compare", "greater"]]
    by_path = _digests_of(study)
    description = {
        "settings": settings,
        "digests": {path: digest.text for path, digest in by_path.items()},
        "with_user_code": [path for path, digest in by_path.items() if digest.has_user_code],
        "python": f"{sys.version_info.major}.{sys.version_info.minor}",
    }
    # Through JSON, so that it compares equal to one that was read from a file.
    return json.loads(json.dumps(description, default=lambda number: number.item()))


def _digests_of(study: Study) -> dict[str, Digest]:
    """Return the digests of a study's model, data, estimator and given columns, by the path of each part."""
    model = study.read_model
    source = model.source
    if source is None:
        assert isinstance(model, Simulable)
        parts: dict[str, Any] = {"model's definition": model.definition()}
    else:
        parts = {"model": source.model}
    parts |= {
        "data": model.observed,
        "var_names": model.layout.names,
        "estimator": study.fitter.estimator,
        "proposal": study.options.proposal,
        "posterior": study.posterior,
    }
    if study.rival is not None:
        parts["alternative"] = study.rival.model
    columns = {
        "covariates": study.given.covariates,
        "groups": study.given.groups,
        "order": study.given.order,
        "locations": study.given.locations,
        "censoring_strata": study.censoring_strata,
    }
    frame = {} if source is None or source.frame is None else source.frame
    for argument, given in columns.items():
        names = given if isinstance(given, list | tuple) else [given]
        looked_up = [frame[name] for name in names if isinstance(name, str) and name in frame]
        parts[argument] = [given, looked_up]
    return {
        path: digest for name, part in parts.items() for path, digest in digests(part, name).items()
    }


def changed_settings(saved: Description, present: Description) -> list[str]:
    """Name the settings and digests that differ. What only one of the two holds is not compared."""
    changed = [
        name
        for name, value in present["settings"].items()
        if saved["settings"].get(name, value) != value
    ]
    for path in _comparable_paths(saved, present):
        if saved["digests"][path] != present["digests"][path]:
            changed.append(path.partition(" under ")[0])
    return list(dict.fromkeys(changed))


def _comparable_paths(saved: Description, present: Description) -> list[str]:
    """Return the paths of the digests that both descriptions of a study hold, and that can be compared.

    The constants in a user's function depend on the version of Python, and format 2 hashed its code.
    """
    skipped = [] if saved["python"] == present["python"] else present["with_user_code"]
    return [path for path in present["digests"] if path in saved["digests"] and path not in skipped]


def data_follow_from_digests(saved: Description, present: Description, study: Study) -> bool:
    """Whether both studies simulate from the fit of a model whose whole definition was compared.

    If their data differ all the same, only the fit can have moved, as when a release improves a sampler.
    """
    graph = f"model > {GRAPH}"
    return (
        study.simulator is None
        and saved["settings"].get("simulator") is False
        and graph in _comparable_paths(saved, present)
        and not present["with_user_code"]
        and (study.posterior is None or "posterior" in saved["digests"])
    )


def probe(study: Study, x: Array) -> Probe:
    """Sum up a simulated data set, and evaluate the user's own statistics on it."""
    spread = x.std()
    standardised = (x - x.mean()) / (spread or 1.0)
    projection = standardised @ generic_direction(x.size)
    values: dict[str, list[float]] = {SIMULATED_DATA: [x.mean(), spread, float(projection)]}
    for number, statistic in enumerate(study.statistics or (), start=1):
        if not statistic.built_in:
            value = _value_of(statistic, x, study.read_model.layout)
            values[f"the values of statistic {number}"] = [value]
    return {name: np.nan_to_num(numbers).tolist() for name, numbers in values.items()}


def _value_of(statistic: Statistic, x: Array, layout: Layout) -> float:
    """Return a statistic's value on one flat data set `x`, with no fit.

    One that asks for `fitted` gets a stand-in: halfway from each value to its variable's mean.
    """
    means = np.concatenate([np.full(block.size, x[block.span].mean()) for block in layout.blocks])
    marginals = gaussian_marginals((x + means) / 2, np.ones(x.size))
    context = Context(layout, marginals, Design(x.size))
    return statistic(x[None], layout, lambda: context, what="")[0]


def changed_probes(saved: list[Probe], present: list[Probe], tolerance: float) -> list[str]:
    """Name the parts in which two lists of probes differ, by over `tolerance` of the part's largest value."""
    changed = []
    for name in (name for name in saved[0] if name in present[0]):
        before = np.array([probe[name] for probe in saved])
        after = np.array([probe[name] for probe in present])
        is_alike = before.shape == after.shape and np.all(
            np.abs(after - before) <= tolerance * np.abs(before).max(axis=0)
        )
        if not is_alike:
            changed.append(name)
    return changed


def probe_of_formats_1_and_2(study: Study, saved: Probe) -> Probe:
    """Work out for this study the one probe that those formats held, of its first five data sets.

    `saved` is the file's probe. Only that of format 1 has "covariates".
    """
    data_sets = np.array([study.data(number) for number in range(_N_DATA_SETS_IN_FORMATS_1_AND_2)])
    values = {SIMULATED_DATA: _projected(data_sets)}
    for number, statistic in enumerate(study.statistics or (), start=1):
        if not statistic.needs_the_fit:
            layout = study.read_model.layout
            values[f"the values of statistic {number}"] = [
                _value_of(statistic, x, layout) for x in data_sets
            ]
    return values | (_projected_columns(study) if "covariates" in saved else {})


def _projected_columns(study: Study) -> Probe:
    """Format 1 has no digests, and knows the given columns by these projections."""
    given = study.given
    frame = getattr(study.model, "frame", None)
    if given.covariates is not None:  # It put the indicators last.
        table = read_table(given.covariates, "covariates", frame=frame)
        in_order = sorted(table, key=lambda c: not c.is_missing.any() and c.is_categorical)
        given = replace(given, covariates=replace(table, columns=tuple(in_order)))
    columns = read_given(
        given, study.read_model.layout, frame, latent_sizes=(), observed=None
    ).design
    projections: Probe = {"covariates": [], "groups": [], "order": []}
    if columns.covariates:
        projections["covariates"] = _projected(
            design_of(columns.covariates, [True] * len(columns.covariates), columns.size).matrix
        )
    if columns.groupings:
        projections["groups"] = _projected(pd.factorize(columns.groupings[0].codes)[0])
    if columns.time is not None:
        projections["order"] = _projected(np.argsort(columns.time.ranks, kind="stable"))
    return projections


def _projected(values: Array) -> list[float]:
    """Sum up an array as one number that nearly any change would move: Σ xₖ cos k."""
    return [float(values.ravel() @ np.cos(np.arange(values.size)))]
