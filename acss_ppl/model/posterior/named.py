"""Posterior draws by name: the one reader of a fit that the user brings."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np
import xarray as xr

from acss_ppl.base.arrays import Array, are_the_same
from acss_ppl.base.errors import ModelError, listed
from acss_ppl.model.posterior.convergence import FEWEST_FOR_R_HAT, Convergence, diagnose_by_name

_GROUPS = ("posterior", "sample_stats", "observed_data", "constant_data", "posterior_predictive")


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
    posterior: Any,
    shapes: Mapping[str, tuple[int, ...]] | None,
    data: Mapping[str, Array],
    dims: Mapping[str, Sequence[str | None]] | None = None,
) -> NamedDraws:
    """From ArviZ data, or from a dict of arrays with the draws on their first axis.

    It must hold the variables in `shapes`, if they are known, and be of these `data`.
    """
    groups, found = groups_of(posterior), {}
    require_of(data, groups.observed_data)
    for name, draws in groups.posterior.items():
        if shapes is None or name in shapes:
            own = [dim for dim in (dims or {}).get(name, ()) if dim in draws.dims]
            is_named = len(own) == draws.ndim - 2
            found[str(name)] = draws.transpose(
                "chain", "draw", *(own if is_named else [...])
            ).values
    if shapes is not None:
        found = _in_shapes(found, shapes)
    # A generated quantity may well be NaN throughout, which is no padding.
    whole = {
        k: v
        for k, v in found.items()
        if shapes or v.dtype.kind != "f" or not np.isnan(v[0, :1]).any()
    }
    numbers, length = _without_padding({k: v.astype(float) for k, v in (whole or found).items()})
    values = {name: draws[numbers, :length] for name, draws in found.items()}
    return NamedDraws(values, "given", _divergent_share(groups, numbers, length), numbers)


def _in_shapes(found: dict[str, Array], shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Array]:
    if missing := [name for name in shapes if name not in found]:
        raise ModelError(
            f"The posterior has no draws of {listed(missing)}, so it is from another model, or those "
            "were left out of its var_names."
        )
    for name, shape in shapes.items():
        if found[name].shape[2:] != shape:
            raise ModelError(
                f"The posterior is from another model: its {name!r} has shape "
                f"{found[name].shape[2:]}, not {shape}."
            )
    return {name: found[name] for name in shapes}


def require_of(data: Mapping[str, Array | None], recorded: Any) -> None:
    """`recorded` is a fit's group of observed or constant data, if it has one."""
    for name, values in data.items():
        is_known = values is not None and name in (recorded or ())
        if is_known and not are_the_same(values, recorded[name].values):
            raise ModelError(
                f"The posterior was fitted to other data: its {name!r} differs from the model's. "
                "Sample it again, or leave the posterior out."
            )


def cmdstanpy_files(fit: Any) -> list[str]:
    """Return the CSV files of a CmdStanPy fit by any method, and none for any other object."""
    holder = getattr(fit, "runset", fit)  # CmdStanPy 1 keeps them there.
    if hasattr(holder, "csv_file"):
        return [holder.csv_file]
    return list(getattr(holder, "csv_files", ()))


def groups_of(idata: Any, needed: str = "posterior") -> SimpleNamespace:
    """The groups that matter here, as data sets or None, from either ArviZ."""
    if isinstance(idata, dict):
        idata = SimpleNamespace(posterior=_one_chain(idata))
    if getattr(idata, "posterior", None) is None and getattr(idata, needed, None) is None:
        if isinstance(idata, xr.Dataset | xr.DataTree) and "draw" in idata.dims:
            raise TypeError(
                "The posterior is only one group of a fit. Pass the whole of what pm.sample "
                "returned, and not its .posterior."
            )
        raise TypeError(
            f"The posterior must be what pm.sample returns; got {type(idata).__name__}. "
            "For a variational fit, pass its .sample()."
        )
    found = {name: getattr(idata, name, None) for name in _GROUPS}
    return SimpleNamespace(
        **{
            name: group.to_dataset() if isinstance(group, xr.DataTree) else group
            for name, group in found.items()
        }
    )


def _one_chain(draws: dict[Any, Any]) -> xr.Dataset:
    arrays = {str(name): np.asarray(values)[None] for name, values in draws.items()}
    if len({values.shape[1:2] for values in arrays.values()} - {()}) != 1 or any(
        v.ndim < 2 for v in arrays.values()
    ):
        raise ValueError(
            "A posterior that is a dict needs arrays with equally many draws, on their first axis."
        )
    return xr.Dataset(
        {
            k: (["chain", "draw", *(f"{k} {axis}" for axis in range(2, v.ndim))], v)
            for k, v in arrays.items()
        }
    )


def _divergent_share(groups: SimpleNamespace, numbers: Array, length: int) -> float:
    diverging = recorded_statistic(groups, ["diverging"])
    return 0.0 if diverging is None else float(diverging[numbers, :length].mean())


def _without_padding(natural: dict[str, Array]) -> tuple[Array, int]:
    """The chains that have draws, and how many all of them have. A stopped run pads with NaN."""
    is_nan = np.any(
        [np.isnan(v).any(axis=tuple(range(2, v.ndim))) for v in natural.values()], axis=0
    )
    lengths = np.sum(~is_nan, axis=1)
    if np.any(is_nan[:, :-1] & ~is_nan[:, 1:]):
        raise ModelError(
            "The posterior has NaN among its draws, and not only as padding after them. Sample it "
            "again, or leave the posterior out."
        )
    if not lengths.any():
        raise ModelError("The posterior has no draws: its run was stopped before the first one.")
    # A chain that had hardly begun would cut all the others too short to check.
    numbers = np.flatnonzero(lengths >= min(FEWEST_FOR_R_HAT, int(lengths.max())))
    return numbers, int(lengths[numbers].min())


def recorded_statistic(groups: SimpleNamespace, names: list[str]) -> Array | None:
    """The first of them that the sampler recorded for each draw."""
    stats, sizes = groups.sample_stats, groups.posterior.sizes
    found = (stats[name].values for name in names if stats is not None and name in stats)
    return next((v for v in found if v.shape[:2] == (sizes["chain"], sizes["draw"])), None)
