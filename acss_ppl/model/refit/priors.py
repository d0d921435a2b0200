"""Which priors conflict with the data. Copies are made at the fit, so no statistic can tell.

Each top-level parameter is fitted again with its own prior lifted. The log posterior then gains what
the compromise between that prior and the data had cost. Twice the gain is about χ² with one degree
of freedom if the parameter came from its prior; for normal ones it is Evans and Moshonov's (2006) test.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from acss_ppl.base.arrays import Array, batches, nan_to_impossible, stream
from acss_ppl.base.differences import CentralDifferences
from acss_ppl.base.errors import listed
from acss_ppl.engine.graphs.graphs import read_by
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.reading.declaration import CENSORING_FORM
from acss_ppl.model.refit.refit import PATIENCE_FOR_ONE, Refit
from acss_ppl.model.structure.hierarchy import Hierarchy

_FALSE_ALARM_RATE, _FALSE_ALARM_RATE_OF_A_SCORE = 2e-3, 1e-4
"""For all parameters together. The study `prior_conflict` measures the rate that they give."""
_LEAST_PULL = 0.5
"""In standard errors. The study `noise` shows that a fit may be moved so far at no cost in level."""
_LEAST_LOSS_A_ROW = 0.02
"""In log-likelihood. Less is lost by a Student t whose ν is held at 30 where the data would have ∞."""
_MOST_LIFTED, _MOST_NAMED, _PILOTS = 60, 3, 6
_DISTANCES = 10.0 ** np.linspace(-9, 12, 64)
"""From the fit, at which a prior's peak is sought. A prior that still rises at the last is improper."""


@dataclass(frozen=True, eq=False)
class Lifted:
    """Fits with one prior lifted. Arrays have a row for each of `places`."""

    places: Array
    """In θ."""
    mode: Array
    """The one fit under all the priors."""
    thetas: Array
    peaks: Array
    """Where each prior is highest."""
    conflict: Array
    """Twice the gain in log posterior density."""
    lost: Array
    """The log-likelihood that the prior costs."""
    runs_off: Array
    """Whether the data alone give no finite estimate, as for separated classes."""
    refit: Refit


def lifted_fits(hierarchy: Hierarchy, theta: Array, x: Array, pilot: Array) -> Lifted:
    """`theta` is a fit or a posterior draw, and `pilot` holds data sets simulated there."""
    loss, thetas = hierarchy.likelihood.loss(priors=True), np.tile(theta, (len(pilot), 1))
    refit = Refit(hierarchy, loss, thetas, pilot, integrates=True, patience=PATIENCE_FOR_ONE)
    (mode,), (least,) = refit.top_level(x[None], theta[None])
    slopes = _log_prior(hierarchy, mode[None])[1][0]
    places = np.flatnonzero(refit.is_top & ~hierarchy.is_latent & (slopes != 0))
    places = np.sort(places[np.argsort(-np.abs(slopes * mode)[places])[:_MOST_LIFTED]])
    peaks = _peaks(hierarchy, mode, places, np.sign(slopes[places]))
    places, peaks = places[np.isfinite(peaks)], peaks[np.isfinite(peaks)]
    items, starts = np.arange(places.size), np.tile(mode, (places.size, 1))
    if not places.size:
        return Lifted(places, mode, starts, peaks, peaks, peaks, peaks > 0, refit)

    lift, data = partial(_lift, hierarchy, places, peaks), np.broadcast_to(x, (places.size, x.size))
    thetas, values = refit.top_level(data, starts, lift)
    # A search that had stopped short of the mode goes on in these, and that gain is no prior's.
    gains = min(least, np.min(values - lift(items, thetas)[0])) - values

    def lifted_loss(points: Array) -> Array:
        return loss.value_and_score(points, data)[0] + lift(items, points)[0]

    beyond = thetas.copy()
    beyond[items, places] += (thetas - mode)[items, places] / 2
    lost = np.maximum(gains + lift(items, starts)[0], 0)
    # About a true minimum the loss would rise there by a quarter of what was lost.
    runs_off = lifted_loss(beyond) - lifted_loss(thetas) < np.minimum(lost / 20, 0.5)
    return Lifted(places, mode, thetas, peaks, np.nan_to_num(2 * gains), lost, runs_off, refit)


