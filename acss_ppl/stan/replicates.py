"""The replicates that a program generates, and whether they agree with its model block."""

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
from acss_ppl.stan.fits import places_by_name
from acss_ppl.stan.syntax import Syntax
from acss_ppl.stan.translation import StanReading

_NUMBERS, _FEWEST_DRAWS, _MOST_DRAWS = 100_000, 40, 500
_ALARM = 6.0
"""In standard errors. Chance gives that once in 10⁸ entries."""


def places_of(model: Any, replicate: str, name: str, shape: tuple[int, ...]) -> Array:
    """Among the columns of a draw."""
    found = places_by_name(model.param_names(include_gq=True))
    generated = [other for other in found if other not in places_by_name(model.param_names())]
    if replicate not in generated:
        raise ModelError(
            f"The Stan program generates no {replicate!r}; its generated quantities are "
            f"{listed(generated) or 'none'}. Draw a replicate of {name!r} there, and give its name "
            "as replicated=."
        )
    if found[replicate].shape != shape:
        raise ModelError(
            f"The replicate {replicate!r} has shape {found[replicate].shape}, but {name!r} has {shape}."
        )
    return found[replicate]


def generated(model: Any, point: Array, rng: np.random.Generator, count: int) -> Array:
    own = model.new_rng(seed_from(rng))
    return np.array([model.param_constrain(point, include_gq=True, rng=own) for _ in range(count)])


def failure(syntax: Syntax, error: Exception) -> ModelError:
    """stanli does not always say which function it lacks."""
    calls = (
        tree.word
        for s in syntax.statements("generated quantities")
        for tree in s.walk()
        if tree.form == "call"
    )
    drawn = list(dict.fromkeys(name for name in calls if name.endswith("_rng")))
    named = [name for name in drawn if re.search(rf"\b{re.escape(name)}\b", str(error))] or drawn
    return ModelError(
        f"The Stan program's generated quantities fail: {str(error).rstrip('.')}. They call "
        f"{listed(named)}. If stanli lacks such a function, draw from the plain distribution instead, "
        "as by bernoulli_logit_rng(a + X * b)."
    )


def require_whole(draws: Array, replicate: str, name: str) -> None:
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
    """A warning for each (data, replicate) that differs from the model block's draws.

    Nothing uses these replicates, so those that stanli cannot draw are let be.
    """
    try:
        model = runtime.bridge(mir, data)
    except RuntimeError:
        return
    for name, replicate in pairs:
        own = {
            k: v
            for k, v in reading.index_maps.items()
            if v.variables == (name,) and k in reading.responses
        }
        try:
            places = places_of(model, replicate, name, reading.shapes[name])
        except ModelError:
            if are_named and replicate not in syntax.declared("generated quantities"):
                raise
            if are_named and replicate in places_by_name(model.param_names(include_gq=True)):
                raise
            continue
        count = int(np.clip(_NUMBERS // places.size, _FEWEST_DRAWS, _MOST_DRAWS))
        for point in reading.points if own else ():
            flat, rng = np.empty(len(model.param_names())), stream(0, "replicates")
            for parameter, at in places_by_name(model.param_names()).items():
                flat[at] = point[parameter]
            try:
                draws = generated(model, model.param_unconstrain(flat), rng, count)[:, places]
            except RuntimeError:
                continue
            if all("int" in reading.model[rv].dtype for rv in own):
                require_whole(draws, replicate, name)
            if any(
                _differs(reading, rv, point, entries.to_pymc({name: draws}, (count,)), rng)
                for rv, entries in own.items()
            ):
                yield (
                    f"The replicate {replicate!r} does not follow the distribution that the model "
                    f"block gives {name!r}. It was not used: the model block was tested. Draw it from "
                    "that distribution, at the same group effects, or pass replicated=[]."
                )
                break


def _differs(
    reading: StanReading,
    name: str,
    point: Mapping[str, Array],
    theirs: Array,
    rng: np.random.Generator,
) -> bool:
    """A replicate may be built on its own past, or on the data's."""
    model, count = reading.model, len(theirs)
    values = {rv: pt.constant(reading.index_maps[rv.name].to_pymc(point)) for rv in model.free_RVs}
    for law in (reading.one_step_predictions.get(name), model[name]):
        try:
            if law is None:
                return False
            with np.errstate(all="ignore"):
                tape = lower(detached([law], values), {})
                (ours,) = tape.batched((count,), rng=RandomSource(rng, (count,)))
        except (
            NotImplementedError,
            ValueError,
        ):  # It has no simulator, or overflows at this point.
            return False
        if not np.isfinite(ours).all() or _are_alike(
            ours.reshape(count, -1), theirs.reshape(count, -1)
        ):
            return False
    return True


def _are_alike(ours: Array, theirs: Array) -> bool:
    """By each entry's ranks: their level, their spread and their tails, over all entries and singly."""
    if not (is_set := np.isfinite(theirs).all(axis=0)).any():
        return True
    count = len(ours)
    ranks = stats.rankdata(np.vstack([ours, theirs])[:, is_set], axis=0) / (2 * count + 1) - 0.5
    for scores in (ranks, np.abs(ranks), ranks**8):
        scores = np.column_stack([scores, scores.mean(axis=1)])
        gaps = scores[:count].mean(axis=0) - scores[count:].mean(axis=0)
        errors = gaps / np.maximum(scores.std(axis=0, ddof=1) * np.sqrt(2 / count), 1e-12)
        if np.abs(errors).max() > _ALARM:
            return False
    return True
