"""The user's model, PyMC's or Bambi's, with the frame that it came from."""

from __future__ import annotations

import copy
import sys
from dataclasses import dataclass
from typing import Any

import pandas as pd
import pymc as pm


@dataclass(frozen=True, eq=False)
class Source:
    """It can be pickled, which a Bambi model cannot always be."""

    model: pm.Model
    frame: pd.DataFrame | None = None
    """A Bambi model's data."""


def _is_bambi(model: Any) -> bool:
    # Bambi is an extra. If nothing has imported it, this is none of its models.
    return "bambi" in sys.modules and isinstance(model, sys.modules["bambi"].Model)


def is_model(model: Any) -> bool:
    return isinstance(model, pm.Model) or _is_bambi(model)


def as_source(model: Any) -> Source:
    if isinstance(model, Source):
        return model
    if isinstance(model, pm.Model):
        return Source(model)
    if _is_bambi(model):
        if not model.built:
            model = copy.copy(model)
            model.build()
        return Source(model.backend.model, model.data)
    raise TypeError(f"model must be a PyMC or a Bambi model; got {type(model).__name__}.")