def pulls_of_priors(hierarchy: Hierarchy, theta: Array, x: Array) -> pd.DataFrame | str:
    """The report's table of priors, or else why there is none. `theta` is the data's best fit."""
    likelihood = hierarchy.likelihood
    pilot = likelihood.simulate_roughly(theta)(stream(0, "priors"), _PILOTS)
    lifted = lifted_fits(hierarchy, theta, x, pilot)
    moved = np.flatnonzero(lifted.refit.is_top)
    if not (places := moved[~hierarchy.is_latent[moved]]).size:
        return "the model has no continuous top-level parameter"
    errors = np.zeros(theta.size)
    errors[moved] = np.sqrt(np.diag(lifted.refit.covariance(lifted.mode, x)))
    rows, matters = {}, []
    for place in places:
        one_error = CentralDifferences(errors[place] * np.eye(1, theta.size, place), 1e-3)
        (found,) = np.nonzero(lifted.places == place)
        free = lifted.thetas[found[0]] if found.size else lifted.mode
        points = np.vstack([lifted.mode, free, one_error.points(lifted.mode)])
        label, (held, alone, *beside) = hierarchy.describe(place, points)
        if not found.size:  # Its prior is flat, or it was not among those lifted.
            rows[label] = (0.0 if lifted.places.size < _MOST_LIFTED else np.nan, np.nan)
            continue
        (natural_error,) = np.abs(one_error.slopes(np.array(beside)))
        pull, k = (held - alone) / natural_error, found[0]
        rows[label] = pull, special.chdtrc(1, max(lifted.conflict[k], 0))
        least_loss = 2 if lifted.runs_off[k] else _LEAST_PULL**2 / 2
        if abs(pull) >= _LEAST_PULL and lifted.lost[k] > least_loss:
            matters.append(label)
    table = pd.DataFrame.from_dict(rows, "index", float, ["pull", "pvalue"]).rename_axis(
        "parameter"
    )
    table.attrs["matter"] = tuple(matters)
    return table


def _log_prior(hierarchy: Hierarchy, thetas: Array) -> tuple[Array, Array]:
    tape, values, slopes = hierarchy.top_prior, np.empty(len(thetas)), np.empty(thetas.shape)
    for part in batches(len(thetas), tape.width):
        values[part], slopes[part] = tape.batched((part.stop - part.start,), theta=thetas[part])
    return nan_to_impossible(values), np.nan_to_num(slopes, posinf=0, neginf=0)


def _peaks(hierarchy: Hierarchy, theta: Array, places: Array, sides: Array) -> Array:
    """Of the prior along each of these entries; NaN where it has none."""
    peaks = np.full(places.size, np.nan)
    for k, (place, side) in enumerate(zip(places, sides, strict=True)):
        grid = theta[place] + side * np.append(0, _DISTANCES)
        points = np.tile(theta, (grid.size, 1))
        for is_last in (False, False, True):
            points[:, place] = grid
            best = int(_log_prior(hierarchy, points)[0].argmax())
            if abs(grid[best] - theta[place]) > _DISTANCES[-2]:
                break
            peaks[k] = grid[best] if is_last else np.nan
            grid = np.linspace(
                grid[max(best - 1, 0)], grid[min(best + 1, grid.size - 1)], grid.size
            )
    return peaks


def _lift(
    hierarchy: Hierarchy, places: Array, peaks: Array, items: Array, thetas: Array
) -> tuple[Array, Array]:
    """Added to the loss, this lets each item's prior see its entry at the peak, wherever that is."""
    own, at_the_peak = (np.arange(items.size), places[items]), thetas.copy()
    at_the_peak[own] = peaks[items]
    values, slopes = _log_prior(hierarchy, thetas)
    highest, slopes_there = _log_prior(hierarchy, at_the_peak)
    slopes_there[own] = 0
    return np.where(np.isfinite(values - highest), values - highest, np.inf), slopes - slopes_there


def displacement(
    hierarchy: Hierarchy,
    theta: Array,
    x: Array,
    pilot: Array,
    scores: Array,
    *,
    has_priors: bool,
    is_noisy: bool,
) -> list[str]:
    """The level rests on θ being near the truth. Priors, or the noise, can hold it far from the data."""
    likelihood = hierarchy.likelihood
    is_judged = ~hierarchy.is_latent  # A latent value's score is large wherever the model misfits.
    far = -special.ndtri(_FALSE_ALARM_RATE_OF_A_SCORE / (2 * max(is_judged.sum(), 1)))
    errors = is_judged * _score_in_errors(likelihood, theta, x, pilot, scores)
    at_the_mode = np.zeros(theta.size)
    if has_priors:
        with np.errstate(all="ignore"):
            lifted = lifted_fits(hierarchy, theta, x, pilot)
            if conflicts := _conflicts(hierarchy, lifted):
                return conflicts
            if errors.max() > far:
                draws = likelihood.simulate_roughly(lifted.mode)(stream(0, "priors"), len(pilot))
                at_the_mode = _score_in_errors(
                    likelihood, lifted.mode, x, draws, likelihood.scores(lifted.mode, draws)
                )
                errors[lifted.places[_is_unbounded(hierarchy, lifted)]] = 0
    # Lifting a prior does not move the edge of its range, and only the score shows data beyond that.
    if (is_pressed := np.minimum(errors, at_the_mode) > far).any():
        return [
            f"The data press {likelihood.names_of(1.0 * is_pressed)} against the edge of what its prior "
            f"allows, by about {at_the_mode[is_pressed].max():.0f} standard errors, so a small p-value "
            f"may not be the likelihood's fault. {_advice(hierarchy, np.flatnonzero(is_pressed))}"
        ]
    if is_noisy and errors.max() > far:
        return [
            f"The noise holds {likelihood.names_of(errors**4)} about {errors.max():.0f} standard errors "
            "from where the data put it, so a small p-value may not be the likelihood's fault. Use less."
        ]
    return []


