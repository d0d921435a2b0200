"""The posterior by Stan's NUTS, from the tape of the log posterior. Nothing is compiled."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.timeseries import RandomWalkRV
from pytensor.tensor.random.basic import LogNormalRV, MvNormalRV, NormalRV

from acss_ppl.base.arrays import Array
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.engine.tape import Node, Tape
from acss_ppl.engine.tape.analysis import within_bounds
from acss_ppl.engine.tape.builder import Builder
from acss_ppl.engine.tape.condensing import condensed
from acss_ppl.engine.tape.stan import NotPrintable, print_log_density
from acss_ppl.engine.tape.stanli_runtime import StanUnavailable, fewest_threads, load, model_of
from acss_ppl.model.posterior.chains import Attempt, Chains, seed_from, values_of
from acss_ppl.model.structure.hierarchy import Hierarchy
from acss_ppl.model.structure.latents import Latent

FEWEST_DRAWS = 200
_MOST_BRANCHES = 6000
"""With more, compiling the model for PyMC is quicker."""
_LARGEST_DENSE_METRIC = 15
"""A short warm-up can learn every correlation among so few parameters."""

_MANY = 500
"""So many effects pin their scale down. Straightened, they would all have to move with it."""
_FIRST_DEPTH, _FIRST_DEPTH_OF_MANY = 8, 6
"""Of a short run. Among many parameters every tree reaches its limit, until their scales are learned."""
_LONGEST_STRAIGHTENED_WALK = 300
"""The data tie a longer walk's steps together so tightly that every NUTS tree reaches its limit."""


@dataclass(frozen=True)
class _Standardised:
    """θ[places] = centre + scale · z, summed along the last axis for a walk.

    For multivariate normals the scale is the covariance's lower root.
    """

    places: Array
    centre_and_scale: Tape
    is_walk: bool
    is_joint: bool = False


class Straightening:
    """The posterior of a centred hierarchy is a funnel where the data are weak. These straighten it."""

    def __init__(self, hierarchy: Hierarchy) -> None:
        self._hierarchy, self.size = hierarchy, hierarchy.likelihood.start.size

    @cached_property
    def parts(self) -> list[_Standardised]:
        found = (
            self._standardise(latent)
            for latent in self._hierarchy.latents.values()
            if latent.parents
        )
        return [part for part in found if part is not None]

    @property
    def forms(self) -> tuple[bool, ...]:
        """Whether to straighten, in the order to try. A small funnel can hide its neck."""
        if not self.parts:
            return (False,)
        is_large = sum(part.places.size for part in self.parts) > _MANY
        return (False, True) if is_large else (True, False)

    def _standardise(self, latent: Latent) -> _Standardised | None:
        parameter = latent.parameter
        rv = self._hierarchy.likelihood.graphs.sources[parameter.name]
        op, places = rv.owner.op, parameter.indices.reshape(parameter.shape)
        if isinstance(op, LogNormalRV if parameter.is_transformed else NormalRV):
            return _Standardised(places, self._lower(op.dist_params(rv.owner), places.shape), False)
        if isinstance(op, MvNormalRV) and not parameter.is_transformed:
            centre, covariance = op.dist_params(rv.owner)
            if all(covariance.type.broadcastable[:-2]):
                rows = places.reshape(-1, places.shape[-1])
                root = pt.linalg.cholesky(covariance.reshape((rows.shape[1],) * 2))
                graphs = [pt.broadcast_to(centre, places.shape).reshape(rows.shape), root]
                return _Standardised(rows, self._hierarchy.of_theta(graphs), False, True)
        is_short = places.shape[-1] <= _LONGEST_STRAIGHTENED_WALK and not parameter.is_transformed
        if isinstance(op, RandomWalkRV) and op.ndim_supp == 1 and is_short:
            steps = rv.owner.inputs[1].owner
            if isinstance(steps.op, NormalRV):
                shape = (*places.shape[:-1], places.shape[-1] - 1)
                # The first value stays as it is.
                graphs = [
                    pt.concatenate(
                        [
                            np.full((*shape[:-1], 1), first),
                            pt.broadcast_to(pt.moveaxis(graph, 0, -1), shape),
                        ],
                        -1,
                    )
                    for first, graph in zip((0.0, 1.0), steps.op.dist_params(steps), strict=True)
                ]
                return _Standardised(places, self._lower(graphs, places.shape), True)
        return None

    def _lower(self, graphs: list[Graph], shape: tuple[int, ...]) -> Tape:
        return self._hierarchy.of_theta([pt.broadcast_to(graph, shape) for graph in graphs])

    def _units_of_z(self, units: Array | float, straighten: bool) -> Array:
        """What is straightened has none."""
        own = np.ones(self.size) * units
        for part in self.parts if straighten else ():
            own[part.places[..., 1:] if part.is_walk else part.places] = 1
        return own

    def nodes(self, build: Builder, straighten: bool, units: Array | float) -> tuple[Node, Node]:
        """θ and the log Jacobian, up to a constant, from the input z."""
        each, theta, jacobian = (
            build.elementwise,
            build.input("z", (self.size,)),
            build.constant(0.0),
        )
        theta = each("mul", theta, build.constant(self._units_of_z(units, straighten)))
        for part in self.parts if straighten else ():
            centre, scale = part.centre_and_scale.feed(build, theta=theta).outputs
            z = build.gather(theta, part.places)
            if part.is_joint:
                values = each("add", centre, build.matmul(z, build.swap_last_axes(scale)))
                diagonal = np.diag(np.arange(scale.size).reshape(scale.shape))
                scale = build.broadcast(build.gather(scale, diagonal), z.shape)
            else:
                values = each("add", centre, each("mul", scale, z))
            values = build.node("cumsum", [values], values.shape) if part.is_walk else values
            order = np.arange(self.size)
            order[part.places.ravel()] = self.size + np.arange(part.places.size)
            theta = build.gather(build.concat([theta, values]), order)
            jacobian = each("add", jacobian, build.sum(build.flat(each("log", scale)), [0]))
        return theta, jacobian

    def z_of(self, theta: Array, straighten: bool, units: Array | float) -> Array:
        z = theta.copy()
        for part in self.parts if straighten else ():
            centre, scale = part.centre_and_scale.batched(theta.shape[:1], theta=theta)
            values = theta[:, part.places]
            gaps = (np.diff(values, prepend=0) if part.is_walk else values) - centre
            z[:, part.places] = (
                np.linalg.solve(scale, gaps.mT).mT if part.is_joint else gaps / scale
            )
        return z / self._units_of_z(units, straighten)


