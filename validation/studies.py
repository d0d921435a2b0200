"""Finds the studies by name. A module that cannot be imported costs only its own."""

from __future__ import annotations

import importlib
from collections.abc import Callable
from dataclasses import dataclass

from validation.tables import Rows

MODULES = (
    "figures", "type_one_error", "oracle_study", "extra_zeros", "model_check", "contamination",
    "independence", "latent", "refitting", "large", "censoring", "simulated_copies", "comparing",
    "gallery", "stan_twins", "mending", "robust_intervals", "sensitivity", "rounding",
)  # fmt: skip
"""Each has a dict `STUDIES`, from a table's name to the function that makes its rows."""


@dataclass(frozen=True)
class Entry:
    module: str
    run: Callable[[], Rows | str]


def load() -> tuple[dict[str, Entry], list[Exception]]:
    """The studies, and what kept modules from being imported."""
    found = dict[str, Entry]()
    errors = list[Exception]()
    for module in (f"validation.{name}" for name in MODULES):
        try:
            studies = importlib.import_module(module).STUDIES
        except Exception as error:
            errors.append(error)
        else:
            found |= {name: Entry(module, run) for name, run in studies.items()}
    return found, errors


def named(name: str) -> Entry:
    found, errors = load()
    if name not in found:
        raise errors[0] if errors else LookupError(f"No study makes the table {name!r}.")
    return found[name]