def _score_in_errors(
    likelihood: Likelihood, theta: Array, x: Array, draws: Array, scores: Array
) -> Array:
    """How far the data's score lies from the `scores` of `draws`."""
    gap = likelihood.scores(theta, x[None])[0] - scores.mean(axis=0)
    spread = likelihood.score_spread(theta, draws, scores)
    return np.abs(gap) * (spread > 0) / (spread + 1e-300)


def _is_unbounded(hierarchy: Hierarchy, lifted: Lifted) -> Array:
    """Whether an estimate runs off to infinity, and not to an edge such as zero."""
    found = lifted.runs_off.copy()
    for k in np.flatnonzero(found):
        step = lifted.thetas[k] - lifted.mode
        points = lifted.mode + np.arange(3)[:, None] * step
        near, far = np.abs(np.diff(hierarchy.describe(lifted.places[k], points)[1]))
        found[k] = not far < near
    return found


def _conflicts(hierarchy: Hierarchy, lifted: Lifted) -> list[str]:
    places, n_rows = lifted.places, hierarchy.likelihood.layout.n_rows
    limit = special.chdtri(1, _FALSE_ALARM_RATE / max(places.size, 1))
    least_loss = np.where(lifted.runs_off, max(_LEAST_LOSS_A_ROW * n_rows, 2), _LEAST_PULL**2 / 2)
    order = np.argsort(-lifted.conflict)
    found = order[((lifted.conflict > limit) & (lifted.lost > least_loss))[order]]
    if not found.size:
        return []
    # A scale that only grew to bridge the worst gap goes back to its prior once that is lifted.
    lift = partial(_lift, hierarchy, places, lifted.peaks, found)
    before, after = (
        -lift(np.tile(point, (found.size, 1)))[0]
        for point in (lifted.mode, lifted.thetas[found[0]])
    )
    found = found[(after > before / 2) | (lifted.conflict[found] > lifted.conflict[found[0]] / 2)]
    return [_in_words(hierarchy, lifted, k) for k in found[:_MOST_NAMED]]


def _in_words(hierarchy: Hierarchy, lifted: Lifted, k: int) -> str:
    place, at_the_peak = lifted.places[k], lifted.mode.copy()
    at_the_peak[place] = lifted.peaks[k]
    points = np.array([at_the_peak, lifted.mode, lifted.thetas[k]])
    label, (peak, held, free) = hierarchy.describe(place, points)
    if abs(peak) < 1e-3 * abs(held - peak):  # The grid's error.
        peak = 0.0
    errors = max(round(np.sqrt(2 * lifted.lost[k])), 1)
    where = f"and not near {free:.3g}"
    if lifted.runs_off[k]:
        where = f"and not far {'higher' if free > held else 'lower'}"
    return (
        f"The priors hold {label!r} about {errors} standard error{'s' if errors > 1 else ''} from where "
        f"the data put it: at {held:.3g}, {where}. Its own prior favours {peak:.3g} and conflicts with the "
        "data, so a small p-value may not be the likelihood's fault. "
        f"{_advice(hierarchy, lifted.places[k : k + 1])}"
    )


def _advice(hierarchy: Hierarchy, places: Array) -> str:
    likelihood = hierarchy.likelihood
    model, sources = likelihood.source.model, likelihood.graphs.sources
    held = {sources[p.name] for p in likelihood.parameters if np.isin(p.indices, places).any()}
    potentials = [p.name for p in model.potentials if held & set(read_by([p], model.basic_RVs))]
    if not potentials:
        return "Widen that prior or move it, and check again."
    return (
        f"The Potential {listed(potentials)} is part of that prior. If it holds data, declare them with "
        f"observed=; censored rows go in {CENSORING_FORM}."
    )
