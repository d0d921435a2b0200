"""Pickles copies, reports, mends and results as their documents.

A pickle names the function that rebuilds its object. Ours name only `acss_ppl.unpickle`, so they outlive
any renaming, as files do. A result of `crt` names its class too, which must therefore stay where it is.
"""

from __future__ import annotations

import copyreg
import pickle
import sys
from types import ModuleType
from typing import Any

from acss_ppl.base.pickling import dumps
from acss_ppl.results.copies import Copies
from acss_ppl.results.files import migrations
from acss_ppl.results.files.documents import read_document, write_result
from acss_ppl.results.files.netcdf import FORMAT_VERSION, Groups, require_known_version
from acss_ppl.results.files.saving import document_of
from acss_ppl.results.files.values import Buffers, Document, decode, encode
from acss_ppl.results.mended import Mended
from acss_ppl.results.report import Report
from acss_ppl.results.result import Result


def unpickle(version: int, header: str, buffers: Buffers, *pickled_parts: Any) -> Any:
    """Rebuild a pickled object. Only `pickle` calls this; its name and arguments never change."""
    require_known_version("This pickle", version)
    return read_document(decode(header, buffers), *pickled_parts)


unpickle.__module__ = "acss_ppl"


def _reduce_to(document: Document, *pickled_parts: Any) -> tuple[Any, ...]:
    """Return pickle's recipe for a document: a call of `unpickle`, with any parts that need pickling."""
    return unpickle, (FORMAT_VERSION, *encode(document), *pickled_parts)


class _Cloudpickled:
    """Unpickles as the object that it wraps. Plain pickle cannot write a PyMC model."""

    def __init__(self, wrapped: Any) -> None:
        self._wrapped = wrapped

    def __reduce__(self) -> tuple[Any, ...]:
        return pickle.loads, (dumps(self._wrapped),)


def _reduce_mend(mended: Mended) -> tuple[Any, ...]:
    return _reduce_to(document_of(mended), _Cloudpickled(mended.mended_model))


def _reduce_result(result: Result) -> tuple[Any, ...]:
    subclass = [] if type(result) is Result else [type(result)]
    return _reduce_to(write_result(result), result.copies, result.closed_form_null, *subclass)


copyreg.pickle(Copies, lambda copies: _reduce_to(document_of(copies)))
copyreg.pickle(Report, lambda report: _reduce_to(document_of(report)))
copyreg.pickle(Mended, _reduce_mend)
setattr(Result, "__reduce__", _reduce_result)  # noqa: B010  Unlike copyreg, subclasses inherit it.


# Pickles of formats 3 and 4


def _unpickle_format_3_or_4(header: Document, groups: Groups, model: bytes | None = None) -> Any:
    document = migrations.document_from_formats_1_to_4(header, groups)
    if model is None:
        return read_document(document)
    return read_document(document, pickle.loads(model))


def _set_state_of_format_3_or_4(result: Result, state: dict[str, Any]) -> None:
    """Fill an empty result from the dict of fields that those releases pickled."""
    vars(result).update(vars(read_document(*migrations.result_from_formats_3_and_4(state))))


def _restore_released_names() -> None:
    """Make the names in released pickles importable, whether or not their modules still exist."""
    names: dict[str, Any] = dict.fromkeys(migrations.PICKLED_FUNCTIONS, _unpickle_format_3_or_4)
    names[migrations.PICKLED_RESULT_CLASS] = Result
    for path, target in names.items():
        module_name, _, name = path.rpartition(".")
        module = sys.modules.setdefault(module_name, ModuleType(module_name))
        setattr(module, name, target)
    setattr(Result, "__setstate__", _set_state_of_format_3_or_4)  # noqa: B010


_restore_released_names()
