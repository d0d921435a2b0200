"""A program's text with its `#include` files in place, its tokens, and the errors that point into it."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from acss_ppl.base.errors import ModelError

MAX_NESTING = 60
"""For brackets, for calls and for included files. Real programs stay under 15."""
OPENING_BRACKETS = ("(", "[", "{")
CLOSING_BRACKETS = (")", "]", "}")
_MAX_CHARACTERS = 2_000_000
"""Far more than any real program has. It stops files that include one another many times over."""
_CHARACTERS_PER_FILE = 100
"""Each file counts as so many more, so that the limit also stops a multitude of empty ones."""
_MAX_QUOTED = 70
"""The most characters of a line that an error quotes."""
_INCLUDE = re.compile(r'\s*#include\s+(?:"([^"]+)"|<([^>]+)>|([^\s;]+))')
_STRING_OR_COMMENT = re.compile(r'"[^"\n]*"|//[^\n]*|/\*.*?(?:\*/|\Z)', re.S)
_TOKEN = re.compile(
    r'(?P<text>"[^"\n]*")'
    r"|(?P<number>(?:\d[\d_]*\.?[\d_]*|\.\d[\d_]*)(?:[eE][+-]?\d+)?)"
    r"|(?P<name>[A-Za-z]\w*)"
    r"|(?P<symbol>%/%|\.[*/]=|\.[*/^]|[-+*/<>=!]=|&&|\|\||\S)"
)


class NotRead(Exception):
    """The program may be right, but the reader does not know this construct.

    `what` is a clause for the user's error message, and `position` an offset into the program's code.
    """

    def __init__(self, what: str, position: int | None = None) -> None:
        super().__init__(what)
        self.what = what
        self.position = position


class NoDistribution(NotRead):
    """The likelihood describes no way of generating data, however it is read."""

    response: str | None = None
    """The data that it concerns, if the program's other responses could still be tested."""


class PastLimit(NotRead):
    """Stan itself might never finish such a program, so it is not run either."""


class DataRefused(ModelError):
    """The data do not fit the program's declarations."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"The Stan program does not accept its data: {cause.rstrip('.')}.")


class Token(NamedTuple):
    """A word of the program, with its offsets. `kind` is a group of `_TOKEN`, or "end"."""

    kind: str
    text: str
    start: int
    end: int


@dataclass(frozen=True)
class ProgramText:
    """The text of a program. Every position in this subpackage is an offset into `code`.

    Attributes
    ----------
    code
        The text with the included files in place, and the comments blanked.
    origins
        For each line of `code` its file, which is "" for the program's own, and its number there.
    as_given
        The text before those changes.
    folder
        The folder of the program's file, if it came from one.
    """

    code: str
    origins: tuple[tuple[str, int], ...]
    as_given: str
    folder: Path | None

    def origin(self, position: int) -> tuple[str, int]:
        """Return the file and the line number that a position comes from."""
        return self.origins[self.code.count("\n", 0, position)]

    def between(self, start: int, end: int) -> str:
        """Return the code between two positions, on one line."""
        return " ".join(self.code[start:end].split())

    def explained(self, error: NotRead) -> str:
        """Return an error's cause, after the line that it points to, if any."""
        if error.position is None:
            return error.what
        file, line = self.origin(error.position)
        where = f"line {line} of {file}" if file else f"line {line}"
        rest_of_line = self.code[error.position :].partition("\n")[0]
        quoted = " ".join(rest_of_line.split())[:_MAX_QUOTED]
        return f"{where} (`{quoted}`): {error.what}"

    def tokens(self) -> list[Token]:
        """Return the code's tokens and a last one of kind "end". Deep brackets raise `PastLimit`."""
        tokens = []
        depth = 0
        for match in _TOKEN.finditer(self.code):
            tokens.append(Token(match.lastgroup or "", match[0], match.start(), match.end()))
            depth += (match[0] in OPENING_BRACKETS) - (match[0] in CLOSING_BRACKETS)
            if depth > MAX_NESTING:
                raise PastLimit(f"brackets nest over {MAX_NESTING} deep", match.start())
        return [*tokens, Token("end", "", len(self.code), len(self.code))]

    def edited(self, edits: list[tuple[int, int, str]]) -> str:
        """Return the code with each (start, end, new text) applied. The spans must not overlap."""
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
    """Return the text of a program that the user gave as a string or as a path."""
    as_given, folder = _text_and_folder(code)
    preprocessor = _Preprocessor([folder, Path()] if folder else [Path()])
    preprocessor.add(as_given, files=("",))
    return ProgramText("\n".join(preprocessor.lines), tuple(preprocessor.origins), as_given, folder)


def _text_and_folder(code: Any) -> tuple[str, Path | None]:
    """Return a program's text, and its folder if `code` is a path. Text has a brace or an `#include`."""
    if isinstance(code, str) and ("{" in code or code.lstrip().startswith("#include")):
        return re.sub(r"\r\n?", "\n", code.removeprefix("\ufeff")), None
    if not isinstance(code, str | os.PathLike):
        raise TypeError(
            f"code must be a Stan program's text or its path; got {type(code).__name__}."
        )
    path = Path(code).expanduser()
    if not os.path.isfile(path):
        raise ModelError(f"code is neither a Stan program nor a file: {os.fspath(code)[:80]!r}.")
    return read_text(path, "Stan program"), path.parent


class _Preprocessor:
    """Collects a program's lines, with comments blanked and included files read from `folders`."""

    def __init__(self, folders: list[Path]) -> None:
        self.lines: list[str] = []
        self.origins: list[tuple[str, int]] = []
        self._folders = folders
        self._n_characters = 0

    def add(self, text: str, files: tuple[str, ...]) -> None:
        """Add the text of the last of `files`, each of which includes the next."""
        self._n_characters += len(text) + _CHARACTERS_PER_FILE
        if self._n_characters > _MAX_CHARACTERS or len(files) > MAX_NESTING:
            raise ModelError(
                f"The Stan program is past the limit of {_MAX_CHARACTERS:,} characters, or of "
                f"{MAX_NESTING} files included in one another."
            )
        if "\0" in text:
            raise ModelError(
                f"{files[-1] or 'The Stan program'} is not UTF-8 text: it holds a null byte."
            )
        for number, line in enumerate(_STRING_OR_COMMENT.sub(_blanked, text).split("\n"), 1):
            if include := _INCLUDE.match(line):
                self._include(include[1] or include[2] or include[3], files, number)
                line = line[include.end() :]
            self.lines.append(line)
            self.origins.append((files[-1], number))

    def _include(self, name: str, files: tuple[str, ...], line_number: int) -> None:
        """Add the text of the included file `name`. `files` is the chain of files that led to it."""
        candidates = (folder / name.lstrip("/") for folder in self._folders)
        paths = [path for path in candidates if os.path.isfile(path)]
        if not paths or name in files:
            cause = "includes itself" if paths else "is not beside it, nor in the working folder"
            raise ModelError(
                f"Line {line_number} of {files[-1] or 'the Stan program'} includes {name!r}, "
                f"which {cause}."
            )
        self.add(read_text(paths[0], "file"), (*files, name))


def _blanked(match: re.Match[str]) -> str:
    """Return a string as it is, and a comment as spaces, so that positions do not move."""
    return match[0] if match[0].startswith('"') else re.sub(r"[^\n]", " ", match[0])
