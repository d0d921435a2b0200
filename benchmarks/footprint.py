"""Which of the package's code a timing ran, and how much of that has changed since.

Code is counted in pairs of successive statements, so that an insertion shows as well as an edit.
Comments, docstrings, annotations, imports and the file that a function is in do not count.
"""

from __future__ import annotations

import ast
import copy
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from itertools import pairwise
from pathlib import Path
from types import FrameType

from validation.code_hashes import short_hash, spelled, tree_of
from validation.tables import ROOT

PACKAGE = ROOT / "acss_ppl"
MUCH = 0.1
"""A convention: a timing is old once more than this share has changed."""
_SAMPLE = 300
"""Those with the least hashes are a random sample. It gives a share of 0.1 to within about 0.02."""
_BLOCKS = ("body", "orelse", "finalbody", "handlers", "cases")
_LEFT_OUT = (ast.FunctionDef, ast.ClassDef, ast.Import, ast.ImportFrom)


def _statements(node: ast.AST) -> Iterator[str]:
    """Its own line, and then those within it, but for definitions and imports."""
    head = copy.copy(node)
    inner = [each for block in _BLOCKS for each in vars(head).pop(block, [])]
    yield spelled(head)
    for each in inner:
        if not isinstance(each, _LEFT_OUT):
            yield from _statements(each)


def _pairs(node: ast.AST) -> set[str]:
    if isinstance(node, ast.Module):  # Constants may be moved one by one.
        constants = (each for each in node.body if isinstance(each, ast.Assign | ast.AnnAssign))
        return {short_hash(spelled(each)) for each in constants}
    return {short_hash(first + second) for first, second in pairwise(_statements(node))}


def _functions(tree: ast.Module) -> Iterator[ast.FunctionDef]:
    return (node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef))


def _called_by(job: Callable[[], object]) -> set[tuple[str, int]]:
    """Each function's file and first line."""
    called = set()

    def note(frame: FrameType, *_: object) -> None:
        if frame.f_code.co_name != "<module>":
            called.add((frame.f_code.co_filename, frame.f_code.co_firstlineno))

    before = sys.gettrace(), threading.gettrace()
    sys.settrace(note)
    threading.settrace(note)
    try:
        with warnings.catch_warnings(action="ignore"):
            job()
    finally:
        sys.settrace(before[0])
        threading.settrace(before[1])
    return called


def of(job: Callable[[], object], package: Path = PACKAGE) -> str:
    """A sample of the functions that `job` runs, and of their modules' constants."""
    called, found = _called_by(job), set()
    for file in {file for file, _ in called if Path(file).is_relative_to(package)}:
        found |= _pairs(tree := tree_of(Path(file)))
        for function in _functions(tree):
            first = min([function.lineno, *(node.lineno for node in function.decorator_list)])
            # Tracing does not see into what Numba has compiled.
            if (file, first) in called or "jit" in spelled(function.decorator_list):
                found |= _pairs(function)
    return " ".join(sorted(found)[:_SAMPLE])


def share_changed(kept: str, package: Path = PACKAGE) -> float:
    trees = [tree_of(path) for path in package.rglob("*.py")]
    present = set().union(*(_pairs(node) for tree in trees for node in [tree, *_functions(tree)]))
    sample = kept.split()
    return sum(each not in present for each in sample) / max(len(sample), 1)
