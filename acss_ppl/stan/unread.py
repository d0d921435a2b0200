"""A Stan program that cannot be read, and is tested through the replicates that it generates."""

from __future__ import annotations

import copy
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import joblib
import numpy as np

from acss_ppl.base.arrays import Array, generic_direction, stream
from acss_ppl.base.differences import CentralDifferences, ForwardDifferences
from acss_ppl.base.errors import ModelError, NoVerdict, listed
from acss_ppl.base.parallel import stop_if_cancelled
from acss_ppl.base.progress import forecast, progress
from acss_ppl.engine.tape.stanli_runtime import fewest_threads, load
from acss_ppl.model.adapters.interface import AtDraw, Simulable, Values, layout_of, smallest_first
from acss_ppl.model.adapters.recurrence import ReadsLaterRows, closed, steps_of
from acss_ppl.model.guards.derived import is_made_from
from acss_ppl.model.guards.suspicions import predicts_itself
from acss_ppl.model.likelihood.simulation import Draw
from acss_ppl.model.posterior.chains import SAMPLING, SKIPPING, RunOptions, seed_from
from acss_ppl.model.posterior.named import NamedDraws
from acss_ppl.model.reading.languages import STAN
from acss_ppl.model.structure.covariates import ModelCovariates, from_arrays
from acss_ppl.model.structure.structure import Structure
from acss_ppl.stan import runtime
from acss_ppl.stan.data import declared_bounds
from acss_ppl.stan.distributions import split_name
from acss_ppl.stan.draws import doubts_about_bounds
from acss_ppl.stan.fits import Fits
from acss_ppl.stan.replicates import failure, generated, places_of, require_whole
from acss_ppl.stan.syntax import Syntax, Tree, index_lists
from acss_ppl.stan.text import DataRefused, ProgramText

_RUNS = ((300, 0.85), (1000, 0.97), (3000, 0.99))
"""The draws of each chain, after as many of warm-up, and NUTS's target acceptance."""
_PILOTS, _MOST_TILTED, _ALARM = 60, 4, 5.0
_FEWEST_LATENT, _MOST_COLUMNS = 3, 200
_MODEL_BLOCKS = ("transformed data", "transformed parameters", "model")


