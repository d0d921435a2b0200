"""Formulas for a variable's mean and variance. Averages of draws would differ from seed to seed."""

from __future__ import annotations

import pytensor.tensor as pt
from pymc.distributions.censored import CensoredRV
from pymc.distributions.moments.means import mean as analytic_mean
from pymc.distributions.truncated import TruncatedRV

from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.model.families import family_of


def mean_of(rv: Graph) -> Graph:
    """Return the graph of a variable's mean, Σₖ k pₖ for a Categorical. PyMC raises if it has none."""
    if family_of(rv.owner.op).kind == "categorical":
        shares = shares_of(rv)
        return pt.sum(shares * pt.arange(shares.shape[-1]), axis=-1)
    return analytic_mean(rv)


def shares_of(rv: Graph) -> Graph:
    """Return the graph of a Categorical's or a Multinomial's probabilities, scaled to sum to one."""
    weights = rv.owner.op.dist_params(rv.owner)[-1]
    return weights / weights.sum(axis=-1, keepdims=True)


def without_limits(rv: Graph) -> Graph:
    """Return the distribution before it was censored or truncated, or the variable itself if it was not."""
    op = rv.owner.op
    if isinstance(op, CensoredRV):
        return without_limits(rv.owner.inputs[0])
    if isinstance(op, TruncatedRV):
        # The last two inputs are the bounds. A random variable's first output is its generator.
        return op.base_rv_op.make_node(*rv.owner.inputs[:-2]).outputs[1]
    return rv


def variance_of(rv: Graph) -> Graph:
    """Return the graph of a variable's variance.

    Only families whose dispersion is best judged by Pearson's χ² have one. The others raise
    `NotImplementedError`.
    """
    op = rv.owner.op
    variance = family_of(op).variance
    if variance is None:
        raise NotImplementedError
    return variance(mean_of(rv), *op.dist_params(rv.owner))
