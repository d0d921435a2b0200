"""Opens any file that this release or an earlier one saved."""

from __future__ import annotations

import json
import os

from acss_ppl.results.copies import Copies
from acss_ppl.results.datasets import flattened
from acss_ppl.results.files import migrations
from acss_ppl.results.files.documents import read_document
from acss_ppl.results.files.netcdf import Contents, read_file
from acss_ppl.results.files.values import Document, decode
from acss_ppl.results.mended import Mended
from acss_ppl.results.report import Report


def load(path: str | os.PathLike[str]) -> Copies | Report | Mended:
    """Read the copies, the report or the mend that `save` wrote, in this release or any earlier one.

    It needs no model, and runs no code from the file. A file that is damaged, or that a later release
    wrote, raises a `ValueError`.

    Parameters
    ----------
    path : str or path-like
        The file.

    Returns
    -------
    Copies, Report or Mended
        Whichever was saved.

    Examples
    --------
    >>> import acss_ppl as acss
    >>> report = acss.load("report.nc")  # doctest: +SKIP
    """
    contents = read_file(path)
    if contents.version <= 4:
        document = migrations.document_from_formats_1_to_4(
            json.loads(contents.header), contents.groups
        )
    else:
        document = _document_in(contents)
    return read_document(document)


def _document_in(contents: Contents) -> Document:
    buffers = {str(dtype): buffer.values for dtype, buffer in contents.groups["arrays"].items()}
    document = decode(contents.header, buffers)
    if (copies := document["copies"]) is not None:
        group = contents.groups["posterior_predictive"]
        # In a file, "values" holds the names of the variables of that group, where the copies are stored.
        copies["values"] = flattened(group, copies["values"])
    return document
