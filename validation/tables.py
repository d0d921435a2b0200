"""Writes measured tables into the docs, so that no figure is typed by hand.

A table lies between `<!-- name -->` and `<!-- end -->`. Its last line is a *stamp*, which gives the
date and the commit of the measurement.
"""

from __future__ import annotations

import datetime
import re
import subprocess
from dataclasses import dataclass
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
Rows = list[dict[str, Any]]
_TABLE = re.compile(r"^<!-- (?P<name>[\w-]+) -->\n(?:(?!<!--).*\n)*<!-- end\b.*-->", re.M)
_STAMP = re.compile(r"^<sub>(Measured .*)</sub>$", re.M)
# Not the docs or the kept outcomes, which a run itself rewrites.
_CODE = ("acss_ppl", "models", "benchmarks", "validation", ":!validation/kept")


@dataclass(frozen=True)
class Table:
    """The place of a measured table in the docs, and its stamp if it has one."""

    name: str
    page: Path
    stamp: str | None


def git(*arguments: str, root: Path = ROOT) -> str | None:
    """Run git, and return what it prints, or None if it fails."""
    try:
        done = subprocess.run(["git", *arguments], cwd=root, capture_output=True, text=True)
    except FileNotFoundError:
        return None
    return None if done.returncode else done.stdout.strip()


def present_stamp(root: Path = ROOT) -> str:
    """Return the stamp for a measurement that starts now.

    Take it before measuring, since a run uses the code that it imported.
    """
    start = f"Measured on {datetime.date.today()}"
    if (commit := git("rev-parse", "--short", "HEAD", root=root)) is None:
        return f"{start}, at an unknown commit."
    if git("status", "--porcelain", "--", *_CODE, root=root):
        return f"{start} at commit {commit}, with uncommitted changes."
    return f"{start} at commit {commit}."


def has_the_package_of(stamp: str | None, root: Path = ROOT) -> bool:
    """Return whether the package is exactly the one that the stamp's table measured."""
    commit = re.search(r"at commit (\w+)\.$", stamp or "")
    return bool(commit and git("diff", commit[1], "--", "acss_ppl", root=root) == "")


def _formatted(value: Any) -> str:
    return f"{value:.3f}" if isinstance(value, float) else str(value)


def markdown(rows: Rows | str) -> str:
    """Format rows as a Markdown table, or printed output as a block of text."""
    if isinstance(rows, str):
        return f"```text\n{rows}\n```\n"
    columns = list(dict.fromkeys(column for row in rows for column in row))
    rule = ["---"] * len(columns)
    body = [[_formatted(row.get(column, "")) for column in columns] for row in rows]
    return "".join(f"| {' | '.join(line)} |\n" for line in [columns, rule, *body])


def published(docs: Path = DOCS) -> list[Table]:
    """Return every measured table of the README and the docs."""
    tables = []
    for page in [*docs.parent.glob("README.md"), *sorted(docs.rglob("*.md"))]:
        for match in _TABLE.finditer(page.read_text("utf-8")):
            stamp = _STAMP.search(match[0])
            tables.append(Table(match["name"], page, stamp[1] if stamp else None))
    return tables


def publish(name: str, rows: Rows | str, stamp: str, docs: Path = DOCS) -> None:
    """Replace the table that follows `<!-- name -->`, on whichever page holds it."""
    print(f"\n{name}\n{markdown(rows)}", flush=True)
    pages = [table.page for table in published(docs) if table.name == name]
    if len(pages) != 1:
        raise ValueError(f"The docs need exactly one place for the table {name!r}.")
    new = f"<!-- {name} -->\n{markdown(rows)}\n<sub>{stamp}</sub>\n<!-- end -->"
    text = _TABLE.sub(
        lambda old: new if old["name"] == name else old[0], pages[0].read_text("utf-8")
    )
    pages[0].write_text(text, "utf-8")
