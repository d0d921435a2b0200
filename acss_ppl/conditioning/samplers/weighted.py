"""Weighted aCSS: draw from a simpler distribution Q, and weight each copy by dP/dQ."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, Protocol, runtime_checkable

import numpy as np

from acss_ppl.base.arrays import Array, nan_to_impossible
from acss_ppl.base.errors import require_choice
from acss_ppl.base.parallel import users_arithmetic
from acss_ppl.conditioning.density.fitted import FittedDensity
from acss_ppl.conditioning.density.target import Target
from acss_ppl.conditioning.samplers.schemes import Batch, Mapper, Task, tasks
from acss_ppl.engine.tape.analysis import degree

_NEGLIGIBLE = -30.0
"""A copy this far below the data in log weight cannot move a p-value by 1e-13; it needs no fresh solve."""


@runtime_checkable
class Proposal(Protocol):
    """A distribution Q for weighted aCSS. Data sets are arrays, or dicts of arrays by name."""

    def draw(self, observed: Any, rng: np.random.Generator) -> Any:
        """One copy. If `observed` follows Q, it and such copies must be exchangeable."""

    def logq(self, x: Any) -> float:
        """Q's log density, up to a constant."""


class _FromModel:
    def __init__(self, density: FittedDensity) -> None:
        if density.likelihood.held_data_depend_on_x:
            raise ValueError(
                'proposal="model" cannot be used while untested data depend on the tested ones.'
            )
        self.density, self.logq = density, density.log_likelihood
        self._draw = density.likelihood.simulator.at(density.factors.generating_theta)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        return np.where(self.density.moving, self._draw(rng, count), self.density.observed)


class _OnSpheres:
    """Each group's residuals, uniform on the sphere through the observed ones. A group shares a variance."""

    def __init__(self, density: FittedDensity) -> None:
        factors, layout = density.factors, density.layout
        if not (
            density.is_continuous
            and density.likelihood.has_independent_rows
            and layout.n_rows == layout.size
            and degree(factors.log_likelihood) == 2
        ):
            raise ValueError(
                'proposal="sphere" needs independent normal rows. Use proposal="model".'
            )
        self.density, self.logq = density, density.log_likelihood
        moving, centre, step = (
            density.moving,
            density.reference.mean(axis=0),
            density.reference.std(axis=0),
        )
        slope, further = factors.likelihood_gradient(x=np.stack([centre, centre + step]))[0][
            :, moving
        ]
        self._scale = np.sqrt(step[moving] / (slope - further))
        self._mean = centre[moving] + slope * self._scale**2
        order = np.argsort(self._scale)
        self._group = np.empty(order.size, int)
        self._group[order] = (
            np.cumsum(np.diff(np.log(self._scale[order]), prepend=-np.inf) > 1e-7) - 1
        )
        if np.bincount(self._group).min() < 2:
            self._group[:] = 0
        self._radii = self._norms((density.unrounded[moving] - self._mean) / self._scale)

    def _norms(self, z: Array) -> Array:
        return np.sqrt(z**2 @ np.eye(self._group.max() + 1)[self._group])

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        z, x = (
            rng.normal(size=(count, self._group.size)),
            np.tile(self.density.observed, (count, 1)),
        )
        x[:, self.density.moving] = (
            self._mean + self._scale * z * (self._radii / self._norms(z))[:, self._group]
        )
        return x


class _FromUser:
    def __init__(self, target: Target, proposal: Proposal) -> None:
        self.target, self.proposal = target, proposal

    def _as_data(self, x: Array) -> Any:
        parts = self.target.layout.shown(x.copy())
        return parts if len(parts) > 1 else next(iter(parts.values()))

    @users_arithmetic()
    def draw(self, rng: np.random.Generator, count: int) -> Array:
        draws = (
            self.proposal.draw(self._as_data(self.target.unrounded), rng) for _ in range(count)
        )
        return np.array([self.target.layout.flatten(draw) for draw in draws])

    @users_arithmetic()
    def logq(self, x: Array) -> Array:
        values = np.array([float(self.proposal.logq(self._as_data(item))) for item in x])
        if not np.isfinite(values).all():
            raise ValueError("The proposal's logq must be finite at the data and at its own draws.")
        return values


def weighted(
    target: Target,
    proposal: str | Proposal,
    n_copies: int,
    rng: np.random.Generator,
    mapper: Mapper,
) -> Iterator[Batch]:
    """Copies with their log weights, relative to the data's."""
    source: Any
    if isinstance(proposal, Proposal):
        source = _FromUser(target, proposal)
    else:
        require_choice("proposal", proposal, ("model", "sphere"))
        if (fitted := target.factored) is None:
            raise ValueError(
                f"proposal={proposal!r} needs a PyMC model. Pass a proposal of your own."
            )
        source = _FromModel(fitted) if proposal == "model" else _OnSpheres(fitted)

    def log_weight(x: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return nan_to_impossible(target.logp(x) - source.logq(x))

    own = log_weight(target.unrounded[None])[0]

    def batch(task: Task) -> Batch:
        x = source.draw(task[1], task[0])
        log_weights = log_weight(x) - own
        matters = np.flatnonzero(log_weights > _NEGLIGIBLE)
        log_weights[matters[~target.solver_returns(x[matters])]] = -np.inf
        return Batch(x, {"log_weight": log_weights})

    return mapper(batch, tasks(n_copies, target.layout.size, rng, largest=256))
