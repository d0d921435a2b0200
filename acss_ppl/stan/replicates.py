"""Draws the replicates in a program's generated quantities, and compares them with its model block.

A program that is read is tested by its model block alone. But its author probably relies on the
replicates, so they are compared with our own draws at the same parameters, by two-sample rank tests.
"""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import stats

from acss_ppl.base.arrays import Array, stream
from acss_ppl.base.errors import ModelError, listed
from acss_ppl.engine.graphs.graphs import detached
from acss_ppl.engine.tape import RandomSource, lower
from acss_ppl.model.posterior.chains import seed_from
from acss_ppl.stan import runtime
from acss_ppl.stan.fits import positions_by_name
from acss_ppl.stan.syntax import Syntax
from acss_ppl.stan.translation import StanReading

_NUMBERS_COMPARED = 100_000
"""For draws times entries on each side. It keeps the comparison quick."""
_MIN_DRAWS = 40
"""Enough for a mean rank to be nearly normal."""
_MAX_DRAWS = 500
"""Each of Stan's draws is a call from Python."""
_ALARM = 6.0
"""In standard errors. Chance gives that once in 10⁸ entries."""
_TAIL_POWER = 8
"""A centred rank to this power is negligible except in the tails."""


def replicate_positions(model: Any, replicate: str, name: str, shape: tuple[int, ...]) -> Array:
    """Return the positions of a replicate among the columns of a draw, in the shape of the data `name`.

    It raises `ModelError` if stanli's `model` generates no such quantity of that shape.
    """
    positions = positions_by_name(model.param_names(include_gq=True))
    parameters = positions_by_name(model.param_names())
    generated = [other for other in positions if other not in parameters]
    if replicate not in generated:
        raise ModelError(
            f"The Stan program generates no {replicate!r}; its generated quantities are "
            f"{listed(generated) or 'none'}. Draw a replicate of {name!r} there, and give its name "
            "as replicated=."
        )
    if positions[replicate].shape != shape:
        raise ModelError(
            f"The replicate {replicate!r} has shape {positions[replicate].shape}, but {name!r} "
            f"has {shape}."
        )
    return positions[replicate]


def generate(model: Any, point: Array, rng: np.random.Generator, count: int) -> Array:
    """Run the generated quantities `count` times at an unconstrained point, and return a row for each."""
    stan_rng = model.new_rng(seed_from(rng))
    draws = [model.param_constrain(point, include_gq=True, rng=stan_rng) for _ in range(count)]
    return np.array(draws)


def generation_error(syntax: Syntax, error: Exception) -> ModelError:
    """Return the error for generated quantities that fail, with the `_rng` functions that may be why.

    stanli does not always say which function it lacks.
    """
    calls = (tree.word for tree in syntax.walk("generated quantities") if tree.form == "call")
    samplers = list(dict.fromkeys(name for name in calls if name.endswith("_rng")))
    named = [name for name in samplers if re.search(rf"\b{re.escape(name)}\b", str(error))]
    return ModelError(
        f"The Stan program's generated quantities fail: {str(error).rstrip('.')}. They call "
        f"{listed(named or samplers)}. If stanli lacks such a function, draw from the plain "
        "distribution instead, as by bernoulli_logit_rng(a + X * b)."
    )


def require_whole_numbers(draws: Array, replicate: str, name: str) -> None:
    """Raise `ModelError` if the replicate of the integer data `name` holds fractions."""
    if np.any(draws[np.isfinite(draws)] % 1):
        raise ModelError(
            f"The replicates are no possible values of {name!r}: it holds whole numbers, and "
            f"{replicate!r} holds fractions. Draw it at random, or pass replicated=[] to leave it out."
        )


