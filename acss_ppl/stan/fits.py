"""A user's fit of a Stan program: CmdStan's CSV files, a CmdStanPy or stanli fit, ArviZ data or a dict."""

from __future__ import annotations

import glob
import math
import os
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import xarray as xr

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import ModelError
from acss_ppl.model.posterior.named import (
    NamedDraws,
    cmdstanpy_files,
    groups_of,
    read_draws,
    require_of,
)
from acss_ppl.stan import runtime
from acss_ppl.stan.statements import Execution
from acss_ppl.stan.syntax import Syntax
from acss_ppl.stan.text import NotRead, ProgramText, read_text

_ROUNDING = 1e-5
"""CmdStan writes six digits, or eight from version 2.37 on."""
_DRAWS_JUDGED, _FEWEST_FOR_A_MEAN, _OFF_CENTRE = 200, 50, 1.5
_DRAWS_CLIMBED, _MOST_CLIMBED = 5, 30


def places_by_name(columns: Sequence[str]) -> dict[str, Array]:
    """For each variable the positions of its columns, such as "y.2.1", in its own shape."""
    entries: dict[str, dict[tuple[int, ...], int]] = {}
    for position, column in enumerate(columns):
        name, *index = column.split(".")
        if all(map(str.isdecimal, index)):  # Others are parts of tuples or of complex numbers.
            entries.setdefault(name, {})[tuple(map(int, index))] = position
    found = {}
    for name, own in entries.items():
        if len(own) == math.prod(shape := max(own)):
            found[name] = np.array([own[index] for index in sorted(own)]).reshape(shape)
    return found


def as_dataset(draws: Mapping[str, Array]) -> xr.Dataset:
    """Each array has the chains and the draws on its first two axes."""
    return xr.Dataset(
        {
            name: (["chain", "draw", *(f"{name} {k}" for k in range(2, values.ndim))], values)
            for name, values in draws.items()
        }
    )


def _chain_in(path: Path) -> tuple[list[str], Array]:
    def fault(cause: str) -> ModelError:
        return ModelError(f"The CmdStan file {str(path)!r} cannot be used: {cause}.")

    text, columns = read_text(path, "CmdStan file"), list[str]()
    rows: list[list[float]] = []
    if (method := re.search(r"^#\s*method\s*=\s*(\w+)", text, re.M)) and method[1] != "sample":
        raise fault(f"it comes from the method {method[1]}, and the test needs draws by NUTS")
    lines = text.split("\n")
    for number, line in enumerate(lines, 1):
        if line.startswith("#") or not line.strip(" \t,"):
            rows = [] if "Adaptation terminated" in line else rows  # They were the warm-up.
            continue
        fields = [field.strip().strip('"') for field in line.split(",")]
        if not columns:
            columns = [re.sub(r"\[(\d+)\]", r".\1", field) for field in fields]
            if "lp__" not in columns or len(set(columns)) < len(columns):
                raise fault(
                    f"line {number} is not its header, which has lp__ and each name once, between commas"
                )
        elif number == len(lines) and len(fields) < len(columns):
            break  # The run was stopped in the middle of a line.
        elif len(fields) != len(columns):
            raise fault(f"line {number} has {len(fields)} values, and the header {len(columns)}")
        else:
            try:
                rows.append(list(map(float, fields)))
            except ValueError as error:
                raise fault(
                    f"line {number} holds something other than numbers ({error})"
                ) from error
    if not rows:
        raise fault("it has no draws")
    return columns, np.array(rows)


def _files_of(fit: Any) -> list[Path] | None:
    fit = cmdstanpy_files(fit) or fit
    if isinstance(fit, str | os.PathLike):
        path = Path(fit).expanduser()
        found = path.glob("*.csv") if path.is_dir() else map(Path, glob.glob(str(path)))
        return [path] if path.is_file() else sorted(found) or [path]
    is_list = isinstance(fit, list | tuple) and fit
    if is_list and all(isinstance(path, str | os.PathLike) for path in fit):
        return [Path(path).expanduser() for path in fit]
    return None


