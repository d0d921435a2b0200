"""Weighted aCSS: draw the copies from a simpler distribution Q, and weight each by dP/dQ.

The p-value is then the weight of the data sets, the observed one included, whose statistic is at
least the observed, over the weight of them all. No chain is run.
"""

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

_NEGLIGIBLE_LOG_WEIGHT = -30.0
"""A copy this far below the data in log weight cannot move a p-value by 1e-13; it needs no fresh solve."""
_COPIES_A_BATCH = 256


@runtime_checkable
class Proposal(Protocol):
    """A distribution Q for weighted aCSS. Data sets are arrays, or dicts of arrays by name."""

    def draw(self, observed: Any, rng: np.random.Generator) -> Any:
        """Draw one copy. If `observed` follows Q, it and such copies must be exchangeable."""

    def logq(self, x: Any) -> float:
        """Return Q's log density, up to a constant."""


class _FromModel:
    """Q is the fitted model."""

    def __init__(self, density: FittedDensity) -> None:
        if density.likelihood.held_data_depend_on_x:
            raise ValueError(
                'proposal="model" cannot be used while untested data depend on the tested ones.'
            )
        self.density = density
        self.logq = density.log_likelihood
        self._draw = density.likelihood.simulator.at(density.factors.generating_theta)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Draw `count` data sets from the fitted model, with the fixed entries at their observed values."""
        return np.where(self.density.moving, self._draw(rng, count), self.density.observed)


class _OnSpheres:
    """Each group's residuals, uniform on the sphere through the observed ones. A group shares a variance."""

    def __init__(self, density: FittedDensity) -> None:
        layout = density.layout
        if not (
            density.is_continuous
            and density.likelihood.has_independent_rows
            and layout.n_rows == layout.size
            and degree(density.factors.log_likelihood) == 2
        ):
            raise ValueError(
                'proposal="sphere" needs independent normal rows. Use proposal="model".'
            )
        self.density = density
        self.logq = density.log_likelihood
        self._mean, self._scale = _normal_parameters(density)
        self._group = _groups_of_one_scale(self._scale)
        self._radii = self._norms((density.unrounded[density.moving] - self._mean) / self._scale)

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Draw `count` data sets whose standardised residuals are uniform on spheres, one for each group.

        Each sphere has the radius of the observed residuals. Entries that do not move keep their values.
        """
        z = rng.normal(size=(count, self._group.size))
        to_the_spheres = (self._radii / self._norms(z))[:, self._group]
        x = np.tile(self.density.observed, (count, 1))
        x[:, self.density.moving] = self._mean + self._scale * z * to_the_spheres
        return x

    def _norms(self, z: Array) -> Array:
        """Return the length of each group's part of `z`."""
        return np.sqrt(z**2 @ np.eye(self._group.max() + 1)[self._group])


def _normal_parameters(density: FittedDensity) -> tuple[Array, Array]:
    """Return the moving rows' means μ and scales σ, from the gradient (μ − x) / σ² at two points."""
    moving = density.moving
    centre = density.reference.mean(axis=0)
    step = density.reference.std(axis=0)
    (gradients,) = density.factors.likelihood_gradient(x=np.stack([centre, centre + step]))
    at_centre, at_step = gradients[:, moving]
    scale = np.sqrt(step[moving] / (at_centre - at_step))
    return centre[moving] + at_centre * scale**2, scale


def _groups_of_one_scale(scale: Array) -> Array:
    """Number the rows' distinct scales. If any row would be alone, all rows form one group."""
    order = np.argsort(scale)
    is_new = np.diff(np.log(scale[order]), prepend=-np.inf) > 1e-7
    group = np.empty(order.size, int)
    group[order] = np.cumsum(is_new) - 1
    return group if np.bincount(group).min() >= 2 else np.zeros_like(group)


class _FromUser:
    """Applies a user's `Proposal` to batches of flat data sets."""

    def __init__(self, target: Target, proposal: Proposal) -> None:
        self.target = target
        self.proposal = proposal

    def _as_data(self, x: Array) -> Any:
        """Return a flat data set as a user's proposal takes it: an array, or arrays by name."""
        parts = self.target.layout.shown(x.copy())
        return parts if len(parts) > 1 else next(iter(parts.values()))

    @users_arithmetic()
    def draw(self, rng: np.random.Generator, count: int) -> Array:
        """Call the user's proposal `count` times on the data, and return its draws as flat rows."""
        draws = (
            self.proposal.draw(self._as_data(self.target.unrounded), rng) for _ in range(count)
        )
        return np.array([self.target.layout.flatten(draw) for draw in draws])

    @users_arithmetic()
    def logq(self, x: Array) -> Array:
        """Return the user's log density of Q at each flat data set in `x`, and raise if one is not finite."""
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
    """Draw batches of copies, with each copy's log weight relative to the data's."""
    source = _source_of_copies(target, proposal)

    def log_weight(x: Array) -> Array:
        with np.errstate(invalid="ignore"):
            return nan_to_impossible(target.logp(x) - source.logq(x))

    (of_the_data,) = log_weight(target.unrounded[None])

    def batch(task: Task) -> Batch:
        count, stream = task
        x = source.draw(stream, count)
        log_weights = log_weight(x) - of_the_data
        matters = np.flatnonzero(log_weights > _NEGLIGIBLE_LOG_WEIGHT)
        # A copy on which the solver finds another fit has no density under the target.
        log_weights[matters[~target.solver_returns(x[matters])]] = -np.inf
        return Batch(x, {"log_weight": log_weights})

    return mapper(batch, tasks(n_copies, target.layout.size, rng, largest=_COPIES_A_BATCH))


def _source_of_copies(
    target: Target, proposal: str | Proposal
) -> _FromUser | _FromModel | _OnSpheres:
    """Return the distribution Q that the user's `proposal` stands for: "model", "sphere" or an object."""
    if isinstance(proposal, Proposal):
        return _FromUser(target, proposal)
    require_choice("proposal", proposal, ("model", "sphere"))
    density = target.factored
    if density is None:
        raise ValueError(f"proposal={proposal!r} needs a PyMC model. Pass a proposal of your own.")
    return _FromModel(density) if proposal == "model" else _OnSpheres(density)
