"""Tests of rounded data: the model is fitted to unrounded values, and the copies are rounded alike.

Rounding to steps of w standard deviations makes up w²/12 of the variance. A fit that ignores it puts
the scale w²/24 too high, which is b = w² √(2n) / 24 standard errors. Each round of imputing the
unrounded values and fitting again shrinks b by the fraction of missing information,
1 − (1 − w²/12)².
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import NoVerdict, reasons_for_no_verdict
from acss_ppl.conditioning.density.target import Target
from acss_ppl.model.reading.support import Support
from acss_ppl.model.refit.gain import BestFit
from acss_ppl.model.residuals.marginals import point_scores
from acss_ppl.model.rounding.grid import DOWN, TO_NEAREST, UP
from acss_ppl.model.rounding.imputation import impute, interval_correction
from acss_ppl.model.rounding.rounding import Rounding, find_rounding, may_be_rounded
from acss_ppl.workflow.pipeline import Conditioned

_NEGLIGIBLE_BIAS = 0.2
"""In standard errors: well under the noise that is added to a fit."""
_TOLERABLE_BIAS = 1.0
"""Where a further fit is costly or impossible. A posterior draw is itself so far from the truth."""
_MOST_IMPUTATIONS = 6
"""They suffice for steps of up to two standard deviations, with a few thousand rows."""
_PILOTS = 8


def allow_for_rounding(
    conditioned: Conditioned, condition_on: Callable[[Array], Conditioned], rng: np.random.Generator
) -> Conditioned:
    """Return `conditioned` itself, or if its data are rounded, one whose copies are rounded too.

    `condition_on` fits the model to other data, with no use of the user's posterior. A target is changed
    in place: it gains the rounding, or else a `NoVerdict` if that is too coarse.
    """
    target = conditioned.target
    observed = conditioned.observed
    if target is None or reasons_for_no_verdict(target.warnings):
        return conditioned
    if not may_be_rounded(target.layout, observed):
        return conditioned
    likelihood = target.likelihood
    # Stand-ins are censored distributions whose limits were drawn, for randomly censored data.
    has_drawn_limits = likelihood is not None and bool(likelihood.stand_ins)
    rounding = find_rounding(
        target.layout, observed, _support_of(target), target.reference, has_drawn_limits
    )
    if rounding is None:
        return conditioned

    can_impute = _can_impute(target, rounding)
    if can_impute:
        rounding = _in_the_likeliest_direction(rounding, target, rng)
    is_cheap = can_impute and not target.structure.latent_names
    width, count = _width_of_a_step(rounding, target, rng)
    n_imputations = _imputations_needed(
        width, count, _NEGLIGIBLE_BIAS if is_cheap else _TOLERABLE_BIAS
    )
    # All grids are rounded in one direction, so the first variable's first grid tells it.
    if rounding.parts[0].grids[0][0].reach_below != TO_NEAREST:
        n_imputations += 1  # The first fit is off by half a step, which is a bias of first order.
    # Where no value can be imputed, even one round is too many.
    if n_imputations > _MOST_IMPUTATIONS * can_impute:
        target.warnings.append(_too_coarse(rounding, width))
        return conditioned

    for _ in range(n_imputations):
        assert conditioned.target is not None
        model = conditioned.target.fitted_model
        assert model is not None
        low, high = rounding.intervals(observed, rng)
        conditioned = condition_on(impute(model.hierarchy.likelihood, model.theta, low, high, rng))
        if conditioned.target is None:
            return replace(conditioned, observed=observed)
    return _with_rounded_copies(conditioned, observed, rounding, n_imputations > 0)


def _support_of(target: Target) -> Support:
    """Take the support from the density, or else from what the model's draws show of it."""
    if (model := target.fitted_model) is not None:
        return model.hierarchy.likelihood.support_at(model.theta)
    draws = target.reference
    # An entry's least value, its greatest, or zero is a point mass if it recurs. NaN marks none.
    candidates = (draws.min(axis=0), draws.max(axis=0), np.zeros(draws.shape[1]))
    atoms = [np.where(np.sum(draws == value, axis=0) > 1, value, np.nan) for value in candidates]
    least = 0.0 if draws.min() >= 0 else -np.inf
    lower = np.where(np.isnan(atoms[0]), least, atoms[0])
    upper = np.where(np.isnan(atoms[1]), np.inf, atoms[1])
    return Support(lower, upper, np.array(atoms))


