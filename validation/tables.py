"""Writes measured tables into the docs, between markers, so that no figure is typed by hand."""

from __future__ import annotations

import re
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


def publish(page: str, name: str, rows: Rows) -> None:
    table, path = markdown(rows), DOCS / page
    print(f"\n{name}\n{table}", flush=True)
    opening = f"<!-- {name} -->\n"
    text, count = re.subn(
        f"{opening}.*?<!-- end -->",
        lambda _: f"{opening}{table}<!-- end -->",
        path.read_text("utf-8"),
        flags=re.S,
    )
    if count != 1:
        raise ValueError(f"{page} needs exactly one place for the table {name!r}.")
    path.write_text(text, "utf-8")
