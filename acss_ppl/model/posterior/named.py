"""Posterior draws by their variables' names: the one reader of a fit that the user brings."""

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
    """Chains of draws, on the variables' natural scale."""

    values: dict[str, Array]
    """Each of shape (chains, draws, ...)."""
    sampler: str = "given"
    divergences: float = 0.0
    """The share of the steps that were divergent."""
    numbers: Array | None = None
    """Each chain's position in the user's posterior, whose empty chains are left out here."""
    log_density: Array | None = None
    """As the sampler recorded it, of shape (chains, draws)."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of chains, and that of the draws in each."""
        return next(iter(self.values.values())).shape[:2]

    def convergence(self, except_for: Collection[str] = ()) -> Convergence:
        """Diagnose the chains, without the variables in `except_for`."""
        judged = {name: draws for name, draws in self.values.items() if name not in except_for}
        return diagnose_by_name(judged, self.divergences, None if except_for else self.log_density)

    def pick(self, rng: np.random.Generator) -> tuple[dict[str, Array], list[int]]:
        """Return one draw at random, and its chain and position."""
        chain, position = map(int, rng.integers(self.shape))
        values = {name: np.array(draws[chain, position]) for name, draws in self.values.items()}
        return values, [chain if self.numbers is None else int(self.numbers[chain]), position]


def read_draws(
    posterior: Any,
    shapes: Mapping[str, tuple[int, ...]] | None,
    data: Mapping[str, Array],
    dims: Mapping[str, Sequence[str | None]] | None = None,
) -> NamedDraws:
    """Read a fit's draws, and cut off the padding of a run that was stopped.

    Parameters
    ----------
    posterior
        ArviZ data, or a dict of arrays with the draws on their first axis.
    shapes
        The variables that it must hold. If this is None, all its variables are read.
    data
        The observed values that it must have been fitted to, if it recorded any.
    dims
        The order of each variable's named axes in the model.
    """
    groups = groups_of(posterior)
    require_of(data, groups.observed_data)
    arrays = {
        str(name): _in_model_order(draws, (dims or {}).get(name, ()))
        for name, draws in groups.posterior.items()
        if shapes is None or name in shapes
    }
    if shapes is not None:
        arrays = _with_shapes(arrays, shapes)
    # A generated quantity may well be NaN throughout, which is no padding.
    parameters = [
        draws
        for draws in arrays.values()
        if shapes or draws.dtype.kind != "f" or not np.isnan(draws[0, :1]).any()
    ]
    numbers, length = _without_padding(parameters or list(arrays.values()))
    diverging = recorded_statistic(groups, ["diverging"])
    log_density = recorded_log_density(groups)
    return NamedDraws(
        {name: draws[numbers, :length] for name, draws in arrays.items()},
        divergences=0.0 if diverging is None else float(diverging[numbers, :length].mean()),
        numbers=numbers,
        log_density=None if log_density is None else log_density[numbers, :length],
    )


def cmdstanpy_files(fit: Any) -> list[str]:
    """Return the CSV files of a CmdStanPy fit by any method, and none for any other object."""
    holder = getattr(fit, "runset", fit)  # CmdStanPy 1 keeps them there.
    if hasattr(holder, "csv_file"):
        return [holder.csv_file]
    return list(getattr(holder, "csv_files", ()))


def groups_of(idata: Any, needed: str = "posterior") -> SimpleNamespace:
    """Return the groups that matter here, as data sets or None, from either version of ArviZ.

    The fit must have a posterior, or else the group that is `needed`.
    """
    if isinstance(idata, dict):
        idata = SimpleNamespace(posterior=_as_one_chain(idata))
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
    groups = SimpleNamespace()
    for name in _GROUPS:
        group = getattr(idata, name, None)
        setattr(groups, name, group.to_dataset() if isinstance(group, xr.DataTree) else group)
    return groups


def require_of(data: Mapping[str, Array | None], recorded: Any) -> None:
    """Refuse a fit whose `recorded` group of observed or constant data, if any, differs from `data`."""
    for name, values in data.items():
        is_known = values is not None and name in (recorded or ())
        if is_known and not are_the_same(values, recorded[name].values):
            raise ModelError(
                f"The posterior was fitted to other data: its {name!r} differs from the model's. "
                "Sample it again, or leave the posterior out."
            )


def recorded_statistic(groups: SimpleNamespace, names: list[str]) -> Array | None:
    """Return the first of these statistics that the sampler recorded for each draw, if any."""
    sizes = groups.posterior.sizes
    for name in names:
        if groups.sample_stats is not None and name in groups.sample_stats:
            values = groups.sample_stats[name].values
            if values.shape[:2] == (sizes["chain"], sizes["draw"]):
                return values
    return None


def recorded_log_density(groups: SimpleNamespace) -> Array | None:
    """Return the sampler's log density, of shape (chains, draws), if it recorded one for each draw."""
    recorded = recorded_statistic(groups, ["lp", "logp"])
    return recorded if recorded is not None and recorded.ndim == 2 else None


def _in_model_order(draws: xr.DataArray, model_dims: Sequence[str | None]) -> Array:
    named = [dim for dim in model_dims if dim in draws.dims]
    are_all_named = len(named) == draws.ndim - 2
    return draws.transpose("chain", "draw", *(named if are_all_named else [...])).values


def _with_shapes(
    arrays: dict[str, Array], shapes: Mapping[str, tuple[int, ...]]
) -> dict[str, Array]:
    """Return the arrays in the order of `shapes`. Refuse one that is missing, or of another shape."""
    if missing := [name for name in shapes if name not in arrays]:
        raise ModelError(
            f"The posterior has no draws of {listed(missing)}, so it is from another model, or those "
            "were left out of its var_names."
        )
    for name, shape in shapes.items():
        if arrays[name].shape[2:] != shape:
            raise ModelError(
                f"The posterior is from another model: its {name!r} has shape "
                f"{arrays[name].shape[2:]}, not {shape}."
            )
    return {name: arrays[name] for name in shapes}


def _as_one_chain(draws: dict[Any, Any]) -> xr.Dataset:
    """Turn arrays by name, with draws on their first axis, into an ArviZ posterior of one chain."""
    arrays = {str(name): np.asarray(values) for name, values in draws.items()}
    lengths = {values.shape[:1] for values in arrays.values()}
    if len(lengths) != 1 or () in lengths:
        raise ValueError(
            "A posterior that is a dict needs arrays with equally many draws, on their first axis."
        )
    variables = {}
    for name, values in arrays.items():
        further_dims = [f"{name} {axis}" for axis in range(2, values.ndim + 1)]
        variables[name] = (["chain", "draw", *further_dims], values[None])
    return xr.Dataset(variables)


def _without_padding(arrays: list[Array]) -> tuple[Array, int]:
    """Return the chains that have draws, and how many all of them have. A stopped run pads with NaN."""
    has_nan = [np.isnan(v.astype(float)).any(axis=tuple(range(2, v.ndim))) for v in arrays]
    is_nan = np.any(has_nan, axis=0)
    if np.any(is_nan[:, :-1] & ~is_nan[:, 1:]):
        raise ModelError(
            "The posterior has NaN among its draws, and not only as padding after them. Sample it "
            "again, or leave the posterior out."
        )
    lengths = np.sum(~is_nan, axis=1)
    if not lengths.any():
        raise ModelError("The posterior has no draws: its run was stopped before the first one.")
    # A chain that had hardly begun would cut all the others too short to check.
    numbers = np.flatnonzero(lengths >= min(FEWEST_FOR_R_HAT, int(lengths.max())))
    return numbers, int(lengths[numbers].min())
