"""Non-centred parameterisations of a hierarchy, in which NUTS meets no funnel.

Where the data say little about each effect u ~ Normal(m, s), the posterior of (u, log s) is a funnel.
That of z = (u − m) / s is not (Papaspiliopoulos, Roberts and Sköld, 2007, *Statistical Science* 22).
A `Parameterization` maps such a vector z to θ, both of shape (d,), one variable at a time:

    normal effects          u = m + s z
    multivariate normal     u = m + L z, where L Lᵀ is the covariance
    a short random walk     u = cumsum(m + s z)
    a long series           u = (the straight line between two knots) + s B z

The data fix a long series' slow movements, and its prior fixes the fast ones. So every 32nd value is
a knot that stays centred. Between two knots a random walk is a Brownian bridge, of covariance s² B Bᵀ.

Each map is one to one and brings its Jacobian, so the choice affects only how fast the chains mix.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.timeseries import AutoRegressiveRV, RandomWalkRV
from pytensor.tensor.random.basic import LogNormalRV, MvNormalRV, NormalRV

from acss_ppl.base.arrays import Array
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.engine.tape import Node, Tape
from acss_ppl.engine.tape.builder import Builder
from acss_ppl.model.posterior.decorrelation import Decorrelation
from acss_ppl.model.reading.layout import Parameter
from acss_ppl.model.structure.hierarchy import Hierarchy

_MANY_EFFECTS = 500
"""So many effects pin their scale down. Non-centred, they would all have to move with it."""
_LONGEST_SHORT_SERIES = 300
"""The data tie a longer walk's non-centred steps so tightly that every NUTS tree reaches its limit."""
_KNOT_SPACING = 32
"""The best spacing is a few times a row's error over a step's size. This suits daily volatility."""


@dataclass(frozen=True)
class _Effects:
    """Independent effects u = m + s z. The subclasses change how z is mixed."""

    places: Array
    """The positions of u in θ, which are also those of z."""
    centre_and_scale: Tape
    """m and s as functions of θ."""

    @property
    def standardised_places(self) -> Array:
        """The positions at which z has no units."""
        return self.places

    def from_z(self, build: Builder, z: Node, centre: Node, scale: Node) -> tuple[Node, Node]:
        """Return u, and the factors whose product is the Jacobian up to a constant."""
        return build.elementwise("add", centre, build.elementwise("mul", scale, z)), scale

    def to_z(self, values: Array, centre: Array, scale: Array) -> Array:
        """Invert `from_z` for a batch of values."""
        return (values - centre) / scale


class _CorrelatedEffects(_Effects):
    """Each row of `places` is a multivariate normal, and the scale is its covariance's lower root."""

    def from_z(self, build: Builder, z: Node, centre: Node, scale: Node) -> tuple[Node, Node]:
        """Build u = centre + z Lᵀ on a tape, for the Cholesky factor L = `scale`.

        It also returns L's diagonal for each row, whose product is the Jacobian.
        """
        values = build.elementwise("add", centre, build.matmul(z, build.swap_last_axes(scale)))
        diagonal = np.diag(np.arange(scale.size).reshape(scale.shape))
        return values, build.broadcast(build.gather(scale, diagonal), z.shape)

    def to_z(self, values: Array, centre: Array, scale: Array) -> Array:
        """Whiten each row u of `values`: z = L⁻¹ (u − centre), for the Cholesky factor L = `scale`."""
        return np.linalg.solve(scale, (values - centre).mT).mT


class _Walk(_Effects):
    """A random walk along the last axis. Its first value stays as it is."""

    @property
    def standardised_places(self) -> Array:
        """The positions in θ of all the walk's values but the first, which is no step."""
        return self.places[..., 1:]

    def from_z(self, build: Builder, z: Node, centre: Node, scale: Node) -> tuple[Node, Node]:
        """Build the walk on a tape as the running sum of steps centre + scale · z, with Jacobian factors."""
        steps, factors = super().from_z(build, z, centre, scale)
        return build.node("cumsum", [steps], steps.shape), factors

    def to_z(self, values: Array, centre: Array, scale: Array) -> Array:
        """Return the walk's standardised steps, (Δvalues − centre) / scale; the first is from zero."""
        return super().to_z(np.diff(values, prepend=0), centre, scale)


