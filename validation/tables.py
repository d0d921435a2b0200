"""Writes measured tables into the docs, between markers, so that no figure is typed by hand."""

from __future__ import annotations

from pathlib import Path
from typing import Any

DOCS = Path(__file__).parents[1] / "docs"
Rows = list[dict[str, Any]]


def markdown(rows: Rows) -> str:
    columns = list(dict.fromkeys(column for row in rows for column in row))

    def cell(value: Any) -> str:
        return f"{value:.3f}" if isinstance(value, float) else str(value)

    lines = [
        columns,
        ["---"] * len(columns),
        *([cell(row.get(column, "")) for column in columns] for row in rows),
    ]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def publish(name: str, rows: Rows) -> None:
    """Replace the table that follows `<!-- name -->`, on whichever page holds it."""
    table, opening = markdown(rows), f"<!-- {name} -->\n"
    print(f"\n{name}\n{table}", flush=True)
    pages = [path for path in DOCS.glob("*.md") if opening in path.read_text("utf-8")]
    if len(pages) != 1:
        raise ValueError(f"The docs need exactly one place for the table {name!r}.")
    before, _, rest = pages[0].read_text("utf-8").partition(opening)
    pages[0].write_text(before + opening + table + rest[rest.index("<!-- end -->") :], "utf-8")
