"""Posterior draws by name, for a model whose density we do not hold."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import ModelError, listed
from acss_ppl.model.posterior.convergence import Convergence, diagnose_by_name
from acss_ppl.model.posterior.given import divergent_share, groups_of, without_padding


@dataclass(frozen=True, eq=False)
class NamedDraws:
    values: dict[str, Array]
    """Each of shape (chains, draws, ...)."""
    sampler: str = "given"
    divergences: float = 0.0
    numbers: Array | None = None
    """Of the chains in the user's posterior, some of which may be empty."""

    def convergence(self, except_for: Collection[str] = ()) -> Convergence:
        judged = {name: v for name, v in self.values.items() if name not in except_for}
        return diagnose_by_name(judged, self.divergences)

    def pick(self, rng: np.random.Generator) -> tuple[dict[str, Array], list[int]]:
        """One draw, and its chain and position."""
        chain, draw = map(int, rng.integers(next(iter(self.values.values())).shape[:2]))
        values = {name: np.array(draws[chain, draw]) for name, draws in self.values.items()}
        return values, [chain if self.numbers is None else int(self.numbers[chain]), draw]


def read_draws(
    posterior: Any, shapes: Mapping[str, tuple[int, ...]] | None, data: Mapping[str, Array]
) -> NamedDraws:
    """From ArviZ data, or from a dict of arrays with the draws on their first axis.

    It must hold the variables in `shapes`, if they are known, and be of these `data`.
    """
    groups = groups_of(posterior)
    _require_of(data, groups.observed_data)
    found = {
        str(k): draws.transpose("chain", "draw", ...).values
        for k, draws in groups.posterior.items()
    }
    if shapes is not None:
        found = _in_shapes(found, shapes)
    # A generated quantity may well be NaN throughout, which is no padding.
    whole = {k: v for k, v in found.items() if v.dtype.kind != "f" or not np.isnan(v[0, :1]).any()}
    numbers, length = without_padding({k: v.astype(float) for k, v in (whole or found).items()})
    values = {name: draws[numbers, :length] for name, draws in found.items()}
    return NamedDraws(values, "given", divergent_share(groups, numbers, length), numbers)


def _in_shapes(found: dict[str, Array], shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Array]:
    if missing := [name for name in shapes if name not in found]:
        raise ModelError(
            f"The posterior has no draws of {listed(missing)}, so it is from another model."
        )
    for name, shape in shapes.items():
        if found[name].shape[2:] != shape:
            raise ModelError(
                f"The posterior is from another model: its {name!r} has shape "
                f"{found[name].shape[2:]}, not {shape}."
            )
    return {name: found[name] for name in shapes}


def _require_of(data: Mapping[str, Array], recorded: Any) -> None:
    for name, values in data.items():
        if recorded is not None and name in recorded:
            theirs = np.ravel(recorded[name].values)
            # JAX keeps single precision.
            if theirs.size != values.size or not np.allclose(theirs, values.ravel(), atol=0):
                raise ModelError(
                    f"The posterior was fitted to other data: its {name!r} differs from the model's. "
                    "Sample it again."
                )
