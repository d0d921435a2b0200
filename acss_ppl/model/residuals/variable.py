"""One tested variable's moments and residuals: at the fit, and at any other θ."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import pytensor.tensor as pt

from acss_ppl.base.arrays import Array, batches
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.engine.tape import Tape
from acss_ppl.model.families import family_of
from acss_ppl.model.residuals.innovations import dependent_scorers
from acss_ppl.model.residuals.moments import mean_of, shares_of, variance_of, without_limits
from acss_ppl.model.residuals.quantiles import Fitted, independent_scorers
from acss_ppl.model.residuals.scores import Scorer, ScorerAt, scores_among, spread, zeros_among
from acss_ppl.model.structure.kinds import (
    Family,
    derived,
    has_tested_parent,
    is_dependent,
    read_family,
)

_MAX_STANDARD_ERRORS = 6
"""A formula for the mean is not believed if the typical entry is further than this from the draws'."""


class Variable:
    """One tested variable of n entries. Formulas give its moments where they can, and draws elsewhere.

    Attributes
    ----------
    mean, scale
        Each entry's mean and standard deviation at the fit, of shape (n,).
    location
        The mean, but for a censored or truncated variable that of the distribution without its limits.
    location_error
        The Monte Carlo variance of `location`, which is zero where it has a formula.
    """

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted
        self.name = fitted.block.name
        rv = fitted.rv
        draws = fitted.own_draws
        at_the_fit = fitted.theta[None]

        self.mean = draws.mean(axis=0)
        self.scale = spread(draws)
        error_of_the_mean = self.scale**2 / len(draws)
        self._mean_tape = self._formula("mean", lambda: mean_of(rv))
        if self._mean_tape is not None:
            (exact,) = on_each_theta(self._mean_tape, at_the_fit)
            if np.median((exact - self.mean) ** 2 / error_of_the_mean) < _MAX_STANDARD_ERRORS**2:
                self.mean = exact.copy()
            else:
                self._mean_tape = None

        self._location_tape = self._mean_tape
        self._variance_tape = None
        if self._mean_tape is not None:
            self._variance_tape = self._formula("variance", lambda: variance_of(rv))
        elif without_limits(rv) is not rv:
            self._location_tape = self._formula("location", lambda: mean_of(without_limits(rv)))

        self.location = self.mean  # `location_at` falls back on it.
        (self.location,) = self.location_at(at_the_fit)
        (self.scale,) = self.scale_at(at_the_fit)
        self.location_error = error_of_the_mean * (self._location_tape is None)

    def _formula(self, name: str, build: Callable[[], Graph]) -> Tape | None:
        """Return the tape of a graph, or None unless θ alone gives it a finite value for each entry."""
        fitted = self._fitted
        tape = derived(
            fitted.likelihood,
            f"{name} {self.name}",
            lambda: [pt.broadcast_to(build(), fitted.block.shape).ravel()],
        )
        if tape is None or tape.depends_on("x"):
            return None
        return tape if np.isfinite(tape(theta=fitted.theta)[0]).all() else None

    def mean_at(self, theta: Array) -> Array | None:
        """Return each entry's mean at θ, or None if it has no formula. Drawn limits are ignored."""
        # `stand_ins` has the randomly censored variables, whose limits were drawn.
        has_drawn_limits = any(rv.name == self.name for rv in self._fitted.likelihood.stand_ins)
        tape = self._location_tape if has_drawn_limits else self._mean_tape
        return None if tape is None else on_each_theta(tape, theta[None])[0]

    def location_at(self, thetas: Array) -> Array:
        """Return `location` at m values of θ, of shape (m, n); that of the fit where it cannot be had."""
        if self._location_tape is None:
            return np.broadcast_to(self.location, (len(thetas), self.location.size))
        locations = on_each_theta(self._location_tape, thetas)
        return np.where(np.isfinite(locations), locations, self.location)

    def scale_at(self, thetas: Array) -> Array:
        """Return `scale` at m values of θ, of shape (m, n); that of the fit if it has no formula."""
        if self._variance_tape is None:
            return np.broadcast_to(self.scale, (len(thetas), self.scale.size))
        return np.sqrt(np.fmax(on_each_theta(self._variance_tape, thetas), 1e-300))

    def zeros_at(self, thetas: Array, x: Array) -> Array | None:
        """Return the expected number of zeros at each θ, of shape (m,), or None if that has no meaning.

        For a zero-inflated family, return each entry's chance of zero, of shape (m, n).
        """
        if self.family.probabilities is not None:
            return None
        chances = self._zero_chances(thetas, x)
        if chances is None:
            return None
        return chances if "inflated" in self.family.traits else chances.sum(axis=1)

    def _zero_chances(self, thetas: Array, x: Array) -> Array | None:
        """Return each entry's chance of a zero at each θ; None unless it is independent with a mass there."""
        fitted = self._fitted
        block = fitted.block
        # `atoms` has one row for each kind of point mass, and a column for each entry.
        has_mass = block.is_discrete or (fitted.support.atoms[:, block.span] == 0).any(axis=0).all()
        if not has_mass or self._is_dependent:
            return None
        return fitted.densities_at(thetas, x, np.zeros(block.size))

    def probabilities_at(self, thetas: Array) -> Array | None:
        """Return the categories' probabilities at each θ, of shape (m, rows, categories), if it has any."""
        at_the_fit = self.family.probabilities
        if at_the_fit is None:
            return None
        fitted = self._fitted
        tape = derived(fitted.likelihood, f"own shares {self.name}", lambda: [shares_of(fitted.rv)])
        assert tape is not None
        probabilities = on_each_theta(tape, thetas)
        # Rows may share their probabilities, which then lack some of the variable's axes.
        is_multinomial = self.family.kind == "multinomial"
        row_shape = fitted.block.shape[:-1] if is_multinomial else fitted.block.shape
        shape = (len(thetas), *row_shape, at_the_fit.shape[1])
        missing_axes = tuple(range(1, 1 + len(shape) - probabilities.ndim))
        for_all_rows = np.broadcast_to(np.expand_dims(probabilities, missing_axes), shape)
        return np.nan_to_num(for_all_rows.reshape(len(thetas), *at_the_fit.shape))

    @cached_property
    def _is_dependent(self) -> bool:
        return is_dependent(self._fitted.likelihood, self._fitted.block, self._fitted.rv)

    @cached_property
    def _family_and_scorers(self) -> tuple[Family, Scorer, ScorerAt | None]:
        """The variable's family, and its functions from data to normal scores: at the fit, and at any θ.

        They are found together, since the family says what kind of scores could be had. With no
        distribution function the scores are ranks among draws, and the last function is None.
        """
        fitted = self._fitted
        family = self._family_with_expectations()
        if self._is_dependent:
            scorer, scorer_at = dependent_scorers(fitted, family.time_axis)
        else:
            scorer, scorer_at = independent_scorers(fitted)
        if scorer is None:
            by_rank = scores_among(fitted.own_draws)
            span = fitted.block.span
            return family, lambda x: by_rank(x[:, span]), None
        is_conditional = self._is_dependent or has_tested_parent(fitted.likelihood, fitted.rv)
        # PIT intervals have shape (2, m, n), and plain scores (m, n).
        has_intervals = scorer(fitted.draws[:1]).ndim == 3
        family = replace(family, is_conditional=is_conditional, has_pit_intervals=has_intervals)
        return family, scorer, scorer_at

    def _family_with_expectations(self) -> Family:
        """Return the variable's family, with the zeros and the frequencies that the fit expects."""
        fitted = self._fitted
        draws = fitted.own_draws
        has_variance = self._variance_tape is not None
        family = replace(
            read_family(fitted.likelihood, fitted.block, fitted.rv, fitted.theta, draws),
            has_variance=has_variance,
            has_fixed_variance=has_variance and family_of(fitted.rv.owner.op).has_fixed_variance,
        )
        if "inflated" in family.traits or not fitted.block.is_discrete:
            chances = self._zero_chances(fitted.theta[None], fitted.draws[:1])
            family = replace(
                family, zero_chances=zeros_among(draws) if chances is None else chances[0]
            )
        if family.kind in ("count", "trials"):
            values, counts = np.unique(draws, return_counts=True)
            family = replace(family, expected_frequencies=np.array([values, counts / len(draws)]))
        return family

    @property
    def family(self) -> Family:
        """What kind of data it holds."""
        return self._family_and_scorers[0]

    @property
    def scorer(self) -> Scorer:
        """The function from whole data sets to this variable's normal scores at the fit."""
        return self._family_and_scorers[1]

    @property
    def scorer_at(self) -> ScorerAt | None:
        """The same at any θ, or None if the scores were learnt from draws at the fit."""
        return self._family_and_scorers[2]


def on_each_theta(tape: Tape, thetas: Array) -> Array:
    """Return the tape's one output at each θ, in batches that fit in the cache."""
    outputs = np.empty((len(thetas), *tape.outputs[0].shape))
    for part in batches(len(thetas), tape.width):
        (outputs[part],) = tape(theta=thetas[part])
    return outputs