class _Bridges(_Effects):
    """Each row of `places` holds the values of a series that lie between two knots."""

    @property
    def _root(self) -> Array:
        """B. A bridge of K unit steps has covariance min(i, j) − i j / K."""
        times = np.arange(1, _KNOT_SPACING)
        covariance = np.minimum.outer(times, times) - np.outer(times, times) / _KNOT_SPACING
        return np.linalg.cholesky(covariance)

    def from_z(self, build: Builder, z: Node, centre: Node, scale: Node) -> tuple[Node, Node]:
        """Build u = centre + scale · Bz on a tape, where BBᵀ is the covariance of a unit Brownian bridge."""
        return super().from_z(build, build.matmul(z, build.constant(self._root.T)), centre, scale)

    def to_z(self, values: Array, centre: Array, scale: Array) -> Array:
        """Return z = B⁻¹ (u − centre) / scale for each stretch u of `values` between two knots."""
        return super().to_z(values, centre, scale) @ np.linalg.inv(self._root).T


@dataclass(frozen=True)
class Parameterization:
    """A map from z to θ. Entries outside its `variables` are only multiplied by their units."""

    size: int
    variables: Sequence[_Effects] = ()
    """In the model's order, so that each one's parents come before it."""

    def after(self, decorrelation: Decorrelation) -> Parameterization:
        """Return this map, with the top-level coefficients decorrelated first."""
        build = Builder()
        constants = Tape(
            [build.constant(decorrelation.centre[None]), build.constant(decorrelation.root)]
        )
        coefficients = _CorrelatedEffects(decorrelation.places[None], constants)
        return Parameterization(self.size, [coefficients, *self.variables])

    def theta_nodes(self, build: Builder, units: Array | float) -> tuple[Node, Node]:
        """Return θ and the log Jacobian, up to a constant, as functions of the input "z"."""
        theta = build.input("z", (self.size,))
        log_jacobian = build.constant(0.0)
        theta = build.elementwise("mul", theta, build.constant(self._units_of_z(units)))
        for variable in self.variables:
            places = variable.places
            centre, scale = variable.centre_and_scale.feed(build, theta=theta).outputs
            values, factors = variable.from_z(build, build.gather(theta, places), centre, scale)
            # A tape cannot assign, so the new values are appended and then gathered into their places.
            order = np.arange(self.size)
            order[places.ravel()] = self.size + np.arange(places.size)
            theta = build.gather(build.concat([theta, values]), order)
            log_factors = build.flat(build.elementwise("log", factors))
            log_jacobian = build.elementwise("add", log_jacobian, build.sum(log_factors, [0]))
        return theta, log_jacobian

    def to_z(self, theta: Array, units: Array | float) -> Array:
        """Invert the map at points of shape (m, d)."""
        z = theta.copy()
        for variable in self.variables:
            centre, scale = variable.centre_and_scale.batched(theta.shape[:1], theta=theta)
            z[:, variable.places] = variable.to_z(theta[:, variable.places], centre, scale)
        return z / self._units_of_z(units)

    def _units_of_z(self, units: Array | float) -> Array:
        """Return the scale of each coordinate of z: θ's `units`, but 1 where z is standardised."""
        units_of_z = np.ones(self.size) * units
        for variable in self.variables:
            units_of_z[variable.standardised_places] = 1
        return units_of_z


