"""Makes the docs' figures: the paper's from the studies' tables, and the examples' reports and plots."""

from __future__ import annotations

import io
import re
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

from acss_ppl.results.plots.basics import new_axes
from validation.running import is_replay
from validation.tables import DOCS, ROOT, Rows


def curves(rows: Rows, ylabel: str, level: float = 0.1) -> Any:
    """Plot a line for each row of a table, and the significance level, and return the axes.

    The first column names the rows, and its heading labels the x axis. The other headings are x values.
    """
    ax = new_axes(width=7.5)[0, 0]
    xlabel = next(iter(rows[0]))
    for row in rows:
        points = {float(key): value for key, value in row.items() if key != xlabel}
        style = "o-" if len(row) == len(rows[0]) else "D"
        ax.plot(
            list(points),
            list(points.values()),
            style,
            markersize=4,
            label=row[xlabel].replace("`", ""),
        )
    ax.axhline(level, color="0.5", linestyle=":")
    ax.set(xlabel=xlabel, ylabel=ylabel, ylim=(0, None))
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def save(ax: Any, name: str) -> None:
    """Write the figure into docs/figures, unless this is a replay."""
    if not is_replay():
        ax.figure.savefig(DOCS / "figures" / f"{name}.png", dpi=110)


def python_blocks(page: Path) -> list[str]:
    """Return the code of each Python block of a Markdown page."""
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), flags=re.M | re.S)


def printed_by(page: Path, number: int = 0, flag: str = "") -> str:
    """Run a page's examples up to that one, and return what it prints.

    The plot of any `flag` is saved under the page's name.
    """
    namespace = dict[str, Any]()
    for block in python_blocks(page)[: number + 1]:
        with redirect_stdout(io.StringIO()) as printed:
            exec(block, namespace)
    if flag:
        save(namespace["report"].plot(flag), page.stem)
    return printed.getvalue().rstrip()


STUDIES = {
    "readme": partial(printed_by, ROOT / "README.md"),
    "tutorial": partial(printed_by, DOCS / "tutorial.md", flag="unequal_variance"),
    "tutorial_mend": partial(printed_by, DOCS / "tutorial.md", 2),
}
