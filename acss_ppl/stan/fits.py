"""Reads a user's fit of a Stan program, and refuses one of another program or of other data.

A fit may be CmdStan's CSV files, a CmdStanPy or stanli fit, ArviZ data or a dict. Three facts about
true posterior draws θ are checked, as far as the fit allows:

- the log density that the sampler recorded equals the program's, up to a constant;
- over many draws, the gradient ∇ log p(θ | y) has mean zero;
- a single draw lies only a little below the peak along each coordinate.
"""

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
"""The relative error of a saved number. CmdStan writes six digits, or eight from version 2.37 on."""
_MIN_ROUNDED_ENTRIES = 10
"""A constraint such as a sum gathers each entry's rounding. A scalar is allowed that of so many."""
_DRAWS_JUDGED = 200
"""So many evenly spaced draws are compared with the program. Each costs a gradient."""
_MAX_RECORDED_ERROR = 0.02
"""For the median error of the recorded log density, beyond what rounding explains."""
_MIN_DRAWS_FOR_A_MEAN = 50
"""With fewer, the gradient's mean is too noisy, and single draws are judged instead."""
_MAX_GRADIENT_OFFSET = 1.5
"""For the gradient's mean over its standard deviation: ten standard errors of 50 independent draws."""
_DRAWS_CLIMBED = 5
_MAX_COORDINATES_CLIMBED = 30
"""Those of the smallest variables come first, since the data say most about them."""
_MAX_DOUBLINGS = 30
"""For the step along one coordinate, which starts at a gain of about 1."""
_MAX_GAIN = 12
"""In log density. A true draw's gain is about exponential, so e⁻¹² bounds the chance of a false refusal."""
_RELATIVE_MARGIN = 1e-9
"""How far inside its constraint a value is put, if rounding left it on the edge."""
_TINY = 1e-300
"""A positive number that stands in for zero."""


def positions_by_name(columns: Sequence[str]) -> dict[str, Array]:
    """Return for each variable the positions of its columns, such as "y.2.1", in its own shape.

    A variable that lacks a column for some entry is left out.
    """
    entries: dict[str, dict[tuple[int, ...], int]] = {}
    for position, column in enumerate(columns):
        name, *index = column.split(".")
        if all(map(str.isdecimal, index)):  # Others are parts of tuples or of complex numbers.
            entries.setdefault(name, {})[tuple(map(int, index))] = position
    positions = {}
    for name, by_index in entries.items():
        shape = max(by_index)
        if len(by_index) == math.prod(shape):
            positions[name] = np.array([by_index[index] for index in sorted(by_index)]).reshape(
                shape
            )
    return positions


def variable_names(columns: Sequence[str]) -> list[str]:
    """Return the name of the variable that each column, such as "y.2.1", belongs to."""
    return [column.split(".")[0] for column in columns]


def as_dataset(draws: Mapping[str, Array]) -> xr.Dataset:
    """Return arrays of shape (chains, draws, ...) as a group of ArviZ data."""
    return xr.Dataset(
        {
            name: (["chain", "draw", *(f"{name} {k}" for k in range(2, values.ndim))], values)
            for name, values in draws.items()
        }
    )


def groups_in(fit: Any) -> Any:
    """Return CmdStan's files, or a fit that can convert itself, as ArviZ's groups. Others pass as is."""
    files = _files_of(fit)
    if files is None:
        return fit.to_arviz() if hasattr(fit, "to_arviz") else fit
    columns, table = _read_chains(files)
    draws = {name: table[..., positions] for name, positions in positions_by_name(columns).items()}
    stats = {
        "lp": draws["lp__"],
        "diverging": draws.get("divergent__", np.zeros(table.shape[:2])) == 1,
    }
    variables = {name: values for name, values in draws.items() if not name.endswith("__")}
    return SimpleNamespace(posterior=as_dataset(variables), sample_stats=as_dataset(stats))


