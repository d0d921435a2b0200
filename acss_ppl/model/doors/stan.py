"""A Stan program that generates replicates of its data. stanli runs it, so nothing is compiled."""

from __future__ import annotations

import copy
import json
import os
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import joblib
import numpy as np

from acss_ppl.base.arrays import Array, generic_direction, stream
from acss_ppl.base.errors import ModelError, listed, quietly
from acss_ppl.base.parallel import stop_if_cancelled
from acss_ppl.base.progress import forecast, progress
from acss_ppl.engine.tape.stanli_runtime import StanUnavailable, fewest_threads, load
from acss_ppl.model.doors import stan_text
from acss_ppl.model.doors.model import AtDraw, Simulable, Values, layout_of, smallest_first
from acss_ppl.model.doors.recurrence import closed
from acss_ppl.model.guards.derived import is_made_from
from acss_ppl.model.likelihood.simulation import Draw
from acss_ppl.model.posterior.chains import SAMPLING, SKIPPING, Effort, seed_from
from acss_ppl.model.posterior.named import NamedDraws, read_draws
from acss_ppl.model.reading.declaration import as_names
from acss_ppl.model.structure.covariates import ModelCovariates, from_arrays
from acss_ppl.model.structure.structure import Structure

_RUNS = ((300, 0.85), (1000, 0.97))
"""The draws of each chain, after as many of warm-up, and NUTS's target acceptance."""
_PILOTS, _DRAWS_JUDGED, _OFF_CENTRE = 60, 200, 1.5
_FEWEST_LATENT = 5
_building = threading.Lock()
Density = Callable[[Array], tuple[float, Array]]


