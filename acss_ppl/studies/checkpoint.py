"""A study's finished replicates, kept in a JSON file that is always whole. See docs/technical/files.md.

A study's *description* holds its settings, and digests of its model and data. A *probe* sums up one
replicate's simulated data and the user's statistics on them, so that a changed function shows.
"""

from __future__ import annotations

import json
import math
import os
from functools import partial
from pathlib import Path
from typing import Any

from acss_ppl.base.arrays import resolve_seed
from acss_ppl.base.parallel import pytensor_flags
from acss_ppl.results.files.atomic import replace_atomically
from acss_ppl.results.files.migrations import checkpoint_from_formats_1_and_2
from acss_ppl.studies import identity
from acss_ppl.studies.identity import SIMULATED_DATA, Description, Probe
from acss_ppl.studies.replicate import Outcome, Study

FORMAT_VERSION = 3
_FEWEST_PROBES = 5
_MOST_PROBES = 200
"""Each one costs a simulation whenever the study resumes. A study of the default size is probed whole."""
_MOST_NAMED = 4
_ANOTHER_FIT = (
    "The checkpoint has the same model, data and settings, but its replicates were simulated from another "
    "fit or posterior draw, as after an upgrade. The rates average over both."
)
_UNVERIFIED = (
    " Your own statistics could be matched only by name: if one has changed, use another file."
)

Replicate = tuple[list[Outcome], Probe | None]


