"""Residuals of angles, which do not depend on where the circle is cut.

An angle y has the mean direction m = arg E[exp(iy)] (Mardia and Jupp, Directional Statistics, 2000).
Its deviation d is y − m, wrapped into [−π, π), and its residual is the normal score of d. So the circle
is cut opposite each row's own mean direction. Turning the data and the model alike changes no deviation.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.model.families import family_of
from acss_ppl.model.reading.support import Support
from acss_ppl.model.residuals.moments import mean_of
from acss_ppl.model.residuals.quantiles import Fitted, Grid, scorer_from_density
from acss_ppl.model.residuals.scores import Scorer, ScorerAt, spread
from acss_ppl.model.residuals.variable import Variable, on_each_theta
from acss_ppl.model.structure.kinds import Family, has_tested_parent, is_dependent, read_family

TURN = 2 * np.pi
ORIGINS = (-np.pi, 0.0)
"""Angles lie within one turn of either of these."""
END_STEP = 1e-4
"""The log density is compared this far inside the two ends of the range, and twice as far."""
N_NODES = 32
N_REFINEMENTS = 2
"""Of the quadrature for a mean direction that has no formula. Each is centred on the one before."""
N_NODES_A_SIDE = 40
"""Of the quadrature on each side of a deviation. A wrapped Cauchy's sharp peak needs so many."""


def wrapped(angles: Array, origin: float = -np.pi) -> Array:
    """Return the same angles within [origin, origin + 2π)."""
    return (angles - origin) % TURN + origin


def origin_of_angles(fitted: Fitted) -> float | None:
    """Return the lower end of the variable's range if it holds angles in radians, and else None.

    It does if its draws lie within one turn, and each row's log density passes smoothly from the upper
    end to the lower. That finds a mixture of von Mises distributions, and a user's own wrapped one.
    """
    block = fitted.block
    if block.is_discrete or block.row_width > 1:
        return None
    lowest = fitted.own_draws.min()
    highest = fitted.own_draws.max()
    for origin in ORIGINS:
        if origin <= lowest and highest <= origin + TURN and _is_periodic(fitted, origin):
            return None if is_dependent(fitted.likelihood, block, fitted.rv) else origin
    return None


def _is_periodic(fitted: Fitted, origin: float) -> bool:
    """Whether the log density's change across the cut is the one that its slopes on both sides give."""
    angles = wrapped(origin + END_STEP * np.array([-2, -1, 1, 2]), origin)
    x = fitted.draws[:1].repeat(angles.size, axis=0)
    thetas = np.tile(fitted.theta, (angles.size, 1))
    with np.errstate(all="ignore"):
        log_densities = fitted.log_densities_at(thetas, x, angles[:, None])
    if not np.isfinite(log_densities).all():
        return False
    before, across, after = np.diff(log_densities, axis=0)
    # A smooth density leaves a second difference of its curvature times the step squared.
    tolerance = 20 * END_STEP**2 / spread(_about_their_mean(fitted.own_draws)) ** 2
    is_continuous = np.abs(across - before - after) < tolerance
    return bool(np.all(is_continuous & (np.abs(after - before) < 5 * tolerance)))


def mean_direction(angles: Array, weights: Array | float = 1.0) -> Array:
    """Return the direction of the weighted sum of unit vectors, along the first axis."""
    return np.angle(np.sum(weights * np.exp(1j * angles), axis=0))


def _about_their_mean(angles: Array) -> Array:
    return wrapped(angles - mean_direction(angles))


@dataclass(frozen=True, eq=False)
class _Deviations(Fitted):
    """The same variable, with each value replaced by its deviation from a mean direction."""

    origin: float
    directions: Array
    """One for each entry; or a row of them for each data set."""

    def of(self, x: Array) -> Array:
        """Return whole data sets with this variable's angles replaced by their deviations."""
        x = x.copy()
        x[:, self.block.span] = wrapped(x[:, self.block.span] - self.directions)
        return x

    def _angles(self, deviations: Array) -> Array:
        return wrapped(deviations + self.directions, self.origin)

    @cached_property
    def support(self) -> Support:
        """The interval from −π to π for each entry, with no point masses."""
        half_turns = np.full(self.draws.shape[1], np.pi)
        return Support(-half_turns, half_turns, np.zeros((0, half_turns.size)))

    def density(self) -> Scorer:
        """Return the angles' density, as a function of their deviations from the mean direction."""
        of_angles = super().density()
        return lambda deviations: of_angles(self._angles(deviations))

    def log_densities_at(self, thetas: Array, x: Array, values: Array) -> Array:
        """Return the log densities at each data set's own θ, of the angles at the deviations `values`."""
        return super().log_densities_at(thetas, x, self._angles(values))