def groups_in(fit: Any) -> Any:
    """As ArviZ data would have it."""
    if (files := _files_of(fit)) is None:
        return fit.to_arviz() if hasattr(fit, "to_arviz") else fit
    chains = [_chain_in(path) for path in files]
    for path, (columns, _) in zip(files, chains, strict=True):
        if columns != chains[0][0]:
            raise ModelError(
                f"The CmdStan files {str(files[0])!r} and {str(path)!r} have different columns, so "
                "they are not chains of one fit."
            )
    length = max(len(rows) for _, rows in chains)
    table = np.array(
        [
            np.pad(rows, ((0, length - len(rows)), (0, 0)), constant_values=np.nan)
            for _, rows in chains
        ]
    )
    draws = {name: table[..., at] for name, at in places_by_name(chains[0][0]).items()}
    stats = {
        "lp": draws["lp__"],
        "diverging": draws.get("divergent__", np.zeros(table.shape[:2])) == 1,
    }
    kept = {name: values for name, values in draws.items() if not name.endswith("__")}
    return SimpleNamespace(posterior=as_dataset(kept), sample_stats=as_dataset(stats))


class Fits:
    """Reads fits of one program to one data set, and refuses those of any other."""

    def __init__(self, text: ProgramText, syntax: Syntax, data: Mapping[str, Array]) -> None:
        self._text, self._syntax, self.data = text, syntax, data

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "model"}

    @cached_property
    def model(self) -> Any:
        return runtime.bridge(runtime.variant(self._text, self._syntax), self.data)

    @cached_property
    def places(self) -> dict[str, Array]:
        return places_by_name(self.model.param_names())

    def read(self, fit: Any) -> NamedDraws:
        groups = groups_of(groups_in(fit))
        require_of(self.data, groups.constant_data)
        found = read_draws(groups, {k: v.shape for k, v in self.places.items()}, self.data)
        found = replace(found, values=self._unrounded(found.values))
        recorded = None
        is_stans = groups.posterior.attrs.get("inference_library", "stan") not in (
            "pymc",
            "numpyro",
        )
        if is_stans and "lp" in (groups.sample_stats or ()):
            length = next(iter(found.values.values())).shape[1]
            recorded = groups.sample_stats["lp"].values[found.numbers, :length].ravel()
        with np.errstate(all="ignore"):
            self._require_own(found, recorded)
        return found

    def _unrounded(self, draws: dict[str, Array]) -> dict[str, Array]:
        try:
            run = Execution(self._syntax, self.data).run_blocks(
                "data", "transformed data", "parameters"
            )
            bounds = {
                name: {side: run.dag.value[nodes] for side, nodes in own.items()}
                for name, own in run.bounds.items()
            }
        except NotRead:
            bounds = {}
        found, declared = {}, self._syntax.declared("parameters")
        for name, given in draws.items():
            own = declared[name].type if name in declared else None
            with np.errstate(all="ignore"):
                new = _within(given.astype(float), own.name if own else "", bounds.get(name, {}))
            # Anything further off is no rounding, and is refused later.
            is_near = np.abs(new - given) <= _ROUNDING * (1 + np.abs(given)) * max(
                given[0, 0].size, 10
            )
            found[name] = np.where(is_near, new, given)
        return found

    def unconstrained(self, values: Mapping[str, Array]) -> Array:
        flat = np.empty(sum(places.size for places in self.places.values()))
        for name, places in self.places.items():
            flat[places] = values[name]
        try:
            return self.model.param_unconstrain(flat)
        except (RuntimeError, ValueError) as error:
            raise ModelError(
                f"A posterior draw is impossible under the Stan program: {error}"
            ) from error

    def _at(self, point: Array) -> tuple[float, Array]:
        try:
            return self.model.log_density_gradient(point)
        except RuntimeError:
            return -np.inf, np.full(point.size, np.nan)

    def _require_own(self, found: NamedDraws, recorded: Array | None) -> None:
        def refuse(evidence: str) -> ModelError:
            return ModelError(
                f"The posterior is from another program or from other data: {evidence}. "
                "Sample it again, or leave it out."
            )

        flat = {name: v.reshape(-1, *v.shape[2:]) for name, v in found.values.items()}
        count = len(next(iter(flat.values())))
        chosen = np.unique(np.linspace(0, count - 1, _DRAWS_JUDGED).astype(int))
        points = np.array(
            [self.unconstrained({k: v[at] for k, v in flat.items()}) for at in chosen]
        )
        values, slopes = map(np.array, zip(*map(self._at, points), strict=True))
        if not np.isfinite(values).any():
            raise refuse("its draws are impossible under this one")
        names = [column.split(".")[0] for column in self.model.param_unc_names()]
        if recorded is not None and count > 1:
            gaps = values - recorded[chosen]
            slack = _ROUNDING * (
                np.abs(values) + (np.abs(slopes) * (1 + np.abs(points))).sum(axis=1)
            )
            if np.nanmedian(np.abs(gaps - np.nanmedian(gaps)) - slack) > 0.02:
                raise refuse("the log density that it recorded is not this program's")
        if count >= _FEWEST_FOR_A_MEAN:
            # Over a true posterior the gradient has mean zero. Unconverged draws give no verdict.
            offsets = np.nan_to_num(np.abs(slopes.mean(axis=0)) / (slopes.std(axis=0) + 1e-300))
            if offsets.max() > _OFF_CENTRE and not found.convergence().is_scattered:
                raise refuse(f"its draws of {names[offsets.argmax()]!r} lie away from this one's")
            return
        sizes = np.array(list(map(Counter(names).get, names)))
        columns = np.argsort(sizes, kind="stable")[:_MOST_CLIMBED]
        gains = np.array([self._gains(point, columns) for point in points[-_DRAWS_CLIMBED:]])
        # Along one axis a true draw lies under the peak by about an exponential amount.
        if (least := gains.min(axis=0)).max() > 12 + math.log(columns.size):
            raise refuse(
                f"its draws of {names[columns[least.argmax()]]!r} lie away from this one's"
            )

    def _gains(self, point: Array, columns: Array) -> list[float]:
        """How far the log density rises along each of these axes alone."""
        (value, slope), found = self._at(point), []
        for column in columns:
            best, step = 0.0, np.eye(1, point.size, column)[0] / slope[column]
            for _ in range(30):
                if not (gain := self._at(point + step)[0] - value) > best:
                    break
                best, step = gain, 2 * step
            found.append(best)
        return found