def _files_of(fit: Any) -> list[Path] | None:
    """Return the CSV files of a CmdStanPy fit, a file, a folder, a pattern or a list, or else None."""
    fit = cmdstanpy_files(fit) or fit
    if isinstance(fit, str | os.PathLike):
        path = Path(fit).expanduser()
        if path.is_file():
            return [path]
        matches = path.glob("*.csv") if path.is_dir() else map(Path, glob.glob(str(path)))
        return sorted(matches) or [path]
    is_list = isinstance(fit, list | tuple) and fit
    if is_list and all(isinstance(path, str | os.PathLike) for path in fit):
        return [Path(path).expanduser() for path in fit]
    return None


def _read_chains(files: list[Path]) -> tuple[list[str], Array]:
    """Return the columns' names, and a table of (chains, draws, columns) with short chains padded."""
    headers, chains = zip(*map(_read_chain, files), strict=True)
    for path, header in zip(files, headers, strict=True):
        if header != headers[0]:
            raise ModelError(
                f"The CmdStan files {str(files[0])!r} and {str(path)!r} have different columns, so "
                "they are not chains of one fit."
            )
    table = np.full((len(chains), max(map(len, chains)), len(headers[0])), np.nan)
    for k, rows in enumerate(chains):
        table[k, : len(rows)] = rows
    return headers[0], table


def _read_chain(path: Path) -> tuple[list[str], Array]:
    """Return the columns' names in one of CmdStan's files, and its draws after the warm-up."""

    def fault(cause: str) -> ModelError:
        return ModelError(f"The CmdStan file {str(path)!r} cannot be used: {cause}.")

    text = read_text(path, "CmdStan file")
    method = re.search(r"^#\s*method\s*=\s*(\w+)", text, re.M)
    if method and method[1] != "sample":
        raise fault(f"it comes from the method {method[1]}, and the test needs draws by NUTS")
    columns: list[str] = []
    rows: list[list[float]] = []
    lines = text.split("\n")
    for number, line in enumerate(lines, 1):
        if line.startswith("#") or not line.strip(" \t,"):
            if "Adaptation terminated" in line:
                rows = []  # They were the warm-up.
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


