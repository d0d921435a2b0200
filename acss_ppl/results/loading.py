"""Opens any file that was saved."""

from __future__ import annotations

import os
from typing import Any

from acss_ppl.results import files
from acss_ppl.results.copies import Copies
from acss_ppl.results.mended import Mended, mended_in
from acss_ppl.results.report import Report, report_in


def load(path: str | os.PathLike[str]) -> Copies | Report | Mended | Any:
    """Read the copies, the report or the mend that `save` wrote."""
    header, groups = files.read(path)
    if "mended" in header:
        return mended_in(header, groups)
    return (
        report_in(header, groups)
        if "report" in header
        else Copies(files.get_record(header, groups))
    )