def _can_impute(target: Target, rounding: Rounding) -> bool:
    """Tell whether unrounded values can be drawn: it needs likelihood ratios, and no fixed sums."""
    likelihood = target.likelihood
    if likelihood is None or target.fitted_model is None:
        return False
    has_ratios = likelihood.has_independent_rows or not likelihood.is_differenced
    return has_ratios and not any(part.is_constrained for part in rounding.parts)


def _width_of_a_step(
    rounding: Rounding, target: Target, rng: np.random.Generator
) -> tuple[float, int]:
    """Return w, from how far the normal scores move within the rounding intervals, and n."""
    low, high = rounding.intervals(target.observed, rng)
    is_rounded = high > low
    pair = rng.uniform(low, high, (2, low.size))
    first, second = point_scores(target.at_the_fit(pair))[:, is_rounded]
    # Two uniform points in an interval of length w lie w / 3 apart on average.
    return 3 * float(np.abs(first - second).mean()), int(is_rounded.sum())


def _imputations_needed(width: float, count: int, tolerance: float) -> int:
    """Return how many rounds of imputing and refitting bring the bias of rounding below `tolerance`.

    For `count` values on a grid of `width` standard deviations, rounding adds width²/12 to the variance
    (Sheppard), which is width² √(2 count) / 24 standard errors of the scale. Each round multiplies that
    bias by the share of missing information.
    """
    bias = width**2 * np.sqrt(2 * count) / 24
    if bias <= tolerance:
        return 0
    share_of_variance = width**2 / 12
    if share_of_variance >= 1:
        # No fitted scale is so small, so this one is fixed, and has no bias.
        return 1
    missing_information = 1 - (1 - share_of_variance) ** 2
    return int(np.ceil(np.log(tolerance / bias) / np.log(missing_information)))


def _in_the_likeliest_direction(
    rounding: Rounding, target: Target, rng: np.random.Generator
) -> Rounding:
    """Decide whether values were rounded to the nearest, down like ages, or up like days in hospital.

    It matters only near a bound of the support, since elsewhere the model's location absorbs half a
    step. Each direction is scored by the likelihood of its intervals, at the best fit to their middles.
    """
    is_near_a_bound = any(
        grid.step is not None
        and np.any(grid.values[0] - rounding.support.lower[part.entries] < 1.5 * grid.step)
        for part in rounding.parts
        for grid, _ in part.grids
    )
    model = target.fitted_model
    if model is None or not (is_near_a_bound and model.hierarchy.likelihood.has_independent_rows):
        return rounding
    is_atom = rounding.support.is_atom(target.observed)
    best_fit = BestFit(model.hierarchy, model.theta[None], target.reference[:_PILOTS])
    # Rounding down would have put some values on the bound.
    holds_the_bound = np.any((target.observed == rounding.support.lower) & ~is_atom)
    directions = (TO_NEAREST, DOWN if holds_the_bound else UP)
    candidates = [rounding.towards(direction) for direction in directions]
    scores = np.zeros(len(candidates))
    for k, candidate in enumerate(candidates):
        low, high = candidate.intervals(target.observed, rng)
        middles = (low + high) / 2
        scores[k] = -best_fit(middles[None]).loss[0] + interval_correction(
            model.hierarchy.likelihood, best_fit.theta_for(middles), low, high
        )
    # No direction is favoured: the test would take what a likelier one explains for misfit.
    return candidates[int(np.argmax(np.nan_to_num(scores, nan=-np.inf)))]


def _too_coarse(rounding: Rounding, width: float) -> NoVerdict:
    return NoVerdict(
        f"{rounding.describe()}, or {width:.1f} standard deviations. That biases the fit of this "
        "continuous model, and the bias cannot be removed. Make the rounding part of the model: use an "
        "ordinal family, or round the simulated values."
    )


def _with_rounded_copies(
    conditioned: Conditioned, observed: Array, rounding: Rounding, was_imputed: bool
) -> Conditioned:
    """Make the recorded data the observed ones again. A chain still starts at the unrounded values."""
    target = conditioned.target
    assert target is not None
    target.record_as(observed, rounding)
    if any(not part.is_constrained for part in rounding.parts):
        refit = ", and the model fitted afresh" if was_imputed else ""
        note = f"{rounding.describe()}, so the copies were rounded alike{refit}."
        target.details = target.details | {"notes": [*target.details.get("notes", ()), note]}
    chain = conditioned.for_functions

    def for_functions() -> Conditioned:
        assert chain is not None
        return _with_rounded_copies(chain(), observed, rounding, was_imputed)

    return replace(conditioned, observed=observed, for_functions=chain and for_functions)