def disagreements(
    reading: StanReading,
    syntax: Syntax,
    mir: str,
    data: Mapping[str, Array],
    pairs: Sequence[tuple[str, str]],
    are_named: bool,
) -> Iterator[str]:
    """Yield a warning for each pair (data, replicate) whose replicate differs from the model block.

    Nothing uses these replicates, so those that stanli cannot draw are passed over. If the user named
    them, a wrong name or shape is an error.
    """
    try:
        model = runtime.bridge(mir, data)
    except RuntimeError:
        return
    for name, replicate in pairs:
        try:
            positions = replicate_positions(model, replicate, name, reading.shapes[name])
        except ModelError:
            is_declared = replicate in syntax.declared("generated quantities")
            is_drawn = replicate in positions_by_name(model.param_names(include_gq=True))
            if are_named and (is_drawn or not is_declared):
                raise
            continue
        if _disagrees(reading, model, name, replicate, positions):
            yield (
                f"The replicate {replicate!r} does not follow the distribution that the model "
                f"block gives {name!r}. It was not used: the model block was tested. Draw it from "
                "that distribution, at the same group effects, or pass replicated=[]."
            )


def _disagrees(
    reading: StanReading, model: Any, name: str, replicate: str, positions: Array
) -> bool:
    """Return whether, at one of the reading's points, some observed part of `name` is drawn otherwise.

    `model` is stanli's, and `positions` are the replicate's columns in one of its draws. Each of
    `reading.points` has values of the parameters by name. An index map turns the program's values into
    those of one PyMC variable.
    """
    index_maps = {
        rv_name: index_map
        for rv_name, index_map in reading.index_maps.items()
        if index_map.variables == (name,) and rv_name in reading.responses
    }
    if not index_maps:
        return False
    count = int(np.clip(_NUMBERS_COMPARED // positions.size, _MIN_DRAWS, _MAX_DRAWS))
    for point in reading.points:
        rng = stream(0, "replicates")
        flat = np.empty(len(model.param_names()))
        for parameter, columns in positions_by_name(model.param_names()).items():
            flat[columns] = point[parameter]
        try:
            draws = generate(model, model.param_unconstrain(flat), rng, count)[:, positions]
        except RuntimeError:
            continue
        if all("int" in reading.model[rv_name].dtype for rv_name in index_maps):
            require_whole_numbers(draws, replicate, name)
        for rv_name, index_map in index_maps.items():
            if _differs(reading, rv_name, point, index_map.to_pymc({name: draws}, (count,)), rng):
                return True
    return False


def _differs(
    reading: StanReading,
    name: str,
    point: Mapping[str, Array],
    theirs: Array,
    rng: np.random.Generator,
) -> bool:
    """Return whether Stan's draws differ from ours, both given the data's past and given their own.

    `theirs` has Stan's draws of the PyMC variable `name` on its first axis. It returns False wherever no
    comparison can be made.
    """
    # A custom density or a censored variable has none.
    if name not in reading.one_step_predictions:
        return False
    model = reading.model
    count = len(theirs)
    values = {rv: pt.constant(reading.index_maps[rv.name].to_pymc(point)) for rv in model.free_RVs}
    for rv in (reading.one_step_predictions[name], model[name]):
        try:
            with np.errstate(all="ignore"):
                tape = lower(detached([rv], values), {})
                (ours,) = tape.batched((count,), rng=RandomSource(rng, (count,)))
        except (NotImplementedError, ValueError):  # It has no simulator, or overflows here.
            return False
        if not np.isfinite(ours).all():
            return False
        if _are_alike(ours.reshape(count, -1), theirs.reshape(count, -1)):
            return False
    return True


def _are_alike(ours: Array, theirs: Array) -> bool:
    """Return whether two samples of shape (draws, entries) agree in location, spread and tails.

    Each entry's draws are ranked together. The mean of a score of those ranks is compared between the
    samples, for each entry and for the average over all.
    """
    is_set = np.isfinite(theirs).all(axis=0)
    if not is_set.any():
        return True
    count = len(ours)
    ranks = stats.rankdata(np.vstack([ours, theirs])[:, is_set], axis=0) / (2 * count + 1) - 0.5
    for scores in (ranks, np.abs(ranks), ranks**_TAIL_POWER):
        scores = np.column_stack([scores, scores.mean(axis=1)])
        differences = scores[:count].mean(axis=0) - scores[count:].mean(axis=0)
        errors = np.maximum(scores.std(axis=0, ddof=1) * np.sqrt(2 / count), 1e-12)
        if np.abs(differences / errors).max() > _ALARM:
            return False
    return True
