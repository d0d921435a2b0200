"""The one reader of users' columns and tables, with a clear error for what cannot be used."""

from acss_ppl.base.tables.column import Column
from acss_ppl.base.tables.containers import read_column, read_table
from acss_ppl.base.tables.table import Design, Table, require_aligned

__all__ = ["Column", "Design", "Table", "read_column", "read_table", "require_aligned"]