class Fits:
    """Reads fits of one program to one data set, and refuses those of any other."""

    def __init__(self, text: ProgramText, syntax: Syntax, data: Mapping[str, Array]) -> None:
        self._text = text
        self._syntax = syntax
        self.data = data

    def __getstate__(self) -> dict[str, Any]:
        """Leave out stanli's model, which cannot be pickled. It is built again when it is needed."""
        return {name: value for name, value in vars(self).items() if name != "model"}

    @cached_property
    def model(self) -> Any:
        """The program in stanli, with BridgeStan's interface."""
        return runtime.bridge(runtime.variant(self._text, self._syntax), self.data)

    @cached_property
    def positions(self) -> dict[str, Array]:
        """The positions of each parameter's entries in Stan's flat vector of constrained values."""
        return positions_by_name(self.model.param_names())

    def read(self, fit: Any) -> NamedDraws:
        """Return a fit's draws of the parameters, or raise `ModelError` if they are not this posterior's."""
        groups = groups_of(groups_in(fit))
        require_of(self.data, groups.constant_data)
        shapes = {name: positions.shape for name, positions in self.positions.items()}
        draws = read_draws(groups, shapes, self.data)
        draws = replace(draws, values=self._unrounded(draws.values))
        recorded = None
        # These libraries' log densities have other Jacobians than Stan's.
        is_stans = groups.posterior.attrs.get("inference_library") not in ("pymc", "numpyro")
        if is_stans and "lp" in (groups.sample_stats or ()):
            length = next(iter(draws.values.values())).shape[1]
            # `numbers` are the positions in the fit of the chains that were kept: empty ones are left
            # out.
            recorded = groups.sample_stats["lp"].values[draws.numbers, :length].ravel()
        with np.errstate(all="ignore"):
            self._require_this_posterior(draws, recorded)
        return draws

    def unconstrained(self, values: Mapping[str, Array]) -> Array:
        """Return one draw as Stan's flat vector of unconstrained values."""
        flat = np.empty(sum(positions.size for positions in self.positions.values()))
        for name, positions in self.positions.items():
            flat[positions] = values[name]
        try:
            return self.model.param_unconstrain(flat)
        except (RuntimeError, ValueError) as error:
            raise ModelError(
                f"A posterior draw is impossible under the Stan program: {error}"
            ) from error

    def _unrounded(self, draws: dict[str, Array]) -> dict[str, Array]:
        """Return the draws moved back inside the constraints that rounding has made them break."""
        bounds = self._bounds()
        declared = self._syntax.declared("parameters")
        unrounded = {}
        for name, given in draws.items():
            stan_type = declared[name].type if name in declared else None
            type_name = stan_type.name if stan_type else ""
            with np.errstate(all="ignore"):
                moved = _inside_bounds(given.astype(float), bounds.get(name, {}))
                moved = _onto_type(moved, type_name)
            # Anything further off is no rounding, and is refused later.
            n_entries = max(given[0, 0].size, _MIN_ROUNDED_ENTRIES)
            is_near = np.abs(moved - given) <= _ROUNDING * (1 + np.abs(given)) * n_entries
            unrounded[name] = np.where(is_near, moved, given)
        return unrounded

    def _bounds(self) -> dict[str, dict[str, Array]]:
        """Return the declared bounds by variable and side. One that reads a parameter is NaN."""
        run = Execution(self._syntax, self.data)
        try:
            run.run_blocks("data", "transformed data", "parameters")
        except NotRead:
            return {}
        return {
            name: {side: run.dag.value[nodes] for side, nodes in sides.items()}
            for name, sides in run.bounds.items()
        }

    def _log_density_and_gradient(self, point: Array) -> tuple[float, Array]:
        """Return both at an unconstrained point, or −∞ and NaN where Stan rejects it."""
        try:
            return self.model.log_density_gradient(point)
        except RuntimeError:
            return -np.inf, np.full(point.size, np.nan)

    def _require_this_posterior(self, draws: NamedDraws, recorded: Array | None) -> None:
        """Raise `ModelError` if the draws fail a check in this module's docstring.

        `recorded` has the sampler's log density for every draw, chain by chain, or is None if it is not
        Stan's.
        """
        flat = {
            name: values.reshape(-1, *values.shape[2:]) for name, values in draws.values.items()
        }
        n_draws = len(next(iter(flat.values())))
        judged = np.unique(np.linspace(0, n_draws - 1, _DRAWS_JUDGED).astype(int))
        points = np.array(
            [self.unconstrained({name: values[k] for name, values in flat.items()}) for k in judged]
        )
        evaluations = [self._log_density_and_gradient(point) for point in points]
        log_densities = np.array([log_density for log_density, _ in evaluations])
        gradients = np.array([gradient for _, gradient in evaluations])
        if not np.isfinite(log_densities).any():
            raise _foreign_fit("its draws are impossible under this one")

        if recorded is not None and n_draws > 1:
            errors = log_densities - recorded[judged]
            sensitivities = (np.abs(gradients) * (1 + np.abs(points))).sum(axis=1)
            rounding = _ROUNDING * (np.abs(log_densities) + sensitivities)
            if np.nanmedian(np.abs(errors - np.nanmedian(errors)) - rounding) > _MAX_RECORDED_ERROR:
                raise _foreign_fit("the log density that it recorded is not this program's")

        names = variable_names(self.model.param_unc_names())
        if n_draws >= _MIN_DRAWS_FOR_A_MEAN:
            astray = _off_centre_coordinate(gradients, draws)
        else:
            astray = self._coordinate_far_from_peak(points[-_DRAWS_CLIMBED:], names)
        if astray is not None:
            raise _foreign_fit(f"its draws of {names[astray]!r} lie away from this one's")

    def _coordinate_far_from_peak(self, points: Array, names: list[str]) -> int | None:
        """Return a coordinate along which every point lies too far below the peak, if there is one."""
        size_of_variable = Counter(names)
        sizes = [size_of_variable[name] for name in names]
        coordinates = np.argsort(sizes, kind="stable")[:_MAX_COORDINATES_CLIMBED]
        least_gains = np.min([self._gains(point, coordinates) for point in points], axis=0)
        # The log is Bonferroni's allowance for the number of coordinates.
        if least_gains.max() > _MAX_GAIN + math.log(coordinates.size):
            return int(coordinates[least_gains.argmax()])
        return None

    def _gains(self, point: Array, coordinates: Array) -> list[float]:
        """Return how far the log density rises along each of these coordinates alone."""
        start, gradient = self._log_density_and_gradient(point)
        gains = []
        for coordinate in coordinates:
            step = np.eye(1, point.size, coordinate)[0] / gradient[coordinate]
            best = 0.0
            for _ in range(_MAX_DOUBLINGS):
                gain = self._log_density_and_gradient(point + step)[0] - start
                if not gain > best:
                    break
                best = gain
                step = 2 * step
            gains.append(best)
        return gains


