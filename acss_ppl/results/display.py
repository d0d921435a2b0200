"""Shared text and HTML display. Whatever a user named stays text."""

from __future__ import annotations

import html
import textwrap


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