class UnreadProgram(Simulable):
    def __init__(
        self,
        text: ProgramText,
        syntax: Syntax,
        data: dict[str, Array],
        replicates: Mapping[str, str],
        cause: str,
    ) -> None:
        """`replicates` has the name of each response's, and `cause` says why it cannot be read."""
        self.reason = f"the Stan program cannot be read: {cause}"
        self._text, self._syntax, self._data = text, syntax, data
        for name in (name for name in replicates if name not in data):
            raise ModelError(
                f"The Stan program cannot be read: {cause}. Its replicates can stand only for data, and "
                f"{name!r} is made in transformed data. Compute it beforehand, and pass it as data."
            )
        layout, self.observed = layout_of({name: data[name] for name in replicates})
        self.layout = replace(layout, language=STAN)
        self._bounds = declared_bounds(syntax, data)
        self._mir = runtime.variant(text, syntax)
        # A copy may pass a bound that only the data's declaration has, as a normal's does zero.
        self._open_mir = runtime.variant(text, syntax, replicates)
        self._generating_mir = runtime.variant(text, syntax, replicates, generates=True)
        self._fits = Fits(text, syntax, data)
        try:
            self._free = np.array([c.split(".")[0] for c in self._fits.model.param_unc_names()])
        except RuntimeError as error:
            raise DataRefused(str(error)) from error
        if not self._free.size:
            raise ModelError(
                "The Stan program has no parameters, so there is nothing to condition on."
            )
        self._find(replicates)

    def _find(self, replicates: Mapping[str, str]) -> None:
        """What is wrong with a replicate at any parameters is refused now, and not after sampling."""
        try:
            model = runtime.bridge(self._generating_mir, self._data)
        except RuntimeError as error:
            raise failure(self._syntax, error) from error
        columns = {column.split(".")[0] for column in model.param_names(include_gq=True)}
        if set(replicates.values()) <= set(self._syntax.declared("generated quantities")) - columns:
            raise failure(self._syntax, RuntimeError("stanli cannot run them"))
        found = {
            name: places_of(model, replicate, name, self._data[name].shape)
            for name, replicate in replicates.items()
        }
        self._places = np.concatenate([places.ravel() for places in found.values()])
        for point in self._probes():
            with suppress(RuntimeError):  # It may overflow only here.
                draws = generated(model, point, stream(0, "probe"), 1)
                for name in (name for name in found if self._data[name].dtype.kind == "i"):
                    require_whole(draws[:, found[name]], replicates[name], name)
                return

    def definition(self) -> list[Any]:
        """Return the program and its data, by which a checkpoint knows this model."""
        return [self._text.code, self._data]

    def _probes(self) -> list[Array]:
        return [size * np.sign(generic_direction(self._free.size)) for size in (0.5, 0.05, 1e-3)]

    def _require_an_order(self) -> None:
        """A posterior draw may have a coefficient near zero, which would hide what it multiplies."""
        for point in self._probes():
            try:
                steps_of(partial(self._replicates, point), self.layout, self.observed)
            except ReadsLaterRows:
                raise
            except ModelError:
                continue
            return

    def with_data(self, x: Array) -> UnreadProgram:
        other, data = copy.copy(self), self._with(x)
        fits = Fits(self._text, self._syntax, data)
        vars(other).update(_data=data, _fits=fits, observed=x, posterior=None)
        return other

    def _with(self, x: Array) -> dict[str, Array]:
        parts = self.layout.split(x).items()
        whole = {
            name: v if np.any(v % 1) or np.abs(v).max() >= 2**31 else v.astype(int)
            for name, v in parts
        }
        return self._data | whole

    def draws(self, posterior: Any, rng: np.random.Generator, effort: RunOptions) -> NamedDraws:
        self._require_an_order()
        if posterior is not None:
            return self._fits.read(posterior)
        tried, seconds_a_draw = [], 0.0
        for count, acceptance in _RUNS:
            forecast(SAMPLING, count * seconds_a_draw, effort.progressbar, SKIPPING)
            started = time.perf_counter()
            with progress(SAMPLING, effort.progressbar):
                tried.append(self._sampled(count, acceptance, seed_from(rng), effort))
            seconds_a_draw = (time.perf_counter() - started) / count
            if not tried[-1].convergence().is_doubtful:
                break
        return tried[-1]

    def _sampled(self, count: int, acceptance: float, seed: int, effort: RunOptions) -> NamedDraws:
        try:
            fit = runtime.native(self._mir, self._data).sample(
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
        values = {name: fit.draws(name) for name in self._fits.places}
        divergences = float(np.sum(fit.divergences)) / (4 * count)
        log_density = fit.sampler_stats[..., load()[0].SAMPLER_COLUMNS.index("lp__")]
        return NamedDraws(values, "stan", divergences, log_density=log_density)

    def at(self, values: Values) -> AtDraw:
        point = self._fits.unconstrained(values)
        found = closed(partial(self._replicates, point), self.layout, self.observed)
        found = replace(found, is_series=found.is_series or self._reads_its_past())
        pilot = found.simulate(stream(0, "pilot"), _PILOTS)
        beyond_bounds = tuple(
            doubts_about_bounds(self.layout, self._bounds, pilot, self._one_step_simulator, point)
        )
        if found.uses_summaries:
            return replace(found, warnings=beyond_bounds)
        sizes = {name: int(np.sum(self._free == name)) for name in self._fits.places}
        columns = [
            int(k) for name in smallest_first(sizes) for k in np.flatnonzero(self._free == name)
        ]

        def score(x: Array) -> Array:
            return np.array([self._scores_of(one, [point])[0, columns] for one in x])

        warnings: tuple[str, ...] = ()
        if np.isfinite(pilot).all():
            warnings = self._if_too_wide(point, pilot)
            if not (warnings or found.is_series):
                warnings = self._if_of_another_family(point, columns[:_MOST_TILTED])
        return replace(
            found,
            score=score if columns else None,
            scored=tuple(map(str, self._free[columns])),
            is_score_whole=len(columns) == point.size,
            warnings=warnings + beyond_bounds,
        )

    def _one_step_simulator(self, point: Array) -> Draw:
        return self._replicates(point, self.observed)

    def _replicates(self, point: Array, x: Array) -> Draw:
        try:
            model = runtime.bridge(self._generating_mir, self._with(x))
        except RuntimeError as error:
            raise ModelError(
                f"The replicates are no possible values of {listed(self.layout.names)}: {error}"
            ) from error

        def draw(rng: np.random.Generator, count: int) -> Array:
            try:
                return generated(model, point, rng, count)[:, self._places]
            except RuntimeError as error:
                raise failure(self._syntax, error) from error

        return draw

    def _scores_of(self, x: Array, points: Sequence[Array]) -> Array:
        stop_if_cancelled()
        try:
            density = runtime.density(self._open_mir, self._with(x))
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
        differences = ForwardDifferences(step[None], 1.0)
        moved = np.array([self._scores_of(x, [differences.points(point)[1]])[0] for x in pilot])
        curvature = -differences.slopes(np.array([scores, moved]))[0] @ step
        squares = ((scores - scores.mean(axis=0)) @ step) ** 2
        # The median passes over the long tails that some scores have.
        if not np.median(squares) > 1.2 * curvature.mean() > 0:
            return ()
        return (
            NoVerdict(
                "The replicates vary more than the program's density allows, so they are no copies. "
                "Draw them from the same distribution as in the model block, at the same group effects."
            ),
        )

    def _if_of_another_family(self, point: Array, columns: list[int]) -> tuple[str, ...]:
        """Whatever the prior, a score's mean moves with the replicates' parameter by its variance."""

        def scores(shift: Array | float, count: int) -> Array:
            draws = self._replicates(point + shift, self.observed)(stream(0, "tilt"), count)
            return np.array([self._scores_of(x, [point])[0, columns] for x in draws])

        base = scores(0.0, 5 * _PILOTS)
        squares = (base - base.mean(axis=0)) ** 2
        for k, variance in enumerate(squares.mean(axis=0)):
            if not variance > 1:  # The data say too little of it for a straight line to hold.
                continue
            axis = np.eye(1, point.size, columns[k])
            differences = CentralDifferences(axis, min(2 / np.sqrt(variance), 0.2))
            shifts = differences.points(np.zeros(point.size))
            (moves,) = differences.slopes(np.array([scores(by, _PILOTS)[:, k] for by in shifts]))
            error = np.sqrt(moves.var() / len(moves) + squares[:, k].var() / len(squares))
            if abs(moves.mean() - variance) > _ALARM * error + 0.1 * variance:
                return (
                    NoVerdict(
                        "The replicates do not follow the likelihood of the model block, so they are "
                        "no copies. Draw them from the same distribution, with the same arguments."
                    ),
                )
        return ()

    def _trees(self) -> Iterator[Tree]:
        statements = (s for block in _MODEL_BLOCKS for s in self._syntax.statements(block))
        return (tree for statement in statements for tree in statement.walk())

    def _reads_its_past(self) -> bool:
        """As in y[t - 1] or y[1:(N - 1)]."""
        return any(
            tree.form == "index"
            and index_lists(tree)[0].word in self.layout.names
            and any(part.word == "-" for part in tree.walk())
            for tree in self._trees()
        )

    def _latent_names(self) -> tuple[str, ...]:
        """All but scalars, and coefficients of a matrix whose prior reads no parameter."""
        sized = [k for k, places in self._fits.places.items() if places.size >= _FEWEST_LATENT]
        varying = set(self._syntax.declared("parameters", "transformed parameters"))
        plain, data = set[Tree](), self._syntax.declared("data", "transformed data")
        for tree in self._trees():
            first = data.get(tree.parts[0].word) if tree.parts else None
            if tree.word == "*" and first and first.type and first.type.kind == "matrix":
                plain.add(tree.parts[-1])
            elif tree.form == "call" and "_glm" in tree.word:
                plain.update(tree.parts)
            density = tree.parts[0] if tree.form == "sample" else tree
            is_density = tree.form == "sample" or (tree.form == "call" and split_name(tree.word))
            arguments = (each for part in density.parts[1:] for each in part.walk())
            if is_density and not any(each.word in varying for each in arguments):
                plain.add(density.parts[0])
        used = {tree.word for tree in self._trees() if tree.form == "name" and tree not in plain}
        is_seen = all(tree.form != "unread" for tree in self._trees())
        return tuple(name for name in sized if name in used or not is_seen)

    def structure(self) -> Structure:
        layout, data = self.layout, self._data
        arrays = {k: v for k, v in data.items() if v.ndim and k not in layout.names}
        used = {tree.word for tree in self._trees() if tree.form == "name"}
        inside = (part for tree in self._trees() if tree.form == "index" for part in tree.parts[1:])
        indexing = {index_lists(part)[0].word for part in inside}
        indices = {k: v for k, v in arrays.items() if v.dtype.kind == "i" and k in indexing}
        arrays = {k: v for k, v in arrays.items() if k not in indices}
        for name, index in indices.items():  # A covariate of the groups is one of their rows too.
            for other, values in list(arrays.items()):
                if (
                    other in data
                    and index.ndim == 1
                    and index.min() >= 1
                    and index.max() == len(values) < len(index)
                ):
                    arrays[f"{other}[{name}]"] = values[index - 1]
        vectors = {
            k: v
            for k, v in arrays.items()
            if v.ndim != 2 or v.shape in (b.shape for b in layout.blocks)
        }
        for name, matrix in ((k, v) for k, v in arrays.items() if k not in vectors):
            if matrix.shape[1] < min(len(matrix), _MOST_COLUMNS):
                vectors |= {f"{name}[:, {k}]": column for k, column in enumerate(matrix.T, 1)}
        columns = from_arrays(vectors, layout)
        causes = {
            name: cause for name, values in columns.items() if (cause := self._made_from(values))
        }
        named = {name: values for name, values in columns.items() if name not in causes}
        is_used = {name: name.split("[")[0] in used for name in columns}
        fitted = np.array([v for name, v in named.items() if is_used[name]]).reshape(
            -1, layout.size
        )
        return Structure(
            ModelCovariates(fitted.T, named),
            {name: values.astype(int) for name, values in from_arrays(indices, layout).items()},
            self._latent_names(),
            tuple(
                NoVerdict(
                    f"The program uses {name!r}, which {cause[0]}. It would stay fixed while the "
                    f"copies change. {cause[1]}"
                )
                for name, cause in causes.items()
                if is_used[name]
            ),
        )

    def _made_from(self, values: Array) -> tuple[str, str] | None:
        """How a column follows the response, and what to do about it."""
        for block in self.layout.blocks:
            own, x = values[block.span], self.observed[block.span]
            if predicts_itself(own[:, None], x):
                return (
                    "repeats earlier values of the response",
                    "Index the response itself instead.",
                )
            # Time may rise with a growth curve, so a column in strict order is let be.
            if is_made_from(own, x, [], False) and not np.all(np.diff(own) > 0):
                return (
                    "seems to be made from the response",
                    "Name it in observed= too, with a replicate of its own.",
                )
        return None


def _gradient(density: runtime.Density, point: Array) -> Array:
    try:
        return density(point)[1]
    except RuntimeError:
        return np.full(point.size, np.nan)
