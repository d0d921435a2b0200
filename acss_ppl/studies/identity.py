"""What makes two studies the same, so that one may resume the other's checkpoint.

A study is a record of named entries. Two are the same if they agree wherever both have a value.
Nothing in it comes from a noisy fit or from copies, so a later release may improve those.
"""

from __future__ import annotations

import json
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, cast

import numpy as np
import pandas as pd

from acss_ppl.base.arrays import Array
from acss_ppl.base.tables import read_table
from acss_ppl.checks.given import read_given
from acss_ppl.checks.statistic import Statistic
from acss_ppl.studies.fingerprint import fingerprints
from acss_ppl.studies.replicate import Study

_N_PROBES = 5
_COLUMNS = "covariates, groups or order"


def record_of(study: Study) -> dict[str, Any]:
    """Its values on a few data sets see what fingerprints cannot, such as a file that is read."""
    options, before = study.options, _fingerprints(study)
    data = np.array([study.data(number) for number in range(_N_PROBES)])
    record = {
        "random_seed": study.seed,
        "noise": [
            [size if size is None else float(size) for size in (setting.noise, setting.sigma)]
            for setting in study.settings
        ],
        "sampling": [
            int(options.n_copies),
            options.sampler,
            options.scheme,
            options.n_rounds and int(options.n_rounds),
            options.proposal
            if isinstance(options.proposal, str)
            else type(options.proposal).__name__,
        ],
        "simulated data": _mixed(data),
        "statistic": [_probe(statistic, data, study) for statistic in study.statistics or ()]
        + [["compare", "greater", []]] * (study.rival is not None),
        # What those calls changed is a function's own scratch space, such as a counter or a cache.
        "fingerprints": {
            path: digest if before.get(path) == digest else None
            for path, digest in _fingerprints(study).items()
        },
    }
    return json.loads(json.dumps(record))


def differences(saved: dict[str, Any], study: Study, record: dict[str, Any]) -> list[str]:
    """The names of the entries in which a checkpoint of any format differs from the study's record."""
    theirs, ours = dict(_entries(saved)), dict(_entries(record))
    if "fingerprints" not in saved:
        theirs["estimator"] = saved.get("model or estimator", [""])[0]
        ours["estimator"] = type(study.fitter.estimator).__name__
        theirs[_COLUMNS], ours[_COLUMNS] = saved.get(_COLUMNS), _columns_in_format_1(study)
    shared = [name for name in ours if None not in (ours[name], theirs.get(name))]
    changed = (name.split(" under ")[0] for name in shared if ours[name] != theirs[name])
    return list(dict.fromkeys(changed))


def _entries(record: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for name in ("random_seed", "noise", "sampling", "simulated data"):
        yield name, record.get(name, "")
    probes = record.get("statistic", ())
    yield "statistic", [probe[:2] for probe in probes]
    yield from record.get("fingerprints", {}).items()
    for number, probe in enumerate(probes, start=1):
        yield f"the values of statistic {number}", probe[2] or None


def _fingerprints(study: Study) -> dict[str, str]:
    source = study.read_model.source
    parts = {
        "model": study.model if source is None else source.model,
        "var_names": study.read_model.layout.names,
        "estimator": study.fitter.estimator,
        "simulator": study.simulator,
        "proposal": study.options.proposal,
    } | ({} if study.rival is None else {"alternative": study.rival.model})
    for number, statistic in enumerate(study.statistics or (), start=1):
        parts[f"statistic {number}"] = statistic.source
    frame = {} if source is None or source.frame is None else source.frame
    for name, given in (vars(study.given) | {"censoring_strata": study.censoring_strata}).items():
        names = given if isinstance(given, list | tuple) else [given]
        parts[name] = [given, [frame[n] for n in names if isinstance(n, str) and n in frame]]
    return {
        path: digest
        for name, part in parts.items()
        for path, digest in fingerprints(part, name).items()
    }


def _probe(statistic: Statistic, data: Array, study: Study) -> list[Any]:
    layout, no_fit = study.read_model.layout, cast(Any, None)
    values = () if statistic.needs_the_fit else statistic(data, layout, no_fit, "simulated data")
    return [statistic.name, statistic.alternative, _digits(values)]


def _columns_in_format_1(study: Study) -> list[list[str] | None]:
    given, frame = study.given, getattr(study.model, "frame", None)
    if given.covariates is not None:  # It put the indicators last.
        table = read_table(given.covariates, "covariates", frame=frame)
        columns = sorted(table, key=lambda c: not c.is_missing.any() and c.is_categorical)
        given = replace(given, covariates=replace(table, columns=tuple(columns)))
    read = read_given(given, study.read_model.layout, frame, (), None)
    return [
        _mixed(np.column_stack(list(read.covariates.values()))) if read.covariates else None,
        _mixed(pd.factorize(read.groupings[0].codes)[0]) if read.groupings else None,
        None if read.times is None else _mixed(np.argsort(read.times, kind="stable")),
    ]


def _mixed(values: Array) -> list[str]:
    """Saved checkpoints hold this very projection, so it cannot be `generic_direction`."""
    return _digits(values.ravel() @ np.cos(np.arange(values.size)))


def _digits(values: Any) -> list[str]:
    """Few enough to agree between machines."""
    return [f"{value:.5g}" for value in np.ravel(values)]
