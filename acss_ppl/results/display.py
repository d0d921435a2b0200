"""The parts from which every result is printed, as text and as a notebook's HTML.

A result gives its verdict, then what was found, then what to do. The HTML sets no colour of text and only
translucent backgrounds, so that it takes the notebook's light or dark theme. Each function that returns
HTML escapes the text that it is given, since that holds users' names.
"""

from __future__ import annotations

import base64
import html
import io
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd

from acss_ppl.base.errors import reasons_for_no_verdict

WIDTH = 110
"""Of printed text, in characters."""
PANEL_WIDTH = 5.2
PANEL_HEIGHT = 3.6
"""Both are in inches."""

Status = Literal["fails", "passes", "inconclusive", "neutral"]
_COLOURS = {
    "fails": "#d6604d",
    "passes": "#4d9e6a",
    "inconclusive": "#d99a2b",
    "neutral": "#6b93c4",
}
"""Of the bar beside a verdict. Each has a contrast of over 2:1 with both white and black."""
_GREY = "rgba(128, 128, 128, 0.16)"
_LONGEST_NARROW_CELL = 30
"""In characters. A browser would otherwise give a sentence a column one word wide."""
_PIXELS_AN_INCH = 90
_RESOLUTION = 1.5
"""Of a picture, over the size at which it is shown, so that it stays sharp on a dense screen."""


@dataclass(frozen=True)
class Finding:
    """One numbered item of a printed result."""

    headline: str
    """What was found, in a sentence."""
    details: tuple[str, ...] = ()
    """Further sentences, each on a line of its own."""
    formula: str = ""
    """The arguments of `acss.expand` that would mend it, if there are any."""
    labels: tuple[str, ...] = ()
    """The rows of a report's table that it accounts for."""


def finding_lines(findings: Sequence[Finding]) -> list[str]:
    """Return the lines of a numbered list."""
    lines = []
    for number, finding in enumerate(findings, start=1):
        details = [*finding.details, *([f"Try: {finding.formula}"] if finding.formula else [])]
        lines += [f"{number}. {finding.headline}", *(f"   {line}" for line in details)]
    return lines


