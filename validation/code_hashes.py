"""Hashes code by its syntax tree, so that comments, docstrings and layout do not count."""

from __future__ import annotations

import ast
import hashlib
from collections.abc import Iterable
from functools import cache
from pathlib import Path


class _WithoutProse(ast.NodeTransformer):
    def visit_Expr(self, node: ast.Expr) -> ast.Expr | None:
        return None if isinstance(node.value, ast.Constant) else node


@cache
def _parsed(source: str) -> ast.Module:
    return _WithoutProse().visit(ast.parse(source))


def tree_of(path: Path) -> ast.Module:
    """Return a file's syntax tree, without its docstrings."""
    return _parsed(path.read_text("utf-8"))


def canonical_dump(node: object) -> str:
    """Dump a tree like `ast.dump`, but alike on every version of Python and without annotations."""
    if isinstance(node, list):
        return f"[{','.join(map(canonical_dump, node))}]"
    if not isinstance(node, ast.AST):
        return repr(node)
    if isinstance(node, ast.Constant):
        return repr(node.value)
    parts = (
        f"{name}={canonical_dump(value)}"
        for name, value in sorted(ast.iter_fields(node))
        if value not in (None, []) and name not in ("annotation", "returns")
    )
    return f"{type(node).__name__}({','.join(parts)})"


def short_hash(text: str, digits: int = 8) -> str:
    """Return the first hexadecimal digits of the text's SHA-256."""
    return hashlib.sha256(text.encode()).hexdigest()[:digits]


@cache
def _digest_of(source: str) -> str:
    return short_hash(ast.dump(_parsed(source)), 16)


def digest(files: Iterable[Path], root: Path) -> str:
    """Return one hash of all the files: of the syntax of Python files, and the text of others."""
    texts = {path: path.read_text("utf-8") for path in sorted(files)}
    parts = [
        (path.relative_to(root).as_posix(), _digest_of(text) if path.suffix == ".py" else text)
        for path, text in texts.items()
    ]
    return short_hash(repr(parts), 16)


@cache
def _imports(source: str) -> list[str]:
    names = []
    for node in ast.walk(_parsed(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom) and node.module:
            names += [node.module, *(f"{node.module}.{alias.name}" for alias in node.names)]
    return names


def imported_files(module: str, root: Path) -> set[Path]:
    """Return the module's file and those under `root` that it imports, however indirectly."""
    files = set()
    seen = set()
    waiting = {module}
    while waiting:
        name = waiting.pop()
        seen.add(name)
        stem = root.joinpath(*name.split("."))
        for path in (stem.with_suffix(".py"), stem / "__init__.py"):
            if path.exists():
                files.add(path)
                waiting |= set(_imports(path.read_text("utf-8"))) - seen
    return files
