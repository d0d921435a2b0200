"""Finds the studies by name. If a module cannot be imported, the other modules' studies still load."""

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
class Study:
    """A function that measures one table, and the name of the module that lists it."""

    module: str
    run: Callable[[], Rows | str]


def load() -> tuple[dict[str, Study], list[Exception]]:
    """Return the studies by name, and the errors of any modules that could not be imported."""
    by_name = dict[str, Study]()
    errors = list[Exception]()
    for module in (f"validation.{name}" for name in MODULES):
        try:
            studies = importlib.import_module(module).STUDIES
        except Exception as error:
            errors.append(error)
        else:
            by_name |= {name: Study(module, run) for name, run in studies.items()}
    return by_name, errors


def named(name: str) -> Study:
    """Return the study of that name. If there is none, raise any import error that may explain it."""
    by_name, errors = load()
    if name not in by_name:
        raise errors[0] if errors else LookupError(f"No study makes the table {name!r}.")
    return by_name[name]
