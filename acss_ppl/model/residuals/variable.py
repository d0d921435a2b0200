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

_STANDARD_ERRORS = 6
"""A formula for the mean that is further than this from the draws' mean is not believed."""


class Variable:
    def __init__(self, fitted: Fitted) -> None:
        self._fitted, self.name = fitted, fitted.block.name
        rv, draws, at_the_fit = fitted.rv, fitted.own_draws, fitted.theta[None]
        self.mean, self.scale = draws.mean(axis=0), spread(draws)
        error = self.scale**2 / len(draws)
        self._mean = self._formula("mean", lambda: mean_of(rv))
        if self._mean is not None:
            (exact,) = on_each_theta(self._mean, at_the_fit)
            if np.median((exact - self.mean) ** 2 / error) < _STANDARD_ERRORS**2:
                self.mean = exact.copy()
            else:
                self._mean = None
        self._location = self._mean
        if self._mean is None and without_limits(rv) is not rv:
            self._location = self._formula("location", lambda: mean_of(without_limits(rv)))
        self._variance = self._mean and self._formula("variance", lambda: variance_of(rv))
        self.location = self.mean
        (self.location,), (self.scale,) = self.location_at(at_the_fit), self.scale_at(at_the_fit)
        self.location_error = error * (self._location is None)

    def _formula(self, name: str, build: Callable[[], Graph]) -> Tape | None:
        """With one finite value for each entry, decided by θ alone."""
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
        has_drawn_limits = any(rv.name == self.name for rv in self._fitted.likelihood.stand_ins)
        tape = self._location if has_drawn_limits else self._mean
        return None if tape is None else on_each_theta(tape, theta[None])[0]

    def location_at(self, thetas: Array) -> Array:
        if self._location is None:
            return np.broadcast_to(self.location, (len(thetas), self.location.size))
        found = on_each_theta(self._location, thetas)
        return np.where(np.isfinite(found), found, self.location)

    def scale_at(self, thetas: Array) -> Array:
        if self._variance is None:
            return np.broadcast_to(self.scale, (len(thetas), self.scale.size))
        return np.sqrt(np.fmax(on_each_theta(self._variance, thetas), 1e-300))

    def zeros_at(self, thetas: Array, x: Array) -> Array | None:
        """As `ResidualArrays.zeros` holds them."""
        if (
            self.family.probabilities is not None
            or (chances := self._zero_chances(thetas, x)) is None
        ):
            return None
        return chances if "inflated" in self.family.traits else chances.sum(axis=1)

    def _zero_chances(self, thetas: Array, x: Array) -> Array | None:
        fitted = self._fitted
        block = fitted.block
        has_mass = block.is_discrete or (fitted.support.atoms[:, block.span] == 0).any(axis=0).all()
        if not has_mass or self._is_dependent:
            return None
        return fitted.densities_at(thetas, x, np.zeros(block.size))

    def probabilities_at(self, thetas: Array) -> Array | None:
        shares, fitted = self.family.probabilities, self._fitted
        if shares is None:
            return None
        tape = derived(fitted.likelihood, f"own shares {self.name}", lambda: [shares_of(fitted.rv)])
        assert tape is not None
        found = on_each_theta(tape, thetas)
        rows = fitted.block.shape[: -1 if self.family.kind == "multinomial" else None]
        found = found.reshape(len(found), *[1] * (len(rows) + 2 - found.ndim), *found.shape[1:])
        whole = np.broadcast_to(found, (len(found), *rows, shares.shape[1]))
        return np.nan_to_num(whole.reshape(len(found), *shares.shape))

    @cached_property
    def _is_dependent(self) -> bool:
        return is_dependent(self._fitted.likelihood, self._fitted.block, self._fitted.rv)

    @cached_property
    def _reading(self) -> tuple[Family, Scorer, ScorerAt | None]:
        fitted = self._fitted
        likelihood, block, rv = fitted.likelihood, fitted.block, fitted.rv
        family = replace(
            read_family(likelihood, block, rv, fitted.theta, fitted.own_draws),
            has_variance=self._variance is not None,
            has_fixed_variance=self._variance is not None
            and family_of(rv.owner.op).has_fixed_variance,
        )
        if "inflated" in family.traits or not block.is_discrete:
            chances = self._zero_chances(fitted.theta[None], fitted.draws[:1])
            family = replace(
                family,
                zero_chances=zeros_among(fitted.own_draws) if chances is None else chances[0],
            )
        if family.kind in ("count", "trials"):
            values, counts = np.unique(fitted.own_draws, return_counts=True)
            frequencies = np.array([values, counts / len(fitted.draws)])
            family = replace(family, expected_frequencies=frequencies)
        if self._is_dependent:
            scorer, scorer_at = dependent_scorers(fitted, family.time_axis)
        else:
            scorer, scorer_at = independent_scorers(fitted)
        if scorer is None:
            among = scores_among(fitted.own_draws)
            return family, lambda x: among(x[:, block.span]), None
        is_conditional = self._is_dependent or has_tested_parent(likelihood, rv)
        has_jumps = scorer(fitted.draws[:1]).ndim == 3
        family = replace(family, is_conditional=is_conditional, has_jumps=has_jumps)
        return family, scorer, scorer_at

    @property
    def family(self) -> Family:
        return self._reading[0]

    @property
    def scorer(self) -> Scorer:
        return self._reading[1]

    @property
    def scorer_at(self) -> ScorerAt | None:
        return self._reading[2]


def on_each_theta(tape: Tape, thetas: Array) -> Array:
    """Return the tape's one output at each θ, in batches that fit in the cache."""
    out = np.empty((len(thetas), *tape.outputs[0].shape))
    for part in batches(len(thetas), tape.width):
        (out[part],) = tape(theta=thetas[part])
    return out
