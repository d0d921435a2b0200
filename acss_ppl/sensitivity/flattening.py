"""Fits in which one prior is flattened, which show what that prior does to its estimate.

Let L(θ) be minus the log posterior on PyMC's unconstrained scale, with any latent values integrated out,
and π the prior of the top-level parameters. To flatten the prior of entry j is to let π see that entry
at its peak pⱼ, whatever its value:

    Lⱼ(θ) = L(θ) + log π(θ) − log π(θ with θⱼ = pⱼ).

All the Lⱼ are minimised as one batch. The gain min L − min Lⱼ is what the compromise between that prior
and the data had cost. Twice the gain is about χ²₁ if the parameter came from its prior; for normal
priors and data it is the statistic of Evans and Moshonov (2006).

A prior's bounds lie in its transform, and so outlast this. An estimate that runs into one is fitted once
more, in a model that is read again without the transform.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from weakref import WeakKeyDictionary

import numpy as np
import pytensor.tensor as pt

from acss_ppl.base.arrays import Array, batches, nan_to_impossible, stream
from acss_ppl.base.differences import central_slopes
from acss_ppl.engine.graphs.derivatives import gradient
from acss_ppl.engine.graphs.graphs import detached, part_of
from acss_ppl.engine.optimize import Evaluate, Minimum
from acss_ppl.engine.tape import Tape
from acss_ppl.model.reading.graphs import FlatPrior
from acss_ppl.model.reading.layout import Parameter
from acss_ppl.model.refit.refit import PATIENCE_FOR_ONE, Refit
from acss_ppl.model.structure.hierarchy import Hierarchy
from acss_ppl.sensitivity.estimates import variable_at

MAX_FLATTENED = 60
_PILOTS = 6
_PEAK_DISTANCES = 10.0 ** np.linspace(-9, 12, 64)
"""From the fit, at which a prior's peak is sought. A prior that still rises at the last is improper."""
_PEAK_REFINEMENTS = 3
_MIN_LOSS_TO_RUN_OFF = 0.02
"""In log-likelihood: ten times the optimiser's tolerance. A shorter move has no direction to follow."""
_MIN_LOSS_AT_A_BOUND = 0.7
"""The transform's Jacobian keeps the mode off a bound. That costs 0.5 in log-likelihood if the data put
the estimate just on the bound, as they do a group's scale at zero, and near 1 if they put it far beyond.
"""
_MAX_LOG_MOVE = 2.0
"""Much further out, as at ν = 10¹³, round-off swamps a density."""
_DELTA_STEP = 1e-3
"""In standard errors."""
_NEGLIGIBLE_LOSS = 0.01
_PENALTY_WIDTH = 0.01
"""In standard errors."""
_MAX_DECREMENT = 0.04
"""In squared standard errors. A search that stalls within a fifth of one is near enough for a pull."""


