"""Loads stanli, which runs Stan programs without a C++ compiler."""

from __future__ import annotations

import sys
import threading
from functools import cache, lru_cache
from typing import Any

from acss_ppl.engine.tape.stan import PrintedProgram

_compiler_lock = threading.Lock()


class StanUnavailable(ValueError):
    """Stan cannot serve this density."""


@cache
def load() -> tuple[Any, threading.Thread]:
    """Return stanli, and the one thread on which it may differentiate: the one that imported it."""
    home = threading.main_thread() if "stanli" in sys.modules else threading.current_thread()
    try:
        import stanli
    except (ImportError, OSError) as error:
        raise StanUnavailable("the stanli package is not installed") from error
    return stanli, home


def fewest_threads() -> int:
    """Return the fewest threads that stanli may be asked for from this one.

    Stan's autodiff stack is missing on foreign threads, and using it there is a crash. Given two chains
    and two threads, stanli works on threads of its own. The draws are the same.
    """
    return 1 if threading.current_thread() is load()[1] else 2


@lru_cache(maxsize=32)
def _compiled(code: str) -> str:
    return load()[0].stan_to_mir(code)


def model_of(program: PrintedProgram) -> Any:
    """Return a new stanli model of `program`. Each thread needs one of its own."""
    with _compiler_lock:
        return load()[0].Model(mir=_compiled(program.code), data=program.data)
