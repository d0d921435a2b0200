"""A study's finished replicates, kept in a JSON file that is always whole."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

from acss_ppl.base.arrays import resolve_seed
from acss_ppl.results.files.atomic import replace_atomically
from acss_ppl.studies.identity import differences, record_of
from acss_ppl.studies.replicate import Study

FORMAT_VERSION = 2
_MOST_NAMED = 4


class Checkpoint:
    def __init__(self, path: str | os.PathLike[str] | None) -> None:
        self.path = None if path is None else Path(path).expanduser()
        self.study: dict[str, Any] | None = None
        self.done: dict[int, Any] = {}
        if self.path is None or not self.path.exists():
            return
        try:
            saved = json.loads(self.path.read_text(encoding="utf-8-sig"))
            version = int(saved["acss_checkpoint_version"])
            if version <= FORMAT_VERSION:
                self.study = dict(saved["study"])
                self.done = {int(key): value for key, value in saved["replicates"].items()}
                resolve_seed(self.study["random_seed"])
                if version > 1:
                    self.study["fingerprints"] = dict(self.study["fingerprints"])
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise ValueError(
                f"{str(self.path)!r} is damaged, or is not a checkpoint. It was left as it is."
            ) from error
        if version > FORMAT_VERSION:
            raise ValueError(
                f"{str(self.path)!r} has format version {version}, "
                "which is newer than this release reads. Upgrade acss_ppl."
            )

    def claim(self, study: Study) -> None:
        """Refuse to mix two studies in one file. An older format is rewritten only when added to."""
        if self.path is None:
            return
        is_new, saved, record = self.study is None, self.study or {}, record_of(study)
        if not is_new and (changed := differences(saved, study, record)):
            advice = "Use another file, or the same settings."
            if "estimator" in changed and saved.get("model or estimator", [""])[0] == "MAP":
                advice = (
                    "Its estimator was MAP: pass estimator=MAP() to resume it, or use another file."
                )
            raise ValueError(
                f"The checkpoint {str(self.path)!r} belongs to another study: it differs in "
                f"{', '.join(changed[:_MOST_NAMED])}. {advice}"
            )
        # Fingerprints taken under other versions of Python or PyMC stay, for a return to them.
        self.study = record | {
            "fingerprints": record["fingerprints"] | saved.get("fingerprints", {})
        }
        if is_new:
            self.add({})

    def add(self, replicates: dict[int, Any]) -> None:
        self.done |= replicates
        if self.path is not None:
            text = json.dumps(
                {
                    "acss_checkpoint_version": FORMAT_VERSION,
                    "study": self.study,
                    "replicates": self.done,
                }
            )
            replace_atomically(self.path, lambda temporary: temporary.write_text(text))
