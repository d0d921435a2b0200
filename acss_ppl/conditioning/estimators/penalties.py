"""Penalties ρ(t) on the magnitude t ≥ 0 of a coefficient or of a group, as in the paper's Assumption 2.2.

SCAD is from Fan and Li (2001), *JASA* 96, and MCP from Zhang (2010), *Annals of Statistics* 38.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import require_positive


@runtime_checkable
class Penalty(Protocol):
    """A non-decreasing ρ with a continuous slope. Each method maps an array to one like it."""

    def value(self, t: Array) -> Array:
        """Return ρ(t)."""

    def derivative(self, t: Array) -> Array:
        """Return ρ′(t), from the right at zero."""

    def second_derivative(self, t: Array) -> Array:
        """Return ρ″(t)."""


@dataclass(frozen=True)
class Lasso:
    """ρ(t) = lam · t, added to the summed negative log-likelihood.

    Parameters
    ----------
    lam
        The slope. For unit error variance it is n times scikit-learn's `alpha`.

    Examples
    --------
    >>> import acss_ppl as acss
    >>> estimator = acss.Penalized(acss.Lasso(25))
    """

    lam: float

    def __post_init__(self) -> None:
        require_positive("lam", self.lam)

    def value(self, t: Array) -> Array:
        """Return ρ(t)."""
        return self.lam * t

    def derivative(self, t: Array) -> Array:
        """Return ρ′(t), from the right at zero."""
        return np.full(np.shape(t), float(self.lam))

    def second_derivative(self, t: Array) -> Array:
        """Return ρ″(t)."""
        return np.zeros(np.shape(t))


@dataclass(frozen=True)
class Tapering:
    """A slope that is `lam` up to `first_knot · lam / scale` and falls to zero at `gamma · lam / scale`."""

    lam: float
    gamma: float
    scale: float | None = None

    first_knot = 0.0

    def __post_init__(self) -> None:
        require_positive("lam", self.lam)
        require_positive("gamma", self.gamma)
        if self.gamma <= self.first_knot + 1:
            raise ValueError(f"gamma must exceed {self.first_knot + 1:g}; got {self.gamma!r}.")
        if self.scale is not None:
            require_positive("scale", self.scale)

    @property
    def _knots(self) -> tuple[float, float]:
        """The magnitudes at which the penalty's slope starts to fall, and at which it reaches zero."""
        unit = self.lam / (self.scale or 1.0)
        return self.first_knot * unit, self.gamma * unit

    def value(self, t: Array) -> Array:
        """Return ρ(t)."""
        first, last = self._knots
        tapered = np.clip(t, first, last) - first
        return self.lam * (np.minimum(t, last) - tapered**2 / (2 * (last - first)))

    def derivative(self, t: Array) -> Array:
        """Return ρ′(t), from the right at zero."""
        first, last = self._knots
        return self.lam * np.clip((last - t) / (last - first), 0, 1)

    def second_derivative(self, t: Array) -> Array:
        """Return ρ″(t)."""
        first, last = self._knots
        return np.where((t > first) & (t < last), -self.lam / (last - first), 0.0)


@dataclass(frozen=True)
class SCAD(Tapering):
    """Fan and Li's penalty: slope `lam` at zero, knots at `lam / scale` and `gamma · lam / scale`.

    `Penalized` sets `scale` to the number of rows unless you give it, which matches libraries that
    average the loss. `scale=1` gives the textbook knots.

    Parameters
    ----------
    lam
        The slope at zero, against the summed negative log-likelihood.
    gamma
        Where it becomes flat, in multiples of the first knot.
    scale
        What `lam` is divided by to place the knots.

    Examples
    --------
    >>> import acss_ppl as acss
    >>> estimator = acss.Penalized(acss.SCAD(20))
    """

    gamma: float = 3.7
    first_knot = 1.0


@dataclass(frozen=True)
class MCP(Tapering):
    """Zhang's penalty: slope `lam` at zero, flat beyond `gamma · lam / scale`. See `SCAD` for `scale`.

    Parameters
    ----------
    lam
        The slope at zero, against the summed negative log-likelihood.
    gamma
        Where it becomes flat, in multiples of `lam / scale`.
    scale
        What `lam` is divided by to place the knots.

    Examples
    --------
    >>> import acss_ppl as acss
    >>> estimator = acss.Penalized(acss.MCP(20))
    """

    gamma: float = 3.0