class Mode:
    """The mode of a model's top-level parameters, with any latent values integrated out.

    Attributes
    ----------
    theta, loss
        The mode, and L there.
    converged
        Whether the search reached it.
    places
        The positions in θ of the continuous top-level parameters.
    """

    def __init__(
        self, hierarchy: Hierarchy, start: Array, x: Array, pilot: Array | None = None
    ) -> None:
        """`pilot` holds data sets simulated at `start`, where some are at hand."""
        likelihood = hierarchy.likelihood
        if pilot is None:
            pilot = likelihood.simulate_roughly(start)(stream(0, "priors"), _PILOTS)
        self.hierarchy = hierarchy
        self.x = x
        self.refit = Refit(
            hierarchy,
            likelihood.loss(priors=True),
            np.tile(start, (len(pilot), 1)),
            pilot,
            integrates=True,
            patience=PATIENCE_FOR_ONE,
        )
        minimum = _minimise_twice(self.refit, x, start[None], None)
        self.theta = minimum.points[0]
        self.loss = minimum.values[0]
        self.converged = bool(minimum.decrements[0] <= _MAX_DECREMENT)
        self.places = np.flatnonzero(self.refit.is_top & ~hierarchy.is_latent)

    def label(self, position: int) -> str:
        """Return the user's name for this position in θ."""
        moved = self.theta + _DELTA_STEP * (np.arange(self.theta.size) == position)
        return self.hierarchy.describe(position, np.array([self.theta, moved]))[0]

    def values(self, position: int, *thetas: Array) -> Array:
        """Return that estimate on the user's scale, at each of `thetas`."""
        moved = self.theta + _DELTA_STEP * (np.arange(self.theta.size) == position)
        variable = variable_at(self.hierarchy.likelihood, position)
        natural = self.hierarchy.likelihood.natural
        values = np.array([natural(t)[variable.name].ravel() for t in (self.theta, moved, *thetas)])
        entry = position - variable.start
        if values.shape[1] != variable.indices.size:  # On a simplex: the entry that moves most.
            entry = int(np.abs(values[1] - values[0]).argmax())
        return values[2:, entry]

    def error(self, position: int) -> float:
        """Return that estimate's standard deviation on the user's scale, by the delta method."""
        one_error = self._errors[position] * np.eye(1, self.theta.size, position)
        (slope,) = central_slopes(
            lambda points: self.values(position, *points), self.theta, one_error, _DELTA_STEP
        )
        return float(abs(slope))

    def cost_of_holding(self, position: int, start: Array) -> float:
        """Return how far L rises if that entry is held, by a stiff penalty, at its value in `start`."""
        stiffness = (_PENALTY_WIDTH * self._errors[position]) ** -2

        def penalty(items: Array, thetas: Array) -> tuple[Array, Array]:
            gaps = (thetas - start) * (np.arange(start.size) == position)
            return stiffness * np.sum(gaps**2, axis=1) / 2, stiffness * gaps

        held = self.refit.top_level_minimum(self.x[None], start[None], penalty)
        return float(held.values[0] - self.loss)

    @cached_property
    def _errors(self) -> Array:
        """The standard error of each top-level entry of θ at the mode, and zero for the others."""
        errors = np.zeros(self.theta.size)
        errors[self.refit.is_top] = np.sqrt(np.diag(self.refit.covariance(self.theta, self.x)))
        return errors


def mode_with_flat_priors(
    hierarchy: Hierarchy,
    flat_priors: Mapping[str, FlatPrior],
    values: Mapping[str, Array],
    x: Array,
) -> Mode:
    """Read the model again with these priors flat, and fit it from `values`, on the user's scale."""
    flattened = Hierarchy(hierarchy.likelihood.with_flat_priors(flat_priors))
    return Mode(flattened, _theta_of(flattened, values), x)


_unbounded: WeakKeyDictionary[Hierarchy, dict[str, Hierarchy]] = WeakKeyDictionary()
"""A study fits one model to many data sets, and reading it again costs more than a fit."""


def _without_bounds(hierarchy: Hierarchy, variable: Parameter) -> Hierarchy:
    """Return the model with a flat prior, and no transform, for this variable."""
    models = _unbounded.setdefault(hierarchy, {})
    if variable.name not in models:
        likelihood = hierarchy.likelihood
        start = likelihood.natural(likelihood.start)[variable.name]
        flat = FlatPrior(np.ones(variable.shape, bool), start)
        models[variable.name] = Hierarchy(likelihood.with_flat_priors({variable.name: flat}))
    return models[variable.name]


def _theta_of(hierarchy: Hierarchy, values: Mapping[str, Array]) -> Array:
    """Return the flat θ for natural `values` by name, in a model that may have lost some transforms."""
    (theta,) = hierarchy.theta_of({name: value[None] for name, value in values.items()})
    for variable in hierarchy.likelihood.parameters:
        if not variable.is_transformed:  # `theta_of` also applies a transform that was removed.
            theta[variable.indices] = values[variable.name].ravel()
    return theta


@dataclass(frozen=True, eq=False)
class BeyondBound:
    """Where the data put an estimate, when the bounds of its prior are removed."""

    bound: float
    estimate: float
    error: float
    """The standard error of that estimate."""
    values: dict[str, Array]
    """Of all variables in that fit, on the user's scale."""
    chi_square: float
    """The likelihood ratio statistic of that estimate against the bound."""