def _within(values: Array, kind: str, bounds: Mapping[str, Array]) -> Array:
    """The nearest values that lie strictly inside a type's constraints."""
    for side, sign in (("lower", 1), ("upper", -1)):
        if side in bounds:
            inside = bounds[side] + sign * np.maximum(1e-9 * np.abs(bounds[side]), 1e-300)
            values = np.where(sign * (values - bounds[side]) <= 0, inside, values)
    if kind in ("ordered", "positive_ordered"):
        values = np.maximum(values, 1e-300) if kind != "ordered" else values.copy()
        for k in range(1, values.shape[-1]):
            least = values[..., k - 1] + 1e-9 * (1e-3 + np.abs(values[..., k - 1]))
            values[..., k] = np.where(values[..., k] > values[..., k - 1], values[..., k], least)
    elif kind in ("simplex", "row_stochastic_matrix", "column_stochastic_matrix"):
        values = np.maximum(values, 1e-300)
        values = values / values.sum(-2 if kind.startswith("column") else -1, keepdims=True)
    elif kind in ("unit_vector", "cholesky_factor_corr"):
        values = values / np.linalg.norm(values, axis=-1, keepdims=True)
    elif kind.startswith("sum_to_zero"):
        for axis in (-1, -2) if kind.endswith("matrix") else (-1,):
            values = values - values.mean(axis, keepdims=True)
    return values
