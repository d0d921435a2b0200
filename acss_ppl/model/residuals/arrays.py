"""All that the built-in statistics read of a stack of data sets."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, fields

import numpy as np

from acss_ppl.base.arrays import Array


@dataclass(frozen=True, eq=False)
class ResidualArrays:
    """Every array has one row for each data set. What is None is the same for all, as at the fit."""

    x: Array
    low: Array
    """Normal scores; for a discrete or censored value, the lower end of its jump."""
    high: Array | None = None
    location: Array | None = None
    """Each entry's mean under its data set's own fit; for censored data, before the censoring."""
    scale: Array | None = None
    summary: Array | None = None
    """What each data set says of the top-level parameters. Statistics are regressed on it."""
    zeros: dict[str, Array] = field(default_factory=dict)
    """By variable: how many its own fit expects; or each entry's chance, if they have a parameter."""
    probabilities: dict[str, Array] = field(default_factory=dict)
    """By variable: of each row's categories."""
    levels: dict[str, Array] = field(default_factory=dict)
    """By latent level: its values less their prior's centre, over its scale."""

    def __len__(self) -> int:
        return len(self.x)

    def arrays(self) -> dict[tuple[str, ...], Array]:
        found: dict[tuple[str, ...], Array] = {}
        for name, value in ((f.name, getattr(self, f.name)) for f in fields(self)):
            if isinstance(value, dict):
                found |= {(name, key): array for key, array in value.items()}
            elif value is not None:
                found[name,] = value
        return found

    @staticmethod
    def of_arrays(arrays: dict[tuple[str, ...], Array]) -> ResidualArrays:
        parts: dict = {}
        for (name, *key), array in arrays.items():
            parts[name] = parts.get(name, {}) | {key[0]: array} if key else array
        return ResidualArrays(**parts)

    def __getitem__(self, rows: slice) -> ResidualArrays:
        return ResidualArrays.of_arrays({key: array[rows] for key, array in self.arrays().items()})


def joined(stacks: Sequence[ResidualArrays]) -> ResidualArrays:
    each = [stack.arrays() for stack in stacks]
    return ResidualArrays.of_arrays(
        {key: np.concatenate([part[key] for part in each]) for key in each[0]}
    )
