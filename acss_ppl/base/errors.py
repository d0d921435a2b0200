"""The library's own error and warning, and checks of plain options."""

from __future__ import annotations

import contextlib
import functools
import inspect
import math
import numbers
import os
import threading
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

_NOT_THE_USERS = (
    os.path.dirname(os.path.dirname(__file__)) + os.sep,
    contextlib.__file__,
    functools.__file__,
)
"""Our own files, and those whose decorators wrap our calls."""
_filters_in_use = threading.RLock()
"""Python's warning filters belong to the whole process, so threads take turns with them."""


def _new_lock() -> None:
    """Replace the lock on the warning filters, which a forked process may have inherited while held."""
    global _filters_in_use
    _filters_in_use = threading.RLock()


if hasattr(os, "register_at_fork"):  # The thread that holds the lock is not in the child.
    os.register_at_fork(after_in_child=_new_lock)


class ModelError(ValueError):
    """The model or its data cannot be tested as they stand."""


class Unreadable(ModelError):
    """The model gives no density that can be read. PyMC may still be able to simulate it."""


class NoStableFit(Exception):
    """Raised by a method whose fit fails; the test then has p = 1."""


class AcssWarning(UserWarning):
    """A p-value that should not be read at face value."""


class NoVerdict(str):
    """A warning that a precondition of the test fails, so that no p-value can be given.

    It travels with the other warnings. A result that has one reports a p-value of NaN, and prints
    this reason in its first line. A plain warning is for what leaves the p-value valid.
    """


def reasons_for_no_verdict(messages: Iterable[str]) -> list[str]:
    """Return those of a test's warnings that invalidate its p-value."""
    return [message for message in messages if isinstance(message, NoVerdict)]


def warn(messages: Iterable[str]) -> None:
    """Raise each message as an `AcssWarning` that points at the user's own line."""
    level = 1
    frame: FrameType | None = inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_NOT_THE_USERS):
        frame = frame.f_back
        level = level + 1
    for message in messages:
        with _filters_in_use:
            warnings.warn(message, AcssWarning, stacklevel=level)


@contextmanager
def quietly(category: type[Warning] = Warning) -> Iterator[None]:
    """Silence a library, and no warning of ours from another thread."""
    with _filters_in_use, warnings.catch_warnings(action="ignore", category=category):
        yield


def require_choice(name: str, value: Any, choices: Collection[str]) -> None:
    """Raise a `ValueError` that lists `choices`, unless the argument called `name` is one of them."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def require_count(name: str, value: Any, minimum: int = 1, maximum: float = math.inf) -> None:
    """Raise a `ValueError` unless the argument `name` is an integer in [minimum, maximum], and no bool."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}; got {value!r}.")
    if int(value) > maximum:
        raise ValueError(f"{name} can be at most {maximum:,}; got {int(value):,}.")


def require_positive(name: str, value: Any, *, or_zero: bool = False) -> None:
    """Raise a `ValueError` unless the argument `name` is finite and positive, or zero if `or_zero`."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and math.isfinite(value) and (value > 0 or (or_zero and value == 0))):
        kind = "zero or a positive" if or_zero else "a positive"
        raise ValueError(f"{name} must be {kind}, finite number; got {value!r}.")


def listed(names: Iterable[str]) -> str:
    """Join names for a message, each in quotes: 'a', 'b', 'c'."""
    return ", ".join(repr(name) for name in names)
