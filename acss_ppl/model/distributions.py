"""Distributions that `expand` offers and PyMC lacks.

They are classes of this module, and no `pm.CustomDist`, so a model that has one keeps its density when it
is unpickled in another process.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.continuous import PositiveContinuous
from pymc.distributions.dist_math import check_parameters
from pymc.distributions.shape_utils import rv_size_is_none
from pytensor.tensor.random.op import RandomVariable
from scipy import special

from acss_ppl.base.arrays import Array
from acss_ppl.base.compat import Hurdle, HurdleRV, register_density, register_mean
from acss_ppl.engine.graphs.derivatives import Graph

_N_TILTING_STEPS = 4
"""Of Newton's method for a Conway-Maxwell-Poisson's rate. They leave an error under 1e-4 in its mean."""
_INSIDE_EVERY_SUPPORT = 0.5
"""A value that real data, positive data and proportions can all take."""
REACH = 30
MAX_VARIANCE = 30
"""Counts beyond `REACH` then lie over five standard deviations from the mean."""


def filled(value: Graph, size: Graph, *arguments: Graph) -> Graph:
    """Return `value` with the shape of a random variable that has this size and these arguments."""
    if rv_size_is_none(size):
        return pt.broadcast_arrays(value, *arguments)[0]
    return pt.full(size, value)


def _density_of_exp(of_the_log: Graph, value: Graph) -> Graph:
    """Return the log density of exp(Z) at `value`, for Z with the distribution `of_the_log`."""
    logarithm = pt.log(pt.switch(value > 0, value, 1.0))
    return pt.switch(value > 0, pm.logp(of_the_log, logarithm, warn_rvs=False) - logarithm, -np.inf)


def _cdf_of_exp(of_the_log: Graph, value: Graph) -> Graph:
    """Return the log distribution function of exp(Z) at `value`, for Z with the distribution `of_the_log`."""
    logarithm = pt.log(pt.switch(value > 0, value, 1.0))
    return pt.switch(value > 0, pm.logcdf(of_the_log, logarithm, warn_rvs=False), -np.inf)


class LogStudentTRV(RandomVariable):
    name = "log_student_t"
    signature = "(),(),()->()"
    dtype = "floatX"
    _print_name = ("LogStudentT", "\\operatorname{LogStudentT}")

    @classmethod
    def rng_fn(cls, rng: Any, mu: Array, sigma: Array, nu: Array, size: Any = None) -> Array:
        """Draw exp(μ + σ t), for t with ν degrees of freedom. The exponent is clipped short of overflow."""
        shape = np.broadcast(mu, sigma, nu).shape if size is None else size
        return np.exp(np.clip(mu + sigma * rng.standard_t(nu, shape), -700, 700))


class LogStudentT(PositiveContinuous):
    """A variable whose logarithm is Student's t. Its median is exp(mu), and it has no mean."""

    rv_op = LogStudentTRV()

    @classmethod
    def dist(cls, mu: Any, sigma: Any, nu: Any, **options: Any) -> Graph:
        """Return the unnamed distribution of y, where log y is a t with centre μ, scale σ and ν."""
        return super().dist([mu, sigma, nu], **options)

    def support_point(rv: Graph, size: Graph, mu: Graph, sigma: Graph, nu: Graph) -> Graph:
        """Return the median exp(μ) in the variable's shape, as PyMC's starting value."""
        return filled(pt.exp(mu), size, sigma, nu)

    def logp(value: Graph, mu: Graph, sigma: Graph, nu: Graph) -> Graph:
        """Return the t's log density at log(value), less log(value) for the Jacobian."""
        return _density_of_exp(pm.StudentT.dist(nu, mu=mu, sigma=sigma), value)

    def logcdf(value: Graph, mu: Graph, sigma: Graph, nu: Graph) -> Graph:
        """Return the t's log distribution function at log(value)."""
        return _cdf_of_exp(pm.StudentT.dist(nu, mu=mu, sigma=sigma), value)


class LogLogisticRV(RandomVariable):
    name = "log_logistic"
    signature = "(),()->()"
    dtype = "floatX"
    _print_name = ("LogLogistic", "\\operatorname{LogLogistic}")

    @classmethod
    def rng_fn(cls, rng: Any, mu: Array, s: Array, size: Any = None) -> Array:
        """Draw the exponential of a logistic variable with location `mu` and scale `s`."""
        return np.exp(rng.logistic(mu, s, size))


class LogLogistic(PositiveContinuous):
    """A variable whose logarithm is logistic. Its median is exp(mu), and for s ≥ 1 it has no mean."""

    rv_op = LogLogisticRV()

    @classmethod
    def dist(cls, mu: Any, s: Any, **options: Any) -> Graph:
        """Return the unnamed distribution of y, where log y is logistic with location `mu` and scale `s`."""
        return super().dist([mu, s], **options)

    def support_point(rv: Graph, size: Graph, mu: Graph, s: Graph) -> Graph:
        """Return the median exp(μ) in the variable's shape, as PyMC's starting value."""
        return filled(pt.exp(mu), size, s)

    def logp(value: Graph, mu: Graph, s: Graph) -> Graph:
        """Return the logistic log density at log(value), less log(value) for the Jacobian."""
        return _density_of_exp(pm.Logistic.dist(mu, s), value)

    def logcdf(value: Graph, mu: Graph, s: Graph) -> Graph:
        """Return the logistic log distribution function at log(value)."""
        return _cdf_of_exp(pm.Logistic.dist(mu, s), value)


