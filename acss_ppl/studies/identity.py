"""What makes two studies the same, so that one may resume the other's checkpoint."""

from __future__ import annotations

import json
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from acss_ppl.arrays import Array
from acss_ppl.estimators.map import MAP
from acss_ppl.statistics.statistic import Statistic
from acss_ppl.studies.fingerprint import fingerprints
from acss_ppl.studies.replicate import Study
from acss_ppl.tables import read_table
from acss_ppl.workflow.pipeline import Conditioned, condition_data

_N_PROBES = 5
_MOST_PATHS_NAMED = 4


@dataclass(frozen=True, eq=False)
class Identity:
    """Nothing is computed until a checkpoint asks."""

    study: Study

    @cached_property
    def record(self) -> dict[str, Any]:
        """What a checkpoint keeps. Probes see what fingerprints cannot, such as a file that is read."""
        before = self._fingerprints()
        record = self._settings() | {
            "simulated data": _mixed(self._data),
            "statistic": [self._probe(statistic) for statistic in self.study.statistics or ()],
        }
        # What the probes changed is a function's own scratch space, such as a counter or a cache.
        record["fingerprints"] = {
            path: digest if before.get(path) == digest else None
            for path, digest in self._fingerprints().items()
        }
        return json.loads(json.dumps(record))

    def differences(self, saved: dict[str, Any]) -> list[str]:
        """From the record of a checkpoint of any format."""
        own = dict(self.record)
        prints = own.pop("fingerprints")
        if "fingerprints" not in saved:
            own |= json.loads(json.dumps(self._in_format_1()))
            saved = saved | {"statistic": self._without_built_in_values(saved.get("statistic"))}
        paths = [
            path.split(" under ")[0]
            for path, digest in saved.get("fingerprints", {}).items()
            if digest and prints.get(path) not in (digest, None)
        ]
        changed = [key for key in own if saved.get(key) != own[key]]
        return list(dict.fromkeys(changed + paths[:_MOST_PATHS_NAMED]))

    def advice(self, saved: dict[str, Any]) -> str:
        """For a checkpoint that differs."""
        was_map = saved.get("model or estimator", [None])[0] == "MAP"
        if was_map and not isinstance(self.study.estimator, MAP):
            return "Its estimator was MAP: pass estimator=MAP() to resume it, or use another file."
        return "Use another file, or the same settings."

    def _settings(self) -> dict[str, Any]:
        options = self.study.options
        is_named = isinstance(options.proposal, str)
        return {
            "random_seed": self.study.seed,
            "noise": [
                [size if size is None else float(size) for size in (setting.noise, setting.sigma)]
                for setting in self.study.settings
            ],
            "sampling": [
                int(options.n_copies),
                options.sampler,
                options.scheme,
                options.n_rounds and int(options.n_rounds),
                options.proposal if is_named else type(options.proposal).__name__,
            ],
        }

    def _fingerprints(self) -> dict[str, str]:
        study = self.study
        parts = {
            "model": study.model.model,
            "var_names": study.problem.likelihood.layout.names,
            "estimator": study.estimator,
            "simulator": study.simulator,
            "proposal": study.options.proposal,
        }
        for number, statistic in enumerate(study.statistics or (), start=1):
            parts[f"statistic {number}"] = statistic.source
        columns = vars(study.given) | {"censoring_strata": study.censoring_strata}
        for name, given in columns.items():
            parts[name] = [given, self._columns_named(given)]
        return {
            path: digest
            for name, part in parts.items()
            for path, digest in fingerprints(part, name).items()
        }

    def _columns_named(self, given: Any) -> list[Any]:
        """Of a Bambi model's data."""
        frame = self.study.model.frame
        names = given if isinstance(given, list | tuple) else [given]
        if frame is None:
            return []
        return [frame[name] for name in names if isinstance(name, str) and name in frame]

    @cached_property
    def _data(self) -> Array:
        return np.array([self.study.data(number) for number in range(_N_PROBES)])

    @cached_property
    def _conditioned(self) -> Conditioned:
        study = self.study
        return condition_data(
            study.problem, self._data[0], study.settings[0], study.seed, study.estimator
        )

    def _probe(self, statistic: Statistic) -> list[Any]:
        """A built-in statistic is known by its name, so that a later release may improve it."""
        if isinstance(statistic.source, str):
            return [statistic.name, statistic.alternative, []]
        layout = self.study.problem.likelihood.layout
        values = statistic(
            self._data,
            layout,
            lambda: self._conditioned.context(self.study.given),
            "simulated data",
        )
        return [statistic.name, statistic.alternative, _digits(values)]

    def _in_format_1(self) -> dict[str, Any]:
        """What that format kept in place of fingerprints."""
        given = self.study.given
        if given.covariates is not None:  # It put the indicators last.
            table = read_table(given.covariates, "covariates", frame=self.study.model.frame)
            columns = sorted(table, key=lambda c: not c.is_missing.any() and c.is_categorical)
            given = replace(given, covariates=replace(table, columns=tuple(columns)))
        context = self._conditioned.context(given)
        return {
            "model or estimator": [
                type(self.study.estimator).__name__,
                [_mixed(value) for value in self._conditioned.theta_hat.values()],
            ],
            "covariates, groups or order": [
                None if values is None else _mixed(values)
                for values in (context.covariates, context.groups, context.order)
            ],
        }

    def _without_built_in_values(self, probes: Any) -> Any:
        statistics = self.study.statistics or ()
        if not isinstance(probes, list) or len(probes) != len(statistics):
            return probes
        return [
            [*probe[:2], []] if isinstance(statistic.source, str) else probe
            for probe, statistic in zip(probes, statistics, strict=True)
        ]


def identity(study: Study) -> Identity:
    return Identity(study)


def _digits(values: Any) -> list[str]:
    """Few enough to agree between machines."""
    return [f"{value:.5g}" for value in np.ravel(values)]


def _mixed(values: Any) -> list[str]:
    """Saved checkpoints hold this very projection, so it cannot be `generic_direction`."""
    return _digits(np.ravel(values) @ np.cos(np.arange(np.size(values))))