class FlattenedFits:
    """The minima of the Lⱼ. Each array has a row for each of `places`; k is a position among those.

    Attributes
    ----------
    places
        The positions in θ whose priors are not flat already: at most 60, those of the steepest.
    peaks
        Where each prior is highest. For one that is improper, the mode.
    thetas, converged
        The fits, and which of them were reached. Where one was not, the next two are lower bounds.
    chi_squares
        Twice each gain; NaN for an improper prior, from which nothing could have been drawn.
    losses
        The log-likelihood that each prior costs.
    """

    def __init__(self, mode: Mode) -> None:
        self.mode = mode
        self._hierarchy = mode.hierarchy
        self._log_prior = mode.hierarchy.top_prior
        self._is_transformed = np.concatenate(
            [
                np.full(p.indices.size, p.is_transformed)
                for p in mode.hierarchy.likelihood.parameters
            ]
        )
        self._beyond_bounds: dict[str, Mode] = {}
        self.places, self.peaks, is_proper = self._choose_priors()
        items = np.arange(self.places.size)
        starts = np.tile(mode.theta, (items.size, 1))
        minimum = self._minimise(self._log_prior, items, starts)
        self.thetas = minimum.points
        self.converged = minimum.decrements <= _MAX_DECREMENT
        self._values = minimum.values
        # A search that had stopped short of the mode goes on in these, and that gain is no prior's.
        unflattened = self._values - self.prior_deficits(items, self.thetas)
        gains = np.min(unflattened, initial=mode.loss) - self._values
        self.chi_squares = np.where(is_proper, np.nan_to_num(2 * gains).clip(0), np.nan)
        self.losses = np.maximum(gains + self.prior_deficits(items, starts), 0)

    def _choose_priors(self) -> tuple[Array, Array, Array]:
        """Return the positions in θ of the priors to flatten, their peaks, and whether each has a peak.

        They are the `MAX_FLATTENED` with the largest |θ · ∂ log prior / ∂θ| at the mode. One with no peak
        is kept only if its parameter is bounded. Those beyond that number are noted in `skipped`.
        """
        theta = self.mode.theta
        (slopes,) = _evaluate(self._log_prior, theta[None])[1]
        places = self.mode.places[slopes[self.mode.places] != 0]
        by_importance = places[np.argsort(-np.abs(slopes * theta)[places])]
        self.skipped = by_importance[MAX_FLATTENED:]
        places = np.sort(by_importance[:MAX_FLATTENED])
        peaks = np.array([self._peak(position, np.sign(slopes[position])) for position in places])
        is_proper = np.isfinite(peaks)
        # An improper prior can still have a bound.
        is_kept = is_proper | self._is_transformed[places]
        peaks = np.where(is_proper, peaks, theta[places])
        return places[is_kept], peaks[is_kept], is_proper[is_kept]

    def _peak(self, position: int, side: float) -> float:
        """Find the prior's peak along one entry on ever finer grids. Return NaN if it has none."""
        theta = self.mode.theta
        grid = theta[position] + side * np.append(0, _PEAK_DISTANCES)
        points = np.tile(theta, (grid.size, 1))
        for _ in range(_PEAK_REFINEMENTS):
            points[:, position] = grid
            log_priors = _evaluate(self._log_prior, points)[0]
            best = int(log_priors.argmax())
            peak = grid[best]
            if abs(peak - theta[position]) > _PEAK_DISTANCES[-2]:
                return np.nan
            grid = np.linspace(
                grid[max(best - 1, 0)], grid[min(best + 1, grid.size - 1)], grid.size
            )
        return float(peak)

    def prior_deficits(self, ks: Array, thetas: Array) -> Array:
        """Return Lⱼ − L for each k at its θ: how far the log prior lies below its peak, so at most 0."""
        return self._offset(self._log_prior, ks, np.arange(ks.size), thetas)[0]

    def _offset(self, term: Tape, ks: Array, items: Array, thetas: Array) -> tuple[Array, Array]:
        """Return term(θ) − term(θ with θⱼ = pⱼ) and its gradient, for the `items` of a batch `ks`."""
        flattened = (np.arange(items.size), self.places[ks[items]])
        at_the_peak = thetas.copy()
        at_the_peak[flattened] = self.peaks[ks[items]]
        values, gradients = _evaluate(term, thetas)
        peak_values, peak_gradients = _evaluate(term, at_the_peak)
        # The second term holds θⱼ at its peak, so it has no slope in θⱼ.
        peak_gradients[flattened] = 0
        offsets = values - peak_values
        return np.where(np.isfinite(offsets), offsets, np.inf), gradients - peak_gradients

    def _minimise(self, term: Tape, ks: Array, starts: Array) -> Minimum:
        """Minimise L with `term` flattened along the entry of each k."""
        if not ks.size:
            return Minimum(starts, np.zeros(0), np.zeros(0), np.zeros(0))
        offset = partial(self._offset, term, ks)
        return _minimise_twice(self.mode.refit, self.mode.x, starts, offset)

    @cached_property
    def runs_off(self) -> Array:
        """Marks the fits that have no minimum at any finite θ, but head for a bound or for infinity.

        Each search is started again twice as far from the mode. At a true minimum it would come back.
        """
        ks = np.flatnonzero(self.losses > _MIN_LOSS_TO_RUN_OFF)
        flattened = (np.arange(ks.size), self.places[ks])
        moves = (self.thetas[ks] - self.mode.theta)[flattened]
        longest = np.where(self._is_transformed[self.places[ks]], _MAX_LOG_MOVE, np.inf)
        moves = moves.clip(-longest, longest)
        starts = self.thetas[ks]
        starts[flattened] += moves
        again = self._minimise(self._log_prior, ks, starts)
        stays_out = (again.points - self.thetas[ks])[flattened] / moves > 0.5
        # About a true minimum, the loss out there is higher by as much as the prior had cost.
        is_as_good = again.values - self._values[ks] < np.minimum(self.losses[ks] / 20, 0.5)
        return np.isin(np.arange(self.places.size), ks[stays_out & is_as_good])

    def limit(self, k: int) -> float:
        """Return the end of the estimate's range, on the user's scale, towards which the data draw it."""
        position = self.places[k]
        # Two points far out on the unconstrained scale. They agree if the transform has a finite end.
        far = np.tile(self.mode.theta, (2, 1))
        far[:, position] += np.sign(self.thetas[k, position] - far[:, position]) * np.array(
            [100, 200]
        )
        near_end, end = self.mode.values(position, *far)
        if not self._is_transformed[position] or abs(end - near_end) > 1:
            return float(np.copysign(np.inf, end - near_end or far[1, position] - far[0, position]))
        return float(end) if abs(end) > 1e-50 else 0.0

    def is_unbounded(self, k: int) -> bool:
        """Return whether the data alone give no finite estimate, as with separated classes."""
        return bool(self.runs_off[k] and np.isinf(self.limit(k)))

    def beyond_bound(self, k: int) -> BeyondBound | None:
        """Fit an estimate that runs into a bound of its prior again, without the bound.

        Return None unless it crosses. It cannot where the likelihood has the same bound.
        """
        position = self.places[k]
        likelihood = self._hierarchy.likelihood
        variable = variable_at(likelihood, position)
        if not (variable.is_transformed and self._may_press_on_a_bound(k) and self.runs_off[k]):
            return None
        values = likelihood.natural(self.mode.theta)
        bound = self.limit(k)
        if np.isinf(bound) or values[variable.name].shape != variable.shape:  # As on a simplex.
            return None

        unbounded = _without_bounds(self._hierarchy, variable)
        start = _theta_of(unbounded, values)
        inside = start[position]
        just_beyond = start.copy()
        just_beyond[position] = bound + _DELTA_STEP * (bound - inside)
        loss = unbounded.likelihood.loss(priors=True)
        # An infinite loss means that the likelihood has this bound too.
        if np.isinf(loss.value_and_score(just_beyond[None], self.mode.x[None])[0][0]):
            return None
        if variable.name not in self._beyond_bounds:
            self._beyond_bounds[variable.name] = Mode(unbounded, start, self.mode.x)
        mode = self._beyond_bounds[variable.name]
        estimate = mode.theta[position]
        # The estimate stayed on the same side of the bound, or was not found.
        if (estimate - bound) * (inside - bound) >= 0 or not mode.converged:
            return None
        at_the_bound = _theta_of(mode.hierarchy, likelihood.natural(self.thetas[k]))
        return BeyondBound(
            bound=bound,
            estimate=estimate,
            error=mode.error(position),
            values=mode.hierarchy.likelihood.natural(mode.theta),
            chi_square=2 * max(mode.cost_of_holding(position, at_the_bound), 0),
        )

    def _may_press_on_a_bound(self, k: int) -> bool:
        """Pass over a group's scale at zero, which is common, to save reading the model again."""
        return bool(self.losses[k] > _MIN_LOSS_AT_A_BOUND or not self._hierarchy.latents)

    @cached_property
    def natural_modes(self) -> Array:
        """For each k, the fit under all the priors, with the mode of its entry on the user's scale.

        On the unconstrained scale a prior includes the transform's Jacobian. That pushes a positive
        parameter up, though a half-normal prior, say, only ever pulls it down. So row k, a whole θ, is
        fitted without the Jacobian of its own entry; with no transform it is the common mode.
        """
        modes = np.tile(self.mode.theta, (self.places.size, 1))
        ks = np.flatnonzero(self._is_transformed[self.places])
        if not ks.size:
            return modes
        # Near a bound the loss is too level for either search to end at the same point as the other.
        starts = np.vstack([self.thetas[ks], modes[ks]])
        minimum = self._minimise(_log_jacobian(self._hierarchy), np.tile(ks, 2), starts)
        from_flattened, from_mode = np.split(minimum.points, 2)
        loss_from_flattened, loss_from_mode = np.split(minimum.values, 2)
        is_mode_better = loss_from_mode < loss_from_flattened - _NEGLIGIBLE_LOSS
        modes[ks] = np.where(is_mode_better[:, None], from_mode, from_flattened)
        return modes