class ContaminatedNormalRV(RandomVariable):
    name = "contaminated_normal"
    signature = "(),(),(),()->()"
    dtype = "floatX"
    _print_name = ("ContaminatedNormal", "\\operatorname{ContaminatedNormal}")

    @classmethod
    def rng_fn(
        cls, rng: Any, mu: Array, sigma: Array, share: Array, excess: Array, size: Any = None
    ) -> Array:
        """Draw a normal about μ, of scale σ (1 + excess) with chance `share`, and else of scale σ."""
        shape = np.broadcast(mu, sigma, share, excess).shape if size is None else size
        is_wild = rng.random(shape) < share
        return rng.normal(mu, sigma * (1 + is_wild * excess), shape)


class ContaminatedNormal(pm.Continuous):
    """Tukey's mixture: a `share` of the values have the standard deviation sigma · (1 + excess)."""

    rv_op = ContaminatedNormalRV()

    @classmethod
    def dist(cls, mu: Any, sigma: Any, share: Any, excess: Any, **options: Any) -> Graph:
        """Return the unnamed mixture of N(μ, σ²) and, with weight `share`, N(μ, σ² (1 + excess)²)."""
        return super().dist([mu, sigma, share, excess], **options)

    def support_point(rv: Graph, size: Graph, mu: Graph, *others: Graph) -> Graph:
        """Return the mean μ in the variable's shape, as PyMC's starting value."""
        return filled(mu, size, *others)

    def logp(value: Graph, mu: Graph, sigma: Graph, share: Graph, excess: Graph) -> Graph:
        """Return the log density of the mixture of scale σ and, with weight `share`, σ (1 + excess)."""
        return _of_the_mixture(pm.logp, value, mu, sigma, share, excess)

    def logcdf(value: Graph, mu: Graph, sigma: Graph, share: Graph, excess: Graph) -> Graph:
        """Return the log cdf of the mixture of scale σ and, with weight `share`, σ (1 + excess)."""
        return _of_the_mixture(pm.logcdf, value, mu, sigma, share, excess)


def _of_the_mixture(
    function: Any, value: Graph, mu: Graph, sigma: Graph, share: Graph, excess: Graph
) -> Graph:
    """Return the contaminated normal's log density or log cdf, as `function` is `pm.logp` or `pm.logcdf`."""
    tame = pt.log1p(-share) + function(pm.Normal.dist(mu, sigma), value, warn_rvs=False)
    wild = pt.log(share) + function(pm.Normal.dist(mu, sigma * (1 + excess)), value, warn_rvs=False)
    return wild + pt.softplus(tame - wild)


def _conway_maxwell(mu: Any, excess: Any, centre: Any, xp: Any) -> tuple[Any, Any, Any, Any]:
    """Return the counts near `centre`, their chances, the log rate, and the log of the normalising sum.

    The last two need no whole centre. A bell of variance v has the same sum on any grid of unit steps, up
    to a relative 2 exp(−2π²v), by Poisson's summation formula. So the density can be smooth in mu.
    """
    gammaln = pt.gammaln if xp is pt else special.gammaln
    nu = 1 + excess
    counts = xp.maximum(centre - REACH, 0)[..., None] + np.arange(2.0 * REACH + 1)
    # This start is right as mu goes to 0, and to first order as it grows.
    log_rate = xp.log(mu) + excess / 2 * xp.log(1 + mu + mu * mu)
    base = -nu[..., None] * gammaln(counts + 1)
    for step in range(_N_TILTING_STEPS + 1):
        logits = base + log_rate[..., None] * counts
        # Any shift keeps the sum from overflowing, and this one is smooth.
        shift = log_rate * mu - nu * gammaln(mu + 1)
        log_total = shift + xp.log(xp.exp(logits - shift[..., None]).sum(axis=-1))
        chances = xp.exp(logits - log_total[..., None])
        if step < _N_TILTING_STEPS:
            mean = (chances * counts).sum(axis=-1)
            variance = (chances * (counts - mean[..., None]) ** 2).sum(axis=-1)
            log_rate = log_rate + xp.log(mu / mean) * mean / variance
    return counts, chances, log_rate, log_total


