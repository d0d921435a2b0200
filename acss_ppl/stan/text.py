"""A program's text with its `#include` files in place, its tokens, and the errors that point into it."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from acss_ppl.base.errors import ModelError

DEEPEST_NESTING = 60
"""Of brackets, of calls and of included files. Real programs stay under 15."""
_MOST_CHARACTERS = 2_000_000
_INCLUDE = re.compile(r'\s*#include\s+(?:"([^"]+)"|<([^>]+)>|([^\s;]+))')
_COMMENT = re.compile(r'"[^"\n]*"|//[^\n]*|/\*.*?(?:\*/|\Z)', re.S)
_TOKEN = re.compile(
    r'(?P<text>"[^"\n]*")'
    r"|(?P<number>(?:\d[\d_]*\.?[\d_]*|\.\d[\d_]*)(?:[eE][+-]?\d+)?)"
    r"|(?P<name>[A-Za-z]\w*)"
    r"|(?P<symbol>%/%|\.[*/]=|\.[*/^]|[-+*/<>=!]=|&&|\|\||\S)"
)


class NotRead(Exception):
    """The program may be right, but the reader does not know this construct."""

    def __init__(self, what: str, position: int | None = None) -> None:
        super().__init__(what)
        self.what, self.position = what, position


class NoDistribution(NotRead):
    """The likelihood describes no way of generating data, however it is read."""

    response: str | None = None
    """The data that it concerns, if the program's other responses could still be tested."""


class PastLimit(NotRead):
    """Stan itself might never finish such a program, so it is not run either."""


class DataRefused(ModelError):
    def __init__(self, cause: str) -> None:
        super().__init__(f"The Stan program does not accept its data: {cause.rstrip('.')}.")


class Token(NamedTuple):
    kind: str
    text: str
    start: int
    end: int


@dataclass(frozen=True)
class ProgramText:
    code: str
    """With the included files in place, and comments blanked."""
    origins: tuple[tuple[str, int], ...]
    """For each line its file, which is "" for the program's own, and its number there."""
    as_given: str
    folder: Path | None

    def origin(self, position: int) -> tuple[str, int]:
        return self.origins[self.code.count("\n", 0, position)]

    def between(self, start: int, end: int) -> str:
        return " ".join(self.code[start:end].split())

    def explained(self, error: NotRead) -> str:
        if error.position is None:
            return error.what
        file, line = self.origin(error.position)
        quoted = " ".join(self.code[error.position :].partition("\n")[0].split())[:70]
        return f"line {line}{f' of {file}' if file else ''} (`{quoted}`): {error.what}"

    def tokens(self) -> list[Token]:
        found, depth = [], 0
        for match in _TOKEN.finditer(self.code):
            found.append(Token(match.lastgroup or "", match[0], match.start(), match.end()))
            depth += (match[0] in ("(", "[", "{")) - (match[0] in (")", "]", "}"))
            if depth > DEEPEST_NESTING:
                raise PastLimit(f"brackets nest over {DEEPEST_NESTING} deep", match.start())
        return [*found, Token("end", "", len(self.code), len(self.code))]

    def edited(self, edits: list[tuple[int, int, str]]) -> str:
        """With each (start, end) replaced. They must not overlap."""
        code = self.code
        for start, end, new in sorted(edits, reverse=True):
            code = code[:start] + new + code[end:]
        return code


def read_text(path: Path, what: str) -> str:
    """Return the text of a UTF-8 file, with or without a byte order mark. `what` names it in errors."""
    try:
        return path.read_text(encoding="utf-8-sig")
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise ModelError(
            f"The {what} {str(path)!r} is not UTF-8 text (see line {line}). Save it as UTF-8."
        ) from error
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ModelError(f"The {what} {str(path)!r} cannot be opened: {cause}.") from error


def program_text(code: Any) -> ProgramText:
    if isinstance(code, str) and ("{" in code or code.lstrip().startswith("#include")):
        given = re.sub(r"\r\n?", "\n", code.removeprefix("\ufeff"))
        folder = None
    elif not isinstance(code, str | os.PathLike):
        raise TypeError(
            f"code must be a Stan program's text or its path; got {type(code).__name__}."
        )
    elif not os.path.isfile(path := Path(code).expanduser()):
        raise ModelError(f"code is neither a Stan program nor a file: {os.fspath(code)[:80]!r}.")
    else:
        given, folder = read_text(path, "Stan program"), path.parent
    lines: list[tuple[str, str, int]] = []
    _expand(given, ("",), [folder, Path()] if folder else [Path()], lines, [0])
    code = "\n".join(line for line, _, _ in lines)
    return ProgramText(code, tuple((file, number) for _, file, number in lines), given, folder)


def _blanked(found: re.Match[str]) -> str:
    return found[0] if found[0].startswith('"') else re.sub(r"[^\n]", " ", found[0])


def _expand(
    text: str,
    files: tuple[str, ...],
    folders: list[Path],
    lines: list[tuple[str, str, int]],
    characters: list[int],
) -> None:
    characters[0] += len(text) + 100
    if characters[0] > _MOST_CHARACTERS or len(files) > DEEPEST_NESTING:
        raise ModelError(
            f"The Stan program is past the limit of {_MOST_CHARACTERS:,} characters, or of "
            f"{DEEPEST_NESTING} files included in one another."
        )
    if "\0" in text:
        raise ModelError(
            f"{files[-1] or 'The Stan program'} is not UTF-8 text: it holds a null byte."
        )
    for number, line in enumerate(_COMMENT.sub(_blanked, text).split("\n"), 1):
        if found := _INCLUDE.match(line):
            name, line = found[1] or found[2] or found[3], line[found.end() :]
            paths = [p for folder in folders if os.path.isfile(p := folder / name.lstrip("/"))]
            if not paths or name in files:
                cause = (
                    "includes itself" if paths else "is not beside it, nor in the working folder"
                )
                raise ModelError(
                    f"Line {number} of {files[-1] or 'the Stan program'} includes {name!r}, "
                    f"which {cause}."
                )
            _expand(read_text(paths[0], "file"), (*files, name), folders, lines, characters)
        lines.append((line, files[-1], number))