class Angles(Variable):
    """A tested variable on the circle. Its mean is its mean direction, and its scale that of d."""

    def __init__(self, fitted: Fitted, origin: float) -> None:
        self._fitted = fitted
        self.name = fitted.block.name
        self._origin = origin
        self._has_parent = has_tested_parent(fitted.likelihood, fitted.rv)
        self._variance_tape = None
        self._mean_tape = None
        if family_of(fitted.rv.owner.op).kind == "angle":
            self._mean_tape = self._formula("mean", lambda: mean_of(fitted.rv))
        self.scale = spread(_about_their_mean(fitted.own_draws))
        if self._has_parent:  # Its direction then differs from one data set to the next.
            directions = mean_direction(fitted.own_draws)
        else:
            (directions,) = self._directions_at(fitted.theta[None], fitted.draws[:1])
        self._overall_direction = float(mean_direction(directions))
        self.mean = wrapped(directions, origin)
        self.location = self._unwrapped(directions)
        self.location_error = self.scale**2 / len(fitted.draws) * self._has_parent

    def _unwrapped(self, directions: Array) -> Array:
        """Return directions on a line that is cut opposite their own mean, to look for trends along."""
        return wrapped(directions, self._overall_direction - np.pi)

    def _directions_at(self, thetas: Array, x: Array) -> Array:
        """Return each entry's mean direction, with a row for each θ and data set.

        With no formula it is found by the trapezoidal rule in t, where y = m + 2 atan(c tan(t / 2)).
        The first pass has c = 1. The later ones crowd their nodes about m, as the density does.
        """
        if self._mean_tape is not None:
            return on_each_theta(self._mean_tape, thetas)
        halves = np.pi * ((np.arange(N_NODES) + 0.5) / N_NODES - 0.5)[:, None, None]
        directions = np.zeros((len(thetas), self._fitted.block.size))
        for crowding in (1.0, *[min(1.0, float(np.median(self.scale)))] * N_REFINEMENTS):
            nodes = wrapped(directions + 2 * np.arctan(crowding * np.tan(halves)), self._origin)
            widths = crowding / (np.cos(halves) ** 2 + (crowding * np.sin(halves)) ** 2)
            logs = np.array([self._fitted.log_densities_at(thetas, x, node) for node in nodes])
            directions = mean_direction(nodes, widths * np.nan_to_num(np.exp(logs - logs.max(0))))
        return directions

    def mean_at(self, theta: Array) -> Array:
        """Return each entry's mean direction at θ, within the variable's own range."""
        return wrapped(self.location_at(theta[None])[0], self._origin)

    def location_at(self, thetas: Array) -> Array:
        """Return the unwrapped mean directions at m values of θ, of shape (m, n)."""
        if self._has_parent:
            return np.broadcast_to(self.location, (len(thetas), self.location.size))
        any_data = self._fitted.draws[:1].repeat(len(thetas), axis=0)
        return self._unwrapped(self._directions_at(thetas, any_data))

    def _deviations(self, directions: Array) -> _Deviations:
        fitted = self._fitted
        parts = (fitted.likelihood, fitted.block, fitted.rv, fitted.theta, fitted.draws)
        return _Deviations(*parts, self._origin, directions)

    @cached_property
    def _family_and_scorers(self) -> tuple[Family, Scorer, ScorerAt | None]:
        """The scores are those of the deviations, found by integrating their density."""
        fitted = self._fitted

        def at_the_fit(x: Array) -> Array:
            return np.tile(fitted.theta, (len(x), 1))

        draws = fitted.draws
        centres = self._directions_at(at_the_fit(draws), draws) if self._has_parent else self.mean
        about_the_fit = self._deviations(centres)
        about_the_fit = replace(about_the_fit, draws=about_the_fit.of(draws))
        grid = Grid(about_the_fit, 1)

        def scorer_at(thetas: Array, x: Array) -> Array:
            deviations = self._deviations(self._directions_at(thetas, x))
            return grid.integrator(deviations, N_NODES_A_SIDE)(thetas, deviations.of(x))

        table = None if self._has_parent else scorer_from_density(about_the_fit)

        def scorer(x: Array) -> Array:
            return scorer_at(at_the_fit(x), x) if table is None else table(about_the_fit.of(x))

        family = replace(
            read_family(fitted.likelihood, fitted.block, fitted.rv, fitted.theta, fitted.own_draws),
            kind="real",
            traits=("circular",),
            is_conditional=self._has_parent,
            has_pit_intervals=False,
            has_variance=False,
        )
        return family, scorer, scorer_at


def variable_of(fitted: Fitted) -> Variable:
    """Return the tested variable's moments and residuals: on the circle if it holds angles."""
    origin = origin_of_angles(fitted)
    return Variable(fitted) if origin is None else Angles(fitted, origin)
