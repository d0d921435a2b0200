"""Shared text and HTML display. Whatever a user named stays text."""

from __future__ import annotations

import html
import textwrap
from collections.abc import Sequence

from acss_ppl.base.errors import reasons_for_no_verdict


class PlainText:
    def lines(self) -> list[str]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return "\n".join(wrapped(self.lines()))

    def _repr_html_(self) -> str:
        text = html.escape("\n".join(self.lines()))
        return f'<pre style="white-space: pre-wrap">{text}</pre>'


def wrapped(lines: list[str]) -> list[str]:
    return [textwrap.fill(line, 110, subsequent_indent="  ") for line in lines]


def no_verdict_lines(title: str, warnings: Sequence[str]) -> list[str]:
    """Return the text of a result that has no p-value, with the reason in its first line."""
    reason = (reasons_for_no_verdict(warnings) or warnings)[0]
    others = [f"Warning: {text}" for text in warnings if text != reason]
    return [f"{title}: no verdict. {reason}", *others]