def _foreign_fit(evidence: str) -> ModelError:
    return ModelError(
        f"The posterior is from another program or from other data: {evidence}. "
        "Sample it again, or leave it out."
    )


def _off_centre_coordinate(gradients: Array, draws: NamedDraws) -> int | None:
    """Return a coordinate whose gradient has a mean far from zero, if the chains have converged.

    Unconverged draws are let through here, and give no verdict later.
    """
    offsets = np.nan_to_num(np.abs(gradients.mean(axis=0)) / (gradients.std(axis=0) + _TINY))
    # `is_scattered` means a poor R-hat, or many draws of far lower density than the rest.
    if offsets.max() > _MAX_GRADIENT_OFFSET and not draws.convergence().is_scattered:
        return int(offsets.argmax())
    return None


def _inside_bounds(values: Array, bounds: Mapping[str, Array]) -> Array:
    """Return the nearest values that lie strictly between the bounds."""
    for side, inwards in (("lower", 1), ("upper", -1)):
        if side in bounds:
            bound = bounds[side]
            inside = bound + inwards * np.maximum(_RELATIVE_MARGIN * np.abs(bound), _TINY)
            values = np.where(inwards * (values - bound) <= 0, inside, values)
    return values


def _onto_type(values: Array, type_name: str) -> Array:
    """Return the nearest values that meet the constraints of a type, such as a simplex's sum."""
    if type_name == "ordered":
        return _strictly_increasing(values)
    if type_name == "positive_ordered":
        return _strictly_increasing(np.maximum(values, _TINY))
    if type_name in ("simplex", "row_stochastic_matrix", "column_stochastic_matrix"):
        values = np.maximum(values, _TINY)
        return values / values.sum(-2 if type_name.startswith("column") else -1, keepdims=True)
    if type_name in ("unit_vector", "cholesky_factor_corr"):
        return values / np.linalg.norm(values, axis=-1, keepdims=True)
    if type_name.startswith("sum_to_zero"):
        for axis in (-1, -2) if type_name.endswith("matrix") else (-1,):
            values = values - values.mean(axis, keepdims=True)
    return values


def _strictly_increasing(values: Array) -> Array:
    """Nudge values up along the last axis until each exceeds the one before, as `ordered` requires."""
    values = values.copy()
    for k in range(1, values.shape[-1]):
        previous = values[..., k - 1]
        just_above = previous + _RELATIVE_MARGIN * (1e-3 + np.abs(previous))  # Also at zero.
        values[..., k] = np.where(values[..., k] > previous, values[..., k], just_above)
    return values
