"""Tests a Stan program that cannot be read, through the replicates that it generates.

Nothing proves that those follow the model block. So they are checked against two identities for the
score s = ∇ log p(θ | x), which stanli can compute, and which hold if x is drawn from the likelihood:

- Var s is the likelihood's curvature, so it is at most that of the posterior if the prior is concave;
- if x is drawn at θ + δ, then E s moves by δ Var s to first order, whatever the prior.
"""

from __future__ import annotations

import copy
import time
from collections.abc import Iterable, Iterator, Mapping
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
from acss_ppl.model.design.design import design_of
from acss_ppl.model.design.reading import covariates_in
from acss_ppl.model.guards.derived import is_made_from
from acss_ppl.model.guards.suspicions import predicts_itself
from acss_ppl.model.likelihood.simulation import Draw
from acss_ppl.model.posterior.chains import SAMPLING, SKIPPING, RunOptions, seed_from
from acss_ppl.model.posterior.named import NamedDraws
from acss_ppl.model.reading.languages import STAN
from acss_ppl.model.structure.structure import Structure
from acss_ppl.stan import runtime
from acss_ppl.stan.data import declared_bounds
from acss_ppl.stan.distributions import split_name
from acss_ppl.stan.draws import doubts_about_bounds
from acss_ppl.stan.fits import Fits, variable_names
from acss_ppl.stan.replicates import (
    generate,
    generation_error,
    replicate_positions,
    require_whole_numbers,
)
from acss_ppl.stan.syntax import Syntax, Tree, base_name, index_lists
from acss_ppl.stan.text import DataRefused, ProgramText
from acss_ppl.stan.translation import NO_PARAMETERS

_RUNS = ((300, 0.85), (1000, 0.97), (3000, 0.99))
"""Tried until one converges: the draws of each chain, after as many of warm-up, and NUTS's acceptance."""
_N_CHAINS = 4
_PROBE_SIZES = (0.5, 0.05, 1e-3)
"""Of the unconstrained parameters at which a program is tried before sampling. The larger may overflow."""
_N_PILOTS = 60
"""Replicates for each check of the score. Each needs a model of its own in stanli."""
_N_FOR_A_VARIANCE = 5 * _N_PILOTS
"""A variance is noisier than the paired differences that it is compared with."""
_MAX_TILTED = 4
"""How many coordinates of θ, from the smallest variables, are moved to check the score's mean."""
_TILT = 2
"""How far each is moved, in standard errors."""
_MAX_TILT = 0.2
"""The same in unconstrained units, within which the score's mean is nearly linear."""
_ALARM = 5.0
"""In standard errors. Chance gives that under once in a million."""
_SLOPE_TOLERANCE = 0.1
"""As a share of the score's variance. It allows for the curvature of the score's mean."""
_MAX_VARIANCE_RATIO = 1.2
"""For the median squared score over the curvature. A normal score gives 0.45."""
_CURVATURE_STEP = 1e-3
"""For the forward difference of the score, in standard errors."""
_MIN_SCORE_SPREAD = 1e-3
"""A score that varies less counts as varying so much, which keeps the step within one unit."""
_NEGLIGIBLE_SPREAD = 1e-9
"""As a share of the largest. Such a score varies only by round-off."""
_MIN_LATENT_SIZE = 3
"""A smaller parameter has too few entries to be tested as a latent variable."""
_MOST_COLUMNS = 200
"""A wider matrix is not split into covariates."""
_MODEL_BLOCKS = ("transformed data", "transformed parameters", "model")


