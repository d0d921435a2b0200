"""The residuals and fitted values of a batch of data sets: all that the built-in statistics read."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from acss_ppl.base.arrays import Array


@dataclass(frozen=True, eq=False)
class ResidualArrays:
    """Arrays with one row for each of m data sets, which have n entries each.

    A fitted quantity that is None is the same for all the data sets: that of the `Marginals` at the fit.
    """

    x: Array
    """The data sets, of shape (m, n)."""
    low: Array
    """Normal scores, of shape (m, n); for a discrete or censored value, its PIT interval's lower end."""
    high: Array | None = None
    """The upper ends of the PIT intervals, or None if every score is a single point."""
    location: Array | None = None
    """Each entry's mean under its data set's own fit; for censored data, before the censoring."""
    scale: Array | None = None
    """Each entry's standard deviation under its data set's own fit."""
    summary: Array | None = None
    """Each data set's estimates of the top-level parameters, or its score. Statistics are regressed on it."""
    zeros: dict[str, Array] = field(default_factory=dict)
    """By variable, the expected number of zeros; or each entry's chance, if zeros have a parameter."""
    probabilities: dict[str, Array] = field(default_factory=dict)
    """By variable, the fitted probabilities of the categories, of shape (m, rows, categories)."""
    latent_residuals: dict[str, Array] = field(default_factory=dict)
    """By latent variable, its values less their prior's centre, over the prior's scale."""

    def __len__(self) -> int:
        return len(self.x)

    def arrays(self) -> dict[tuple[str, ...], Array]:
        """Return every array that is present, keyed by (field,) or by (field, variable)."""
        arrays: dict[tuple[str, ...], Array] = {}
        for name in (declared.name for declared in fields(self)):
            value = getattr(self, name)
            if isinstance(value, dict):
                arrays |= {(name, variable): array for variable, array in value.items()}
            elif value is not None:
                arrays[(name,)] = value
        return arrays

    @staticmethod
    def of_arrays(arrays: dict[tuple[str, ...], Array]) -> ResidualArrays:
        """Return the object whose `arrays()` these are."""
        arguments: dict[str, Any] = {}
        for (name, *variable), array in arrays.items():
            if variable:
                arguments.setdefault(name, {})[variable[0]] = array
            else:
                arguments[name] = array
        return ResidualArrays(**arguments)

    def __getitem__(self, rows: slice) -> ResidualArrays:
        """Return the arrays of some of the data sets."""
        return ResidualArrays.of_arrays({key: array[rows] for key, array in self.arrays().items()})


def joined(stacks: Sequence[ResidualArrays]) -> ResidualArrays:
    """Return the data sets of several batches as one. All must hold the same fields."""
    batches = [batch.arrays() for batch in stacks]
    return ResidualArrays.of_arrays(
        {key: np.concatenate([batch[key] for batch in batches]) for key in batches[0]}
    )
