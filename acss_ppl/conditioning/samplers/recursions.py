"""Linear recursions that take most of the dependence out of a long series, with no n × n matrix.

With B the shift by one lag and φ the coefficients, u = φ B u + w has the solution

    u = (I + φB) (I + (φB)²) (I + (φB)⁴) ⋯ w,

and each factor is one step on whole vectors. Factors with small coefficients are left out. The map is
still linear with a unit determinant, so that costs only a little mixing.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.engine.tape import Node
from acss_ppl.engine.tape.builder import Builder

_LONGEST_LAG = 24
_MAX_RECURSIONS = 3
_MIN_CORRELATION = 0.6
"""NUTS crosses a weaker one in less time than the recursion would add."""
_SMALL_COEFFICIENT = 0.2
"""A factor whose coefficients are all this small is left out."""
_N_DRAWS_FOR_LAGS = 40


@dataclass(frozen=True)
class Recursion:
    """The map from w to u, where nearly uₜ = φₜ uₜ₋ₗ + wₜ."""

    lag: int
    coefficients: Array
    """φₜ, for each entry after the first `lag`. It is zero where a new series starts."""

    def nodes(self, build: Builder, w: Node, transposed: bool = False) -> Node:
        """Apply the map to `w`; or its transpose, which carries a gradient back."""
        for lag, coefficients in self._factors():
            if np.abs(coefficients).max() > _SMALL_COEFFICIENT:
                earlier = np.arange(coefficients.size)
                later = lag + earlier
                source, target = (later, earlier) if transposed else (earlier, later)
                terms = build.elementwise(
                    "mul", build.constant(coefficients), build.gather(w, source)
                )
                w = build.elementwise("add", w, build.scatter(terms, target, w.shape))
        return w

    def undo(self, u: Array) -> Array:
        """Invert `nodes` exactly for each row: apply the factors that it left out, then I − φB."""
        u = u.copy()
        for lag, coefficients in self._factors():
            if np.abs(coefficients).max() <= _SMALL_COEFFICIENT:
                u[:, lag:] += coefficients * u[:, :-lag]
        u[:, self.lag :] -= self.coefficients * u[:, : -self.lag]
        return u

    def _factors(self) -> Iterator[tuple[int, Array]]:
        """Yield the lag and the coefficients of φB, of its square, and so on until they vanish."""
        lag = self.lag
        coefficients = self.coefficients
        while coefficients.size and np.abs(coefficients).max() > 1e-18:
            yield lag, coefficients
            coefficients = coefficients[lag:] * coefficients[:-lag]
            lag *= 2


def recursions_of(draws: Array) -> list[Recursion]:
    """Fit recursions to draws of a series, of shape (m, n), in the order in which to undo them.

    Each takes out the strongest autocorrelation that the earlier ones left.
    """
    residuals = draws - draws.mean(axis=0)
    recursions = []
    for _ in range(_MAX_RECURSIONS):
        lag = _strongest_lag(residuals)
        if lag is None:
            break
        later = residuals[:, lag:]
        earlier = residuals[:, :-lag]
        slopes = np.sum(later * earlier, axis=0) / (np.sum(earlier**2, axis=0) + 1e-300)
        coefficient = np.clip(np.median(slopes), -1, 1)
        # Where a panel's next series starts, the last value of the one before only adds noise.
        helps = (later - coefficient * earlier).std(axis=0) < 1.1 * later.std(axis=0)
        recursions.append(Recursion(lag, coefficient * helps))
        residuals = recursions[-1].undo(residuals)
    return recursions


def _strongest_lag(residuals: Array) -> int | None:
    """Return the lag of the largest autocorrelation, or None if that is not worth removing."""
    z = (residuals / (residuals.std(axis=0) + 1e-300))[:_N_DRAWS_FOR_LAGS]
    lags = range(1, _LONGEST_LAG + 1)
    strengths = [abs(np.mean(z[:, lag:] * z[:, :-lag])) for lag in lags]
    if not max(strengths) > _MIN_CORRELATION:
        return None
    # In a random walk all lags look alike, and the first is the right one.
    return 1 + int(np.argmax(np.array(strengths) > 0.98 * max(strengths)))