class UnreadProgram(Simulable):
    """A Stan program as a simulator. A *point* is Stan's flat vector of unconstrained parameters.

    `replicates` has the name of each response's replicate, and `cause` says why it cannot be read.
    """

    def __init__(
        self,
        text: ProgramText,
        syntax: Syntax,
        data: dict[str, Array],
        replicates: Mapping[str, str],
        cause: str,
    ) -> None:
        _require_plain_data(replicates, data, cause)
        self.reason = f"the Stan program cannot be read: {cause}"
        self._text = text
        self._syntax = syntax
        self._data = data
        layout, self.observed = layout_of({name: data[name] for name in replicates})
        self.layout = replace(layout, language=STAN)
        self._bounds = declared_bounds(syntax, data)

        self._mir = runtime.variant(text, syntax)
        # A copy may pass a bound that only the data's declaration has, as a normal's does zero.
        self._unbounded_mir = runtime.variant(text, syntax, unconstrained=replicates)
        self._generating_mir = runtime.variant(
            text, syntax, unconstrained=replicates, generates=True
        )
        self._fits = Fits(text, syntax, data)
        self._coordinate_names = self._find_coordinate_names()
        self._replicate_positions = self._find_replicates(replicates)

    def _find_coordinate_names(self) -> Array:
        """Return the name of the parameter that each coordinate of a point belongs to."""
        try:
            names = variable_names(self._fits.model.param_unc_names())
        except RuntimeError as error:
            raise DataRefused(str(error)) from error
        if not names:
            raise ModelError(NO_PARAMETERS)
        return np.array(names)

    def _find_replicates(self, replicates: Mapping[str, str]) -> Array:
        """Return the replicates' positions in a draw. What is wrong with one is refused before sampling."""
        try:
            model = runtime.bridge(self._generating_mir, self._data)
        except RuntimeError as error:
            raise generation_error(self._syntax, error) from error
        drawn = set(variable_names(model.param_names(include_gq=True)))
        if set(replicates.values()) <= set(self._syntax.declared("generated quantities")) - drawn:
            raise generation_error(self._syntax, RuntimeError("stanli cannot run them"))
        positions = {
            name: replicate_positions(model, replicate, name, self._data[name].shape)
            for name, replicate in replicates.items()
        }
        for point in self._probes():
            with suppress(RuntimeError):  # It may overflow only here.
                draws = generate(model, point, stream(0, "probe"), 1)
                for name, replicate in replicates.items():
                    if self._data[name].dtype.kind == "i":
                        require_whole_numbers(draws[:, positions[name]], replicate, name)
                break
        return np.concatenate([columns.ravel() for columns in positions.values()])

    def _probes(self) -> list[Array]:
        """Fixed points in Stan's unconstrained space: one pattern of signs, at each of `_PROBE_SIZES`."""
        signs = np.sign(generic_direction(self._coordinate_names.size))
        return [size * signs for size in _PROBE_SIZES]

    def definition(self) -> list[Any]:
        """Return the program and its data, by which a checkpoint knows this model."""
        return [self._text.code, self._data]

    def with_data(self, x: Array) -> UnreadProgram:
        """Return the same program with the flat vector `x` as its responses."""
        other = copy.copy(self)
        other._data = self._data_with(x)
        other._fits = Fits(self._text, self._syntax, other._data)
        other.observed = x
        other.posterior = None
        return other

    def _data_with(self, x: Array) -> dict[str, Array]:
        """Return all the data with `x` as the responses, as integers where Stan's could hold them."""
        data = dict(self._data)
        for name, values in self.layout.split(x).items():
            is_real = np.any(values % 1) or np.abs(values).max() >= 2**31
            data[name] = values if is_real else values.astype(int)
        return data

    # The posterior

    def draws(
        self, posterior: Any, rng: np.random.Generator, run_options: RunOptions
    ) -> NamedDraws:
        """Return the user's posterior draws, or else sample with ever longer runs until one converges."""
        self._require_an_order()
        if posterior is not None:
            return self._fits.read(posterior)
        seconds_per_draw = 0.0
        for count, acceptance in _RUNS:
            forecast(SAMPLING, count * seconds_per_draw, run_options.progressbar, SKIPPING)
            started = time.perf_counter()
            with progress(SAMPLING, run_options.progressbar):
                draws = self._sampled(count, acceptance, seed_from(rng), run_options)
            seconds_per_draw = (time.perf_counter() - started) / count
            if not draws.convergence().is_doubtful:
                break
        return draws

    def _require_an_order(self) -> None:
        """Refuse replicates that read the same or later rows of the data.

        This is tried at probes, since a posterior draw may have a coefficient near zero, which would
        hide what it multiplies.
        """
        for point in self._probes():
            try:
                # Called only for its refusal, `ReadsLaterRows`. Another error means that this probe is of
                # no use.
                steps_of(partial(self._replicates, point), self.layout, self.observed)
            except ReadsLaterRows:
                raise
            except ModelError:
                continue
            return

    def _sampled(
        self, count: int, acceptance: float, seed: int, run_options: RunOptions
    ) -> NamedDraws:
        """Run Stan's NUTS on the program for `count` draws a chain, after as many for warm-up."""
        try:
            fit = runtime.native(self._mir, self._data).sample(
                chains=_N_CHAINS,
                seed=seed,
                warmup=count,
                samples=count,
                delta=acceptance,
                parallel_chains=max(run_options.cores or joblib.cpu_count(), fewest_threads()),
                refresh=0,
            )
        except RuntimeError as error:
            raise ModelError(
                f"Stan could not sample the program: {error} Or pass posterior=."
            ) from error
        values = {name: fit.draws(name) for name in self._fits.positions}
        divergences = float(np.sum(fit.divergences)) / (_N_CHAINS * count)
        log_density = fit.sampler_stats[..., load()[0].SAMPLER_COLUMNS.index("lp__")]
        return NamedDraws(values, "stan", divergences, log_density=log_density)

    # Simulating at one draw

    def at(self, values: Values) -> AtDraw:
        """Return the simulator and the score at one posterior draw, with any doubts about them."""
        point = self._fits.unconstrained(values)
        # Replicates may read earlier rows of the data. This makes a simulator whose rows follow its own
        # past.
        at_draw = closed(partial(self._replicates, point), self.layout, self.observed)
        at_draw = replace(at_draw, is_series=at_draw.is_series or self._reads_its_past())
        pilot = at_draw.simulate(stream(0, "pilot"), _N_PILOTS)
        beyond_bounds = tuple(
            doubts_about_bounds(
                self.layout,
                self._bounds,
                draws=pilot,
                simulator_at=self._one_step_simulator,
                theta=point,
            )
        )
        if at_draw.uses_summaries:  # Each copy would have a model of its own, and so has no score.
            return replace(at_draw, warnings=beyond_bounds)
        coordinates = self._scored_coordinates()

        def score(data_sets: Array) -> Array:
            return self._scores(data_sets, point)[:, coordinates]

        warnings: tuple[str, ...] = ()
        if np.isfinite(pilot).all():
            warnings = self._doubts_about_variance(point, pilot)
            if not (warnings or at_draw.is_series):
                warnings = self._doubts_about_family(point, coordinates[:_MAX_TILTED])
        return replace(
            at_draw,
            score=score if coordinates else None,
            scored=tuple(map(str, self._coordinate_names[coordinates])),
            is_score_whole=len(coordinates) == point.size,
            warnings=warnings + beyond_bounds,
        )

    def _scored_coordinates(self) -> list[int]:
        """The coordinates whose score is used: the smallest parameters first, up to `MOST_SCORED` entries."""
        names = self._coordinate_names
        sizes = {name: int(np.sum(names == name)) for name in self._fits.positions}
        return [int(k) for name in smallest_first(sizes) for k in np.flatnonzero(names == name)]

    def _one_step_simulator(self, point: Array) -> Draw:
        return self._replicates(point, self.observed)

    def _replicates(self, point: Array, x: Array) -> Draw:
        """Return a function that draws the replicates at a point, when the program's responses are `x`."""
        try:
            model = runtime.bridge(self._generating_mir, self._data_with(x))
        except RuntimeError as error:
            raise ModelError(
                f"The replicates are no possible values of {listed(self.layout.names)}: {error}"
            ) from error

        def draw(rng: np.random.Generator, count: int) -> Array:
            try:
                return generate(model, point, rng, count)[:, self._replicate_positions]
            except RuntimeError as error:
                raise generation_error(self._syntax, error) from error

        return draw

    def _scores(self, data_sets: Array, point: Array) -> Array:
        """Return the log posterior's gradient at a point for each data set, or NaN where Stan fails."""
        scores = np.full((len(data_sets), point.size), np.nan)
        for k, x in enumerate(data_sets):
            stop_if_cancelled()
            with suppress(RuntimeError):
                density = runtime.density(self._unbounded_mir, self._data_with(x))
                scores[k] = density(point)[1]
        return scores

    def _doubts_about_variance(self, point: Array, pilot: Array) -> tuple[str, ...]:
        """Compare the score's variance with the log posterior's curvature, along one generic direction.

        It returns a `NoVerdict` if the variance is too large, and otherwise nothing. `pilot` holds data
        sets that were simulated at `point`.
        """
        scores = self._scores(pilot, point)
        spread = scores.std(axis=0)
        varies = spread > _NEGLIGIBLE_SPREAD * spread.max()
        if not np.isfinite(spread).all() or not varies.any():
            return ()
        signs = np.sign(generic_direction(point.size))
        step = _CURVATURE_STEP * varies * signs / np.maximum(spread, _MIN_SCORE_SPREAD)
        # Its points are the point itself, and then the point plus `step`.
        differences = ForwardDifferences(step[None], 1.0)
        moved = self._scores(pilot, differences.points(point)[1])
        curvature = -differences.slopes(np.array([scores, moved]))[0] @ step
        squares = ((scores - scores.mean(axis=0)) @ step) ** 2
        # The median passes over the long tails that some scores have.
        if not np.median(squares) > _MAX_VARIANCE_RATIO * curvature.mean() > 0:
            return ()
        return (
            NoVerdict(
                "The replicates vary more than the program's density allows, so they are no copies. "
                "Draw them from the same distribution as in the model block, at the same group effects."
            ),
        )

    def _doubts_about_family(self, point: Array, coordinates: list[int]) -> tuple[str, ...]:
        """Compare the slope of each score's mean, in the replicates' parameter, with its variance."""

        def scores_if_drawn_at(shift: Array | float, count: int) -> Array:
            draws = self._replicates(point + shift, self.observed)(stream(0, "tilt"), count)
            return self._scores(draws, point)[:, coordinates]

        unshifted = scores_if_drawn_at(0.0, _N_FOR_A_VARIANCE)
        squares = (unshifted - unshifted.mean(axis=0)) ** 2
        for k, variance in enumerate(squares.mean(axis=0)):
            if not variance > 1:  # The data say too little of it for a straight line to hold.
                continue
            axis = np.eye(1, point.size, coordinates[k])
            differences = CentralDifferences(axis, min(_TILT / np.sqrt(variance), _MAX_TILT))
            shifts = differences.points(np.zeros(point.size))
            shifted = np.array([scores_if_drawn_at(shift, _N_PILOTS)[:, k] for shift in shifts])
            (slopes,) = differences.slopes(shifted)
            error = np.sqrt(slopes.var() / len(slopes) + squares[:, k].var() / len(squares))
            if abs(slopes.mean() - variance) > _ALARM * error + _SLOPE_TOLERANCE * variance:
                return (
                    NoVerdict(
                        "The replicates do not follow the likelihood of the model block, so they are "
                        "no copies. Draw them from the same distribution, with the same arguments."
                    ),
                )
        return ()

    # What the syntax shows of the model's structure

    def _trees(self) -> Iterator[Tree]:
        return self._syntax.walk(*_MODEL_BLOCKS)

    def _reads_its_past(self) -> bool:
        """Return whether a response is indexed with a minus, as in y[t - 1] or y[1:(N - 1)]."""
        return any(
            tree.form == "index"
            and base_name(tree) in self.layout.names
            and any(part.word == "-" for part in tree.walk())
            for tree in self._trees()
        )

    def _latent_names(self) -> tuple[str, ...]:
        """Return the parameters with several entries, other than the coefficients of a regression."""
        positions = self._fits.positions
        candidates = [name for name in positions if positions[name].size >= _MIN_LATENT_SIZE]
        if any(tree.form == "unread" for tree in self._trees()):
            return tuple(candidates)
        as_coefficient = self._uses_as_coefficient()
        used_otherwise = {
            tree.word
            for tree in self._trees()
            if tree.form == "name" and tree not in as_coefficient
        }
        return tuple(name for name in candidates if name in used_otherwise)

    def _uses_as_coefficient(self) -> set[Tree]:
        """Return the expressions that multiply a data matrix, or have a prior that reads no parameter."""
        parameters = set(self._syntax.declared("parameters", "transformed parameters"))
        data = self._syntax.declared("data", "transformed data")
        uses = set()
        for tree in self._trees():
            # The declaration of the first operand, if that is the name of some data.
            left = data.get(tree.parts[0].word) if tree.parts else None
            if tree.word == "*" and left and left.type and left.type.kind == "matrix":
                uses.add(tree.parts[-1])
            elif tree.form == "call" and "_glm" in tree.word:
                uses.update(tree.parts)
            if tree.form == "sample" or (tree.form == "call" and split_name(tree.word)):
                call = tree.parts[0] if tree.form == "sample" else tree
                variate, *arguments = call.parts
                if not any(part.word in parameters for arg in arguments for part in arg.walk()):
                    uses.add(variate)
        return uses

    def structure(self) -> Structure:
        """Guess covariates and groupings from the program's data, since there is no graph to read.

        Integer arrays that are used as indexes are groupings. A column that is made from the response is
        left out, and bars a verdict if the program uses it.
        """
        layout = self.layout
        data = self._data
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
        # A matrix of a response's shape is one covariate. Any other is split into its columns.
        vectors = {
            k: v
            for k, v in arrays.items()
            if v.ndim != 2 or v.shape in (b.shape for b in layout.blocks)
        }
        for name, matrix in ((k, v) for k, v in arrays.items() if k not in vectors):
            if matrix.shape[1] < min(len(matrix), _MOST_COLUMNS):
                vectors |= {f"{name}[:, {k}]": column for k, column in enumerate(matrix.T, 1)}
        columns = covariates_in(vectors, layout)
        causes = {c.name: cause for c in columns if (cause := self._made_from(c.values))}
        covariates = [column for column in columns if column.name not in causes]
        is_used = {column.name: column.name.split("[")[0] in used for column in columns}
        return Structure(
            design=design_of(covariates, [is_used[c.name] for c in covariates], layout.size),
            groups={
                index.name: index.values.astype(int) for index in covariates_in(indices, layout)
            },
            latent_names=self._latent_names(),
            warnings=tuple(
                NoVerdict(
                    f"The program uses {name!r}, which {cause[0]}. It would stay fixed while the "
                    f"copies change. {cause[1]}"
                )
                for name, cause in causes.items()
                if is_used[name]
            ),
        )

    def _made_from(self, values: Array) -> tuple[str, str] | None:
        """Return how a column of the data follows the response, and what to do about it, if it does."""
        for block in self.layout.blocks:
            column = values[block.span]
            response = self.observed[block.span]
            if predicts_itself(column[:, None], response):
                return (
                    "repeats earlier values of the response",
                    "Index the response itself instead.",
                )
            # Time may rise with a growth curve, so a column in strict order is let be.
            if is_made_from(column, response, known=[], are_codes=False) and not np.all(
                np.diff(column) > 0
            ):
                return (
                    "seems to be made from the response",
                    "Name it in observed= too, with a replicate of its own.",
                )
        return None


def _require_plain_data(responses: Iterable[str], data: Mapping[str, Array], cause: str) -> None:
    for name in responses:
        if name not in data:
            raise ModelError(
                f"The Stan program cannot be read: {cause}. Its replicates can stand only for data, and "
                f"{name!r} is made in transformed data. Compute it beforehand, and pass it as data."
            )