def parameterizations(hierarchy: Hierarchy) -> list[Parameterization]:
    """Return the parameterisations that are worth a try, in order. One is the model as declared.

    The non-centred one comes first unless the effects are many, since a small funnel can hide its neck.
    """
    size = hierarchy.likelihood.start.size
    candidates = [
        _non_centred(hierarchy, latent.parameter)
        for latent in hierarchy.latents.values()
        if latent.parents
    ]
    variables = [variable for variable in candidates if variable is not None]
    if not variables:
        return [Parameterization(size)]
    bridges = [variable for variable in variables if isinstance(variable, _Bridges)]
    n_effects = sum(v.places.size for v in variables if not isinstance(v, _Bridges))
    choices: list[Sequence[_Effects]]
    if n_effects <= _MANY_EFFECTS:
        choices = [variables, []]
    elif bridges:
        choices = [bridges, variables, []]
    else:
        choices = [[], variables]
    return [Parameterization(size, choice) for choice in choices]


def _non_centred(hierarchy: Hierarchy, parameter: Parameter) -> _Effects | None:
    """Return the map for one variable, or None if its distribution has none."""
    rv = hierarchy.likelihood.graphs.sources[parameter.name]
    op = rv.owner.op
    places = parameter.indices.reshape(parameter.shape)
    # θ holds the logarithm of a log-normal, which is normal.
    if isinstance(op, LogNormalRV if parameter.is_transformed else NormalRV):
        graphs = [pt.broadcast_to(graph, places.shape) for graph in op.dist_params(rv.owner)]
        return _Effects(places, hierarchy.of_theta(graphs))
    if parameter.is_transformed:
        return None
    if isinstance(op, MvNormalRV):
        return _correlated_effects(hierarchy, rv, places)
    is_long = places.shape[-1] > _LONGEST_SHORT_SERIES
    if isinstance(op, AutoRegressiveRV) and op.ar_order == 1 and is_long:
        return _bridges(hierarchy, rv, places, step_scale=rv.owner.inputs[1][..., None])
    if isinstance(op, RandomWalkRV) and op.ndim_supp == 1:
        steps = rv.owner.inputs[1].owner
        if isinstance(steps.op, NormalRV):
            drift, step_scale = steps.op.dist_params(steps)
            centre = _for_each_time(drift, places.shape, first=0.0)
            scale = _for_each_time(step_scale, places.shape, first=1.0)
            if is_long:
                return _bridges(hierarchy, rv, places, scale)
            return _Walk(places, hierarchy.of_theta([centre, scale]))
    return None


def _correlated_effects(hierarchy: Hierarchy, rv: Graph, places: Array) -> _Effects | None:
    """Return the non-centring of a multivariate normal `rv`, which lies at `places` in θ.

    It is None unless all its rows share one covariance.
    """
    centre, covariance = rv.owner.op.dist_params(rv.owner)
    if not all(covariance.type.broadcastable[:-2]):  # Each row has a covariance of its own.
        return None
    width = places.shape[-1]
    rows = places.reshape(-1, width)
    root = pt.linalg.cholesky(covariance.reshape((width, width)))
    centres = pt.broadcast_to(centre, places.shape).reshape(rows.shape)
    return _CorrelatedEffects(rows, hierarchy.of_theta([centres, root]))


def _for_each_time(of_steps: Graph, shape: tuple[int, ...], first: float) -> Graph:
    """Give a parameter of a walk's steps the walk's `shape`. PyMC keeps the steps on the first axis."""
    *batch, length = shape
    later = pt.broadcast_to(pt.moveaxis(of_steps, 0, -1), (*batch, length - 1))
    return pt.broadcast_to(pt.concatenate([np.full((*batch, 1), first), later], -1), shape)


def _bridges(hierarchy: Hierarchy, rv: Graph, places: Array, step_scale: Graph) -> _Effects:
    """Return the map for a long series. The few values after its last knot stay centred."""
    entries = np.arange(places.size).reshape(places.shape)
    left_knots = entries[..., :-_KNOT_SPACING:_KNOT_SPACING].reshape(-1, 1)
    times = np.arange(1, _KNOT_SPACING)
    between = left_knots + times
    values = rv.ravel()
    weights = times / _KNOT_SPACING
    line = (1 - weights) * values[left_knots] + weights * values[left_knots + _KNOT_SPACING]
    scale = pt.broadcast_to(step_scale, places.shape).ravel()[between]
    return _Bridges(places.ravel()[between], hierarchy.of_theta([line, scale]))