class StanProgram(Simulable):
    """A Stan program with its data, for `check` and `goodness_of_fit`. It needs the extra `stan`.

    Parameters
    ----------
    code
        The program's text, or the path of its file.
    data
        A dict, or the path of a JSON file. Arrays with the rows of the observed variable are taken
        as covariates, or as groups where the program indexes with them.
    observed, replicated
        The name of the data to test, and of their replicate in `generated quantities`. Each may be a
        list. A replicate must be drawn at the program's parameters, group effects included.
    """

    reason = "the model is a Stan program"

    def __init__(
        self,
        code: str | os.PathLike[str],
        data: Mapping[str, Any] | str | os.PathLike[str],
        observed: str | Sequence[str] = "y",
        replicated: str | Sequence[str] = "y_rep",
    ) -> None:
        self._code, folder = _read_code(code)
        self._data, names, copies = _read_data(data), as_names(observed), as_names(replicated)
        if not names or len(names) != len(copies) or len(set(names)) < len(names):
            raise ValueError("observed and replicated must name equally many variables, each once.")
        if missing := [name for name in names if name not in self._data]:
            raise ModelError(
                f"observed names {listed(missing)}, but the data hold {listed(self._data)}."
            )
        self.layout, self.observed = layout_of({name: self._data[name] for name in names})
        self._mir = _parsed(self._code, folder)
        self._open_mir = _parsed(stan_text.without_bounds(self._code, names), folder)
        try:
            own = self._built(self._mir, self._data)
        except RuntimeError as error:
            raise ModelError(f"The Stan program does not accept its data: {error}") from error
        self._parameters = stan_text.places_by_name(own.param_names())
        if not self._parameters:
            raise ModelError(
                "The Stan program has no parameters, so there is nothing to condition on."
            )
        self._places = self._places_of(copies, own.param_names(include_gq=True))
        self._free = np.array([column.split(".")[0] for column in own.param_unc_names()])

    def __repr__(self) -> str:
        return f"StanProgram({listed(self.layout.names)} given {listed(self._parameters)})"

    def with_data(self, x: Array) -> StanProgram:
        other = copy.copy(self)
        vars(other).update(_data=self._with(x), observed=x, posterior=None)
        return other

    def _places_of(self, names: list[str], columns: list[str]) -> Array:
        found = stan_text.places_by_name(columns)
        generated = [name for name in found if name not in self._parameters]
        for name, block in zip(names, self.layout.blocks, strict=True):
            if name not in generated:
                raise ModelError(
                    f"The Stan program generates no {name!r}; its generated quantities are "
                    f"{listed(generated) or 'none'}. Draw a replicate of {block.name!r} there, and "
                    "give its name as replicated=."
                )
            if found[name].shape != block.shape:
                raise ModelError(
                    f"The replicate {name!r} has shape {found[name].shape}, but "
                    f"{block.name!r} has {block.shape}."
                )
        return np.concatenate([found[name].ravel() for name in names])

    @staticmethod
    def _built(mir: str, data: Mapping[str, Array]) -> Any:
        with _building:
            return load()[0].bridgestan_model(mir=mir, data=dict(data))

    def _density_given(self, x: Array) -> Density:
        """stanli's own model is quicker to build than BridgeStan's, but serves only one thread."""
        if fewest_threads() > 1:
            return self._built(self._open_mir, self._with(x)).log_density_gradient
        with _building, quietly(RuntimeWarning):
            return load()[0].Model(mir=self._open_mir, data=self._with(x)).log_prob_grad

    def _with(self, x: Array) -> dict[str, Array]:
        parts = self.layout.split(x).items()
        whole = {
            name: v if np.any(v % 1) or np.abs(v).max() >= 2**31 else v.astype(int)
            for name, v in parts
        }
        return self._data | whole

    def draws(self, posterior: Any, rng: np.random.Generator, effort: Effort) -> NamedDraws:
        if posterior is not None:
            shapes = {name: places.shape for name, places in self._parameters.items()}
            found = read_draws(posterior, shapes, self.layout.split(self.observed))
            if not found.convergence().has_failed:
                self._require_own(found)
            return found
        tried, seconds_a_draw = [], 0.0
        for count, acceptance in _RUNS:
            forecast(SAMPLING, count * seconds_a_draw, effort.progressbar, SKIPPING)
            started = time.perf_counter()
            with progress(SAMPLING, effort.progressbar):
                tried.append(self._sampled(count, acceptance, seed_from(rng), effort))
            seconds_a_draw = (time.perf_counter() - started) / count
            if not tried[-1].convergence().has_failed:
                break
        return tried[-1]

    def _sampled(self, count: int, acceptance: float, seed: int, effort: Effort) -> NamedDraws:
        try:
            with _building:
                model = load()[0].Model(mir=self._mir, data=self._data)
            fit = model.sample(
                chains=4,
                seed=seed,
                warmup=count,
                samples=count,
                delta=acceptance,
                parallel_chains=max(effort.cores or joblib.cpu_count(), fewest_threads()),
                refresh=0,
            )
        except RuntimeError as error:
            raise ModelError(
                f"Stan could not sample the program: {error} Or pass posterior=."
            ) from error
        values = {name: fit.draws(name) for name in self._parameters}
        return NamedDraws(values, "stan", float(np.sum(fit.divergences)) / (4 * count))

    def _unconstrained(self, model: Any, values: Values) -> Array:
        flat = np.empty(sum(places.size for places in self._parameters.values()))
        for name, places in self._parameters.items():
            flat[places] = values[name]
        try:
            return model.param_unconstrain(flat)
        except (RuntimeError, ValueError) as error:
            raise ModelError(
                f"A posterior draw is impossible under the Stan program: {error}"
            ) from error

    def _require_own(self, found: NamedDraws) -> None:
        """Over a true posterior the log density's gradient has mean zero."""
        model, rng = self._built(self._mir, self._data), stream(0, "draws to judge")
        if np.prod(next(iter(found.values.values())).shape[:2]) < _DRAWS_JUDGED:
            return
        points = (self._unconstrained(model, found.pick(rng)[0]) for _ in range(_DRAWS_JUDGED))
        slopes = np.array([_gradient(model.log_density_gradient, point) for point in points])
        offsets = np.nan_to_num(np.abs(slopes.mean(axis=0)) / (slopes.std(axis=0) + 1e-300))
        if offsets.max() > _OFF_CENTRE:
            raise ModelError(
                "The posterior is from another program or from other data: its draws of "
                f"{str(self._free[offsets.argmax()])!r} lie away from this one's. "
                "Sample it again, or leave it out."
            )

    def at(self, values: Values) -> AtDraw:
        point = self._unconstrained(self._built(self._mir, self._data), values)
        found = closed(partial(self._replicates, point), self.layout, self.observed)
        if found.uses_summaries:
            return found
        sizes = {name: int(np.sum(self._free == name)) for name in self._parameters}
        columns = [k for name in smallest_first(sizes) for k in np.flatnonzero(self._free == name)]

        def score(x: Array) -> Array:
            return np.array([self._scores_of(one, [point])[0, columns] for one in x])

        pilot = found.simulate(stream(0, "pilot"), _PILOTS)
        return replace(
            found,
            score=score if columns else None,
            scored=tuple(map(str, self._free[columns])),
            is_score_whole=len(columns) == point.size,
            warnings=self._if_too_wide(point, pilot) if np.isfinite(pilot).all() else (),
        )

    def _replicates(self, point: Array, x: Array) -> Draw:
        try:
            model = self._built(self._open_mir, self._with(x))
        except RuntimeError as error:
            raise ModelError(
                f"The replicates are no possible values of {listed(self.layout.names)}: {error}"
            ) from error

        def draw(rng: np.random.Generator, count: int) -> Array:
            own = model.new_rng(seed_from(rng))
            try:
                rows = [
                    model.param_constrain(point, include_gq=True, rng=own) for _ in range(count)
                ]
            except RuntimeError as error:
                raise ModelError(
                    f"The Stan program's generated quantities fail: {error}"
                ) from error
            return np.array([row[self._places] for row in rows])

        return draw

    def _scores_of(self, x: Array, points: Sequence[Array]) -> Array:
        stop_if_cancelled()
        try:
            density = self._density_given(x)
        except RuntimeError:
            return np.full((len(points), points[0].size), np.nan)
        return np.array([_gradient(density, point) for point in points])

    def _if_too_wide(self, point: Array, pilot: Array) -> tuple[str, ...]:
        """The score's variance is the likelihood's curvature, to which a prior only adds."""
        scores = np.array([self._scores_of(x, [point])[0] for x in pilot])
        spread = scores.std(axis=0)
        if not np.isfinite(spread).all() or not (varies := spread > 1e-9 * spread.max()).any():
            return ()
        step = 1e-3 * varies * np.sign(generic_direction(point.size)) / np.maximum(spread, 1e-3)
        moved = np.array([self._scores_of(x, [point + step])[0] for x in pilot])
        curvature, squares = (scores - moved) @ step, ((scores - scores.mean(axis=0)) @ step) ** 2
        # The median passes over the long tails that some scores have.
        if not np.median(squares) > 1.2 * curvature.mean() > 0:
            return ()
        return (
            "The replicates vary more than the program's density allows, so the p-value is not valid. "
            "Draw them from the same distribution as in the model block, at the same group effects.",
        )

    def structure(self) -> Structure:
        layout, code = self.layout, self._code
        arrays = {k: v for k, v in self._data.items() if v.ndim and k not in layout.names}
        indices = {
            k: v
            for k, v in arrays.items()
            if v.dtype.kind in "iu" and stan_text.indexes_with(code, k)
        }
        columns = from_arrays({k: v for k, v in arrays.items() if k not in indices}, layout)
        made = [name for name, values in columns.items() if self._follows_the_data(values)]
        named = {name: values for name, values in columns.items() if name not in made}
        used = [name for name in columns if stan_text.uses(code, name.split("[")[0])]
        fitted = np.array([named[name] for name in used if name in named]).reshape(-1, layout.size)
        return Structure(
            ModelCovariates(fitted.T, named),
            {name: values.astype(int) for name, values in from_arrays(indices, layout).items()},
            tuple(
                k
                for k, places in self._parameters.items()
                if places.size >= _FEWEST_LATENT and indices
            ),
            tuple(
                f"The program uses {name!r}, which seems to be made from the response. It stays fixed "
                "while the copies change, so the p-value is not valid. Name it in observed= too, with "
                "a replicate of its own."
                for name in made
                if name in used
            ),
        )

    def _follows_the_data(self, values: Array) -> bool:
        """Time may rise with a growth curve, so a column in strict order is let be."""
        return any(
            is_made_from(values[b.span], self.observed[b.span], [], False)
            and not np.all(np.diff(values[b.span]) > 0)
            for b in self.layout.blocks
        )


