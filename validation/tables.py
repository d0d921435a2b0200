"""Writes measured tables into the docs, so that no figure is typed by hand.

python -m validation.tables lists those that were measured on other code than the package's present.
"""

from __future__ import annotations

import hashlib
import re
from functools import cache
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
Rows = list[dict[str, Any]]
_TABLE = re.compile(
    r"^<!-- (?P<name>[\w-]+) -->\n(?:(?!<!--).*\n)*<!-- end(?:, source (?P<stamp>\w+))? -->", re.M
)


@cache
def source_digest(package: Path = ROOT / "acss_ppl") -> str:
    """Kept from the first call, since a run uses the code that it imported."""
    digest = hashlib.sha256()
    for name in sorted(path.relative_to(package).as_posix() for path in package.rglob("*.py")):
        digest.update(f"{name}\0{(package / name).read_text('utf-8')}\0".encode())
    return digest.hexdigest()[:12]


def markdown(rows: Rows | str) -> str:
    """A table, or a block of printed output."""
    if isinstance(rows, str):
        return f"```text\n{rows}\n```\n"
    columns = list(dict.fromkeys(column for row in rows for column in row))

    def cell(value: Any) -> str:
        return f"{value:.3f}" if isinstance(value, float) else str(value)

    lines = [
        columns,
        ["---"] * len(columns),
        *([cell(row.get(column, "")) for column in columns] for row in rows),
    ]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def stamps(docs: Path = DOCS) -> list[tuple[str, Path, str | None]]:
    """Each table's name, its page, and the digest of the source that it was measured on."""
    return [
        (table["name"], page, table["stamp"])
        for page in [*docs.parent.glob("README.md"), *sorted(docs.rglob("*.md"))]
        for table in _TABLE.finditer(page.read_text("utf-8"))
    ]


def publish(name: str, rows: Rows | str, docs: Path = DOCS) -> None:
    """Replace the table that follows `<!-- name -->`, on whichever page holds it."""
    print(f"\n{name}\n{markdown(rows)}", flush=True)
    pages = [page for found, page, _ in stamps(docs) if found == name]
    if len(pages) != 1:
        raise ValueError(f"The docs need exactly one place for the table {name!r}.")
    new = f"<!-- {name} -->\n{markdown(rows)}<!-- end, source {source_digest()} -->"
    text = _TABLE.sub(
        lambda old: new if old["name"] == name else old[0], pages[0].read_text("utf-8")
    )
    pages[0].write_text(text, "utf-8")


def old_tables(docs: Path = DOCS) -> list[str]:
    return [
        f"{page.relative_to(docs.parent).as_posix()}: {name} ({stamp or 'no stamp'})"
        for name, page, stamp in stamps(docs)
        if stamp != source_digest()
    ]


if __name__ == "__main__":
    old = old_tables()
    print(
        *old, f"{len(old)} of {len(stamps())} tables are not of source {source_digest()}.", sep="\n"
    )
