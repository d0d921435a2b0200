"""Saving and opening copies, reports and mends. docs/technical/files.md describes the formats.

An object is first described by a *document*: nested dicts and lists of numbers, text, arrays and tables,
under keys that belong to the format and not to any class. So classes, fields and modules can be renamed
without touching a saved file.

    object ── schema.py, documents.py ──> document ── values.py ──> JSON and arrays ──> NetCDF or a pickle

`migrations.py` turns whatever an earlier release wrote into a document of the present format.
"""