class ConwayMaxwellPoissonRV(RandomVariable):
    name = "conway_maxwell_poisson"
    signature = "(),()->()"
    dtype = "int64"
    _print_name = ("ConwayMaxwellPoisson", "\\operatorname{ConwayMaxwellPoisson}")

    @classmethod
    def rng_fn(cls, rng: Any, mu: Array, excess: Array, size: Any = None) -> Array:
        """Draw counts by inverting the distribution function on a finite window of counts near `mu`."""
        mu, excess = np.broadcast_arrays(np.asarray(mu, float), np.asarray(excess, float))
        counts, chances, _, _ = _conway_maxwell(mu, excess, np.floor(mu), np)
        uniform = rng.random(mu.shape if size is None else size)
        steps = np.sum(chances.cumsum(axis=-1)[..., :-1] < uniform[..., None], axis=-1)
        return (counts[..., 0] + steps).astype("int64")


class ConwayMaxwellPoisson(pm.Discrete):
    """Underdispersed counts with mean mu: P(y) ∝ λʸ / (y!)^(1 + excess), as in Huang (2017).

    The variance is about mu / (1 + excess). The rate λ is solved for, and the sum runs over the
    counts within `REACH` of mu, so it is exact while that variance is under `MAX_VARIANCE`.
    """

    rv_op = ConwayMaxwellPoissonRV()

    @classmethod
    def dist(cls, mu: Any, excess: Any, **options: Any) -> Graph:
        """Return the unnamed distribution with mean `mu` and exponent ν = 1 + excess; 0 is Poisson."""
        return super().dist([mu, excess], **options)

    def support_point(rv: Graph, size: Graph, mu: Graph, excess: Graph) -> Graph:
        """Return ⌊μ⌋ in the variable's shape, as PyMC's starting value."""
        return filled(pt.floor(mu), size, excess)

    def logp(value: Graph, mu: Graph, excess: Graph) -> Graph:
        """Return y log λ − (1 + excess) log y! − log Z, for the rate λ that goes with the mean `mu`."""
        _, _, log_rate, log_total = _conway_maxwell(mu, excess, mu, pt)
        log_chance = value * log_rate - (1 + excess) * pt.gammaln(value + 1) - log_total
        return _where_exact(pt.switch(value >= 0, log_chance, -np.inf), mu, excess)

    def logcdf(value: Graph, mu: Graph, excess: Graph) -> Graph:
        """Return the log of the total chance of the counts up to `value`, on a finite window near `mu`."""
        counts, chances, _, _ = _conway_maxwell(mu, excess, pt.floor(mu), pt)
        total = pt.sum(chances * (counts <= pt.as_tensor(value)[..., None]), axis=-1)
        return _where_exact(pt.log(pt.minimum(total, 1)), mu, excess)


def _where_exact(graph: Graph, mu: Graph, excess: Graph) -> Graph:
    """Wrap `graph` in PyMC's check that the parameters lie where the finite sum over counts is exact."""
    conditions = (mu > 0, excess >= 0, mu / (1 + excess) < MAX_VARIANCE)
    return check_parameters(graph, *conditions, msg="0 < mu < 30 (1 + excess)")


class PointMassRV(HurdleRV):
    """Its inputs are those of PyMC's hurdles: the two weights, the point mass, and the rest."""

    _print_name = ("PointMass", "\\operatorname{PointMass}")


class PointMass(Hurdle):
    """A hurdle at any value: with chance `psi` a draw of a continuous distribution, and else `mass`."""

    rv_type = PointMassRV
    rv_op = PointMassRV.rv_op

    @classmethod
    def dist(cls, psi: Any, mass: Any, rest: Graph, **options: Any) -> Graph:
        point = pm.DiracDelta.dist(pt.as_tensor(mass).astype(rest.dtype))
        return super().dist(pt.stack([1 - psi, psi], axis=-1), [point, rest], **options)


def _logp_with_a_mass(op: Any, values: Sequence[Graph], *inputs: Graph, **_: Any) -> Graph:
    (value,) = values
    weights, point, rest = inputs[1:]
    is_on_the_mass = pt.eq(value, point.owner.inputs[-1])
    # The mass may lie outside the support of the rest, whose derivatives would then be NaN.
    elsewhere = pt.switch(is_on_the_mass, _INSIDE_EVERY_SUPPORT, value)
    of_the_rest = pt.log(weights[..., 1]) + pm.logp(rest, elsewhere, warn_rvs=False)
    return pt.switch(is_on_the_mass, pt.log(weights[..., 0]), of_the_rest)


def _logcdf_with_a_mass(op: Any, value: Graph, *inputs: Graph, **_: Any) -> Graph:
    weights, point, rest = inputs[1:]
    of_the_rest = pt.log(weights[..., 1]) + pm.logcdf(rest, value, warn_rvs=False)
    with_the_mass = pt.log(weights[..., 0] + pt.exp(of_the_rest))
    return pt.switch(value >= point.owner.inputs[-1], with_the_mass, of_the_rest)


def _first_argument(
    op: Any, rv: Graph, rng: Graph, size: Graph, mu: Graph, *others: Graph
) -> Graph:
    """Return `mu` in the variable's shape, for distributions whose first argument is their mean."""
    return filled(mu, size, *others)


register_mean(ContaminatedNormalRV, _first_argument)
register_mean(ConwayMaxwellPoissonRV, _first_argument)
register_density(PointMassRV, _logp_with_a_mass, _logcdf_with_a_mass)