class PlainText:
    """An object that prints its `lines`, also in a notebook unless it has HTML of its own."""

    def lines(self) -> list[str]:
        """Return the lines that printing shows, before they are wrapped."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n".join(wrapped(self.lines()))

    def _repr_html_(self) -> str:
        return code_html("\n".join(self.lines()))


def wrapped(lines: Sequence[str]) -> list[str]:
    """Return each line with breaks put in. What follows a break is indented, as in a numbered list."""

    def filled(line: str) -> str:
        is_in_a_list = line.startswith("   ") or line[:1].isdigit()
        return textwrap.fill(
            line,
            WIDTH,
            subsequent_indent="   " if is_in_a_list else "  ",
            break_long_words=False,
            break_on_hyphens=False,
        )

    return [filled(line) for line in lines]


def n_printed_lines(lines: Sequence[str]) -> int:
    """Return how many lines these take once they are wrapped."""
    return sum(1 + line.count("\n") for line in wrapped(lines))


def warning_lines(warnings: Sequence[str]) -> list[str]:
    """Return a line for each warning."""
    return [f"Warning: {text}" for text in warnings]


def no_verdict_lines(title: str, warnings: Sequence[str]) -> list[str]:
    """Return the text of a result that has no p-value, with the reason in its first line."""
    reason = (reasons_for_no_verdict(warnings) or warnings)[0]
    others = [text for text in warnings if text != reason]
    return [f"{title} gives no verdict. {reason}", *warning_lines(others)]


def page_html(verdict: str, status: Status, *blocks: str) -> str:
    """Return a whole result: its verdict, and under it the `blocks`, which are HTML already."""
    bar = f"border-left: 5px solid {_COLOURS[status]}; background: {_GREY}"
    # Those classes keep MathJax from reading the dollar signs in a name as mathematics.
    return (
        '<div class="acss tex2jax_ignore mathjax_ignore" style="max-width: 62em; line-height: 1.45">'
        f'<div style="{bar}; padding: 0.5em 0.8em; font-weight: 600">{html.escape(verdict)}</div>'
        f"{''.join(blocks)}</div>"
    )


def paragraphs_html(lines: Sequence[str]) -> str:
    """Return a paragraph for each line that is not empty."""
    return "".join(f'<p style="margin: 0.5em 0">{html.escape(line)}</p>' for line in lines if line)


def findings_html(findings: Sequence[Finding]) -> str:
    """Return a numbered list."""
    items = []
    for finding in findings:
        lines = [f"<b>{html.escape(finding.headline)}</b>", *map(html.escape, finding.details)]
        if finding.formula:
            style = f"color: inherit; background: {_GREY}; padding: 0.1em 0.4em; border-radius: 3px"
            lines.append(f'Try: <code style="{style}">{html.escape(finding.formula)}</code>')
        items.append(f'<li style="margin: 0.6em 0">{"<br>".join(lines)}</li>')
    return (
        f'<ol style="margin: 0.5em 0; padding-left: 1.8em">{"".join(items)}</ol>' if items else ""
    )


def code_html(text: str) -> str:
    """Return text in a box, with its spaces and line breaks kept."""
    style = f"color: inherit; background: {_GREY}; padding: 0.6em 0.8em; white-space: pre-wrap"
    return f'<pre style="{style}">{html.escape(text)}</pre>'


def table_html(table: pd.DataFrame) -> str:
    """Return a table with three digits of each number, and with its text aligned on the left."""

    def cell(value: Any, tag: str = "td") -> str:
        is_number = isinstance(value, int | float)
        text = _short(value) if is_number else html.escape(str(value))
        style = f"text-align: {'right' if is_number else 'left'}; padding: 0.25em 0.6em"
        style += "; min-width: 17em" if len(text) > _LONGEST_NARROW_CELL else ""
        return f'<{tag} style="{style}; border-bottom: 1px solid {_GREY}">{text}</{tag}>'

    head = "".join(cell(str(name), "th") for name in ["", *table.columns])
    rows = "".join(
        f"<tr>{cell(str(label), 'th')}{''.join(map(cell, values))}</tr>"
        for label, *values in table.itertuples()
    )
    return (
        '<div style="overflow-x: auto">'
        '<table style="color: inherit; font-size: 0.92em; border-collapse: collapse">'
        f"<thead><tr>{head}</tr></thead><tbody>{rows}</tbody></table></div>"
    )


def folded_html(summary: str, *blocks: str) -> str:
    """Return `blocks`, which are HTML already, hidden until the reader clicks on the summary."""
    heading = f'<summary style="cursor: pointer">{html.escape(summary)}</summary>'
    return f'<details style="margin: 0.5em 0">{heading}{"".join(blocks)}</details>'


def figure_html(
    draw: Callable[[Any], object],
    description: str,
    width: float = PANEL_WIDTH,
    height: float = PANEL_HEIGHT,
) -> str:
    """Return a picture on its own white ground, of this size in inches.

    `draw` gets an empty Matplotlib figure. That is made without pyplot, so no notebook shows it twice,
    and in the default style, whose dark lines a user's dark style would lose on white.
    """
    from matplotlib import style
    from matplotlib.figure import Figure

    file = io.BytesIO()
    with style.context("default"):
        figure = Figure((width, height), layout="constrained")
        draw(figure)
        figure.savefig(file, format="png", dpi=_PIXELS_AN_INCH * _RESOLUTION)
    source = f"data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}"
    return (
        f'<img alt="{html.escape(description)}" width="{round(width * _PIXELS_AN_INCH)}" '
        f'style="display: block; max-width: 100%; margin: 0.6em 0; border-radius: 4px" src="{source}">'
    )


def _short(number: float) -> str:
    if pd.isna(number):
        return ""
    return f"{number:.0f}" if 1e3 <= abs(number) < 1e7 else f"{number:.3g}"