def _minimise_twice(refit: Refit, x: Array, starts: Array, offset: Evaluate | None) -> Minimum:
    """Minimise from each start, and go on once if any search ends short, as after a gross conflict."""
    data = np.broadcast_to(x, (len(starts), x.size))
    minimum = refit.top_level_minimum(data, starts, offset)
    if np.all(minimum.decrements <= _MAX_DECREMENT):
        return minimum
    return refit.top_level_minimum(data, minimum.points, offset)


def _log_jacobian(hierarchy: Hierarchy) -> Tape:
    """Lower the log Jacobian of the top-level variables' transforms, and its gradient in θ."""
    likelihood = hierarchy.likelihood
    graphs = likelihood.graphs
    given = {rv: graphs.natural[name] for name, rv in graphs.sources.items()} | graphs.fixed
    total = 0 * graphs.theta[0]
    for variable in likelihood.parameters:
        if variable.is_transformed and variable.name not in hierarchy.latents:
            rv = graphs.sources[variable.name]
            value = likelihood.source.model.rvs_to_values[rv]
            transform = likelihood.source.model.rvs_to_transforms[rv]
            term = pt.sum(transform.log_jac_det(value, *rv.owner.inputs))
            entries = part_of(graphs.theta, variable.start, variable.shape)
            total += detached([term], given | {value: entries})[0]
    return likelihood.inputs.lower([total, gradient(total, graphs.theta)])


def _evaluate(term: Tape, thetas: Array) -> tuple[Array, Array]:
    """Return a log density of θ and its gradient, at each row of `thetas`."""
    values = np.empty(len(thetas))
    gradients = np.empty(thetas.shape)
    for part in batches(len(thetas), term.width):
        values[part], gradients[part] = term.batched((part.stop - part.start,), theta=thetas[part])
    return nan_to_impossible(values), np.nan_to_num(gradients, posinf=0, neginf=0)