def _gradient(density: Density, point: Array) -> Array:
    try:
        return density(point)[1]
    except RuntimeError:
        return np.full(point.size, np.nan)


def _read_code(code: Any) -> tuple[str, Path | None]:
    """With the folder of its `#include` files."""
    if isinstance(code, str) and "{" in code:
        return code, None
    if not isinstance(code, str | os.PathLike):
        raise TypeError(
            f"code must be a Stan program's text or its path; got {type(code).__name__}."
        )
    path = Path(code).expanduser()
    if not os.path.isfile(path):
        raise ModelError(f"code is neither a Stan program nor a file: {os.fspath(code)[:80]!r}.")
    return path.read_text("utf-8-sig"), path.parent


def _read_data(data: Any) -> dict[str, Array]:
    if isinstance(data, str | os.PathLike):
        data = json.loads(Path(data).expanduser().read_text("utf-8-sig"))
    if not isinstance(data, Mapping):
        raise TypeError(
            f"data must be a dict or the path of a JSON file; got {type(data).__name__}."
        )
    found = {str(name): np.array(values) for name, values in data.items()}
    for name, values in found.items():
        if values.dtype.kind not in "biuf":
            raise ModelError(
                f"The Stan data {name!r} must hold numbers; give labels as whole codes."
            )
    return {k: v.astype(int) if v.dtype.kind == "b" else v for k, v in found.items()}


def _parsed(code: str, folder: Path | None) -> str:
    try:
        import bridgestan  # noqa: F401

        stanli = load()[0]
    except (ImportError, StanUnavailable) as error:
        raise ImportError(
            "StanProgram needs stanli and bridgestan: install the extra `stan`."
        ) from error
    try:
        with _building:
            return str(stanli.stan_to_mir(code, folder))
    except RuntimeError as error:
        raise ModelError(f"The Stan program does not parse. {error}") from error