@dataclass(frozen=True)
class ByStan:
    coordinates: Straightening
    straighten: bool
    n_chains = 2

    def __call__(self, attempt: Attempt, starts: Array, rng: np.random.Generator) -> Chains:
        coordinates, straighten = self.coordinates, self.straighten
        log_posterior, n_draws = attempt.log_posterior, attempt.n_draws
        stanli, build = load()[0], Builder()
        theta, jacobian = coordinates.nodes(build, straighten, attempt.units)
        everywhere = np.full(coordinates.size, np.inf)
        (value,) = (
            within_bounds(log_posterior, -everywhere, everywhere).feed(build, theta=theta).outputs
        )
        target, inits = (
            condensed(Tape([build.elementwise("add", value, jacobian)])),
            coordinates.z_of(starts, straighten, attempt.units),
        )
        first_depth = _FIRST_DEPTH_OF_MANY if coordinates.size > _MANY else _FIRST_DEPTH
        try:
            fit = model_of(print_log_density(target, coordinates.size, _MOST_BRANCHES)).sample(
                chains=len(inits),
                inits=inits,
                seed=seed_from(rng),
                warmup=n_draws,
                samples=n_draws,
                delta=attempt.acceptance,
                metric="dense_e" if coordinates.size <= _LARGEST_DENSE_METRIC else "diag_e",
                parallel_chains=max(min(attempt.cores, len(inits)), fewest_threads()),
                max_depth=first_depth if n_draws <= FEWEST_DRAWS else 10,
                refresh=0,
            )
        except (NotPrintable, RuntimeError) as error:
            raise StanUnavailable(str(error)) from error
        z, stats = (
            fit.draws(),
            dict(zip(stanli.SAMPLER_COLUMNS, np.moveaxis(fit.sampler_stats, -1, 0), strict=True)),
        )
        draws, logs = Tape([theta, jacobian]).batched(z.shape[:2], z=z)
        expected = values_of(log_posterior, draws[:, -3:]) + logs[:, -3:]
        if not np.allclose(stats["lp__"][:, -3:], expected, rtol=1e-6, atol=1e-4):
            raise StanUnavailable("Stan's log density disagrees with PyTensor's")
        return Chains(
            draws,
            "stan",
            float(stats["divergent__"].mean()),
            float(stats["n_leapfrog__"].sum()) * target.cost,
        )