class Checkpoint:
    """The replicates that are finished. With no path they are kept only in memory."""

    def __init__(self, path: str | os.PathLike[str] | None) -> None:
        self.path = None if path is None else Path(path).expanduser()
        self.finished: dict[int, list[Outcome]] = {}
        """By the replicate's number, an outcome for each noise setting."""
        self.seed: int | None = None
        self._description: Description | None = None
        self._probes: dict[int, Probe] = {}
        self._earlier_probe: Probe | None = None
        """The one probe of a file in format 1 or 2, which is compared in place of `_probes`."""
        if self.path is not None and self.path.exists():
            self._read(self.path)

    def _read(self, path: Path) -> None:
        """Load a checkpoint of this format or an earlier one; raise if it is damaged or newer."""
        try:
            saved = json.loads(path.read_text(encoding="utf-8-sig"))
            version = int(saved["acss_checkpoint_version"])
            if version <= 2:
                saved = checkpoint_from_formats_1_and_2(saved)
            if version <= FORMAT_VERSION:
                self._restore(saved)
        except (ValueError, KeyError, TypeError, AttributeError, IndexError) as error:
            raise ValueError(
                f"{str(path)!r} is damaged, or is not a checkpoint. It was left as it is."
            ) from error
        if version > FORMAT_VERSION:
            raise ValueError(
                f"{str(path)!r} has format version {version}, "
                "which is newer than this release reads. Upgrade acss_ppl."
            )

    def _restore(self, saved: dict[str, Any]) -> None:
        """Take the study's description, seed, probes and finished replicates from a parsed checkpoint."""
        study = saved["study"]
        self._description = {
            "settings": dict(study["settings"]),
            "digests": dict(study["digests"]),
            "python": study["python"],
        }
        self.seed = resolve_seed(study["settings"]["random_seed"])
        self._probes = {int(number): dict(probe) for number, probe in saved["probes"].items()}
        self._earlier_probe = saved.get("probe_of_formats_1_and_2")
        self.finished = {
            int(number): [_read_outcome(outcome) for outcome in outcomes]
            for number, outcomes in saved["replicates"].items()
        }

    def bind_to(self, study: Study) -> list[str]:
        """Tie the file to this study, and return any warnings. Refuse a file of another study.

        A file that exists is rewritten, in the present format, only when it gains a replicate.
        """
        if self.path is None:
            return []
        saved = self._description
        present = identity.describe(study)
        if saved is not None:
            self._refuse_if(identity.changed_settings(saved, present))
        numbers = {*range(_FEWEST_PROBES), *(n for n in self.finished if n < _MOST_PROBES)}
        probes = {number: identity.probe(study, study.data(number)) for number in sorted(numbers)}
        warnings = []
        if saved is not None:
            warnings = self._compare_probes(study, probes, saved, present)
            # The digests of graphs under other versions of PyMC stay, for a return to them.
            graphs = {
                path: text for path, text in saved["digests"].items() if " under PyMC" in path
            }
            present["digests"] = graphs | present["digests"]
        self._description = present
        self._probes = probes
        if saved is None:
            self._write(self.path)
        return warnings

    def _compare_probes(
        self, study: Study, probes: dict[int, Probe], saved: Description, present: Description
    ) -> list[str]:
        """Raise if the simulator or the statistics give other values than when the checkpoint was saved.

        If only a new fit can have changed the simulated data, return a warning instead. `saved` and
        `present` describe the study then and now.
        """
        if self._earlier_probe is None:
            numbers = [number for number in probes if number in self._probes]
            before = [self._probes[number] for number in numbers]
            after = [probes[number] for number in numbers]
            changed = identity.changed_probes(before, after, identity.PROBE_TOLERANCE)
        else:
            before = [self._earlier_probe]
            after = [identity.probe_of_formats_1_and_2(study, self._earlier_probe)]
            changed = identity.changed_probes(before, after, identity.ROUNDED_PROBE_TOLERANCE)
        # The second test says that the digests cover all but the fit, and `changed_settings` found them
        # equal.
        if SIMULATED_DATA in changed and identity.data_follow_from_digests(saved, present, study):
            has_functions = any(not statistic.built_in for statistic in study.statistics or ())
            return [_ANOTHER_FIT + (_UNVERIFIED if has_functions else "")]
        self._refuse_if(changed)
        return []

    def _refuse_if(self, changed: list[str]) -> None:
        """Raise if any settings have `changed` since the checkpoint was saved, and name the first few."""
        if not changed:
            return
        assert self._description is not None
        advice = "Use another file, or the same settings."
        if "estimator" in changed and self._description["settings"].get("estimator") == "MAP":
            advice = (
                "Its estimator was MAP: pass estimator=MAP() to resume it, or use another file."
            )
        raise ValueError(
            f"The checkpoint {str(self.path)!r} belongs to another study: it differs in "
            f"{', '.join(changed[:_MOST_NAMED])}. {advice}"
        )

    def runner(self, study: Study) -> partial[Replicate]:
        """Return the function that runs one replicate by its number, in any process."""
        return partial(_run_replicate, study, 0 if self.path is None else _MOST_PROBES)

    def add(self, replicates: dict[int, Replicate]) -> None:
        """Keep what the `runner` returned, by the replicates' numbers."""
        for number, (outcomes, probe) in replicates.items():
            self.finished[number] = outcomes
            if probe is not None:
                self._probes[number] = probe
        if self.path is not None:
            self._write(self.path)

    def _write(self, path: Path) -> None:
        """Replace the checkpoint file atomically with the study's description and finished replicates."""
        document = {
            "acss_checkpoint_version": FORMAT_VERSION,
            "study": self._description,
            "probes": self._probes,
            "replicates": {
                number: [_write_outcome(outcome) for outcome in outcomes]
                for number, outcomes in self.finished.items()
            },
        }
        text = json.dumps(document)
        replace_atomically(path, lambda temporary: temporary.write_text(text))


@pytensor_flags()
def _run_replicate(study: Study, n_probed: int, number: int) -> Replicate:
    """Run one replicate. The first `n_probed` also return a probe, by which the study is known again."""
    x, outcomes = study.run(number)
    return outcomes, (identity.probe(study, x) if number < n_probed else None)


def _write_outcome(outcome: Outcome) -> dict[str, Any]:
    return {
        "pvalues": [None if math.isnan(pvalue) else pvalue for pvalue in outcome.pvalues],
        "failed": outcome.fit_failed,
        "warned": outcome.warned,
        "reason_for_no_verdict": outcome.reason_for_no_verdict,
    }


def _read_outcome(saved: dict[str, Any]) -> Outcome:
    return Outcome(
        pvalues=[math.nan if pvalue is None else float(pvalue) for pvalue in saved["pvalues"]],
        fit_failed=saved["failed"],
        warned=saved["warned"],
        reason_for_no_verdict=saved["reason_for_no_verdict"],
    )
