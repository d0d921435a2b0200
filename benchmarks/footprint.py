"""Finds which of the package's code a timing ran, and how much of that has changed since.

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

from validation.code_hashes import canonical_dump, short_hash, tree_of
from validation.tables import ROOT

PACKAGE = ROOT / "acss_ppl"
MAX_SHARE_CHANGED = 0.1
"""A convention: a timing is old once more than this share has changed."""
_SAMPLE_SIZE = 300
"""The pairs with the least hashes are a random sample. So many give a share of 0.1 to about 0.02."""
_BLOCKS = ("body", "orelse", "finalbody", "handlers", "cases")
_LEFT_OUT = (ast.FunctionDef, ast.ClassDef, ast.Import, ast.ImportFrom)


def _statements(node: ast.AST) -> Iterator[str]:
    """Yield the node's first line and then the statements in it, but for definitions and imports."""
    head = copy.copy(node)
    inner = [child for block in _BLOCKS for child in vars(head).pop(block, [])]
    yield canonical_dump(head)
    for child in inner:
        if not isinstance(child, _LEFT_OUT):
            yield from _statements(child)


def _pair_hashes(node: ast.AST) -> set[str]:
    """Hash each pair of successive statements in a function, or each constant of a module."""
    if isinstance(node, ast.Module):  # Constants may be moved one by one.
        constants = (child for child in node.body if isinstance(child, ast.Assign | ast.AnnAssign))
        return {short_hash(canonical_dump(child)) for child in constants}
    return {short_hash(first + second) for first, second in pairwise(_statements(node))}


def _functions(tree: ast.Module) -> Iterator[ast.FunctionDef]:
    return (node for node in ast.walk(tree) if isinstance(node, ast.FunctionDef))


def _called_by(job: Callable[[], object]) -> set[tuple[str, int]]:
    """Run the job, and return the file and the first line of each function that it calls."""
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
    """Return a sample of hashes from the functions that `job` runs, and their modules' constants."""
    called = _called_by(job)
    files = {file for file, _ in called if Path(file).is_relative_to(package)}
    hashes = set()
    for file in files:
        tree = tree_of(Path(file))
        hashes |= _pair_hashes(tree)
        for function in _functions(tree):
            first_line = min([function.lineno, *(node.lineno for node in function.decorator_list)])
            # Tracing does not see into what Numba has compiled.
            is_compiled = "jit" in canonical_dump(function.decorator_list)
            if (file, first_line) in called or is_compiled:
                hashes |= _pair_hashes(function)
    return " ".join(sorted(hashes)[:_SAMPLE_SIZE])


def share_changed(kept: str, package: Path = PACKAGE) -> float:
    """Return the share of the hashes from `of` that are no longer anywhere in the package."""
    present = set()
    for path in package.rglob("*.py"):
        tree = tree_of(path)
        for node in [tree, *_functions(tree)]:
            present |= _pair_hashes(node)
    sample = kept.split()
    return sum(pair not in present for pair in sample) / max(len(sample), 1)
