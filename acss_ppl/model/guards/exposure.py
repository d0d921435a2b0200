"""Survival data in Poisson form: an event flag, with the time until the event as its exposure.

The likelihood is right, but the exposure was made from the response, and no flag can be 2.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pytensor.scalar as ps
from pytensor.compile.ops import ViewOp
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.shape import Reshape, SpecifyShape
from scipy import special, stats

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import NoVerdict
from acss_ppl.engine.graphs.derivatives import Graph, depends_on, is_scalar_op
from acss_ppl.engine.graphs.graphs import read_by
from acss_ppl.model.families import family_of
from acss_ppl.model.guards.refusal import Refusal
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.reading.declaration import CENSORING_FORM

_REFUSED_BELOW = 1e-3
"""Rare counts with true exposures are refused at most this often. Only those all 0 or 1 are judged."""
_SUSPECT_BELOW = 0.05
"""They get no verdict at most this often, which is the usual significance level."""
_FACTORS = (ps.Mul, ps.TrueDiv, ps.Pow, ps.Exp, ps.Log, ps.Identity, ps.Cast)


def survival_in_poisson_form(likelihood: Likelihood, theta: Array, x: Array) -> list[str]:
    """Return a reason for each Poisson variable that looks like survival data."""
    reasons: list[str] = []
    for block, rv in zip(likelihood.layout.blocks, likelihood.graphs.random, strict=True):
        flags = x[block.span].reshape(block.shape)
        if family_of(rv.owner.op).name != "Poisson" or flags.max() != 1:
            continue
        mean, exposures = rate_and_exposures(likelihood, rv, block.shape, theta)
        pvalues = [_pvalue(flags, mean, times) for times in exposures if times.min() < times.max()]
        pvalue = min(pvalues, default=1.0) * max(len(pvalues), 1)  # Bonferroni's bound.
        text = (
            f"{block.name!r} looks like survival data in Poisson form: it is 0 or 1, and its exposure "
            "seems to end at the event. Such an exposure is made from the response, yet would stay "
            "fixed while the copies change, so a right model would be rejected. "
            f"Declare the times themselves: {CENSORING_FORM}."
        )
        if pvalue < _SUSPECT_BELOW:
            reasons.append(Refusal(text) if pvalue < _REFUSED_BELOW else NoVerdict(text))
    return reasons


def rate_and_exposures(
    likelihood: Likelihood, rv: Graph, shape: tuple[int, ...], theta: Array
) -> tuple[Array, list[Array]]:
    """Return a Poisson variable's rate at θ, and its exposures or offsets, each of this shape.

    If another tested variable enters the rate, it is NaN and no exposures are sought.
    """
    (rate,) = rv.owner.op.dist_params(rv.owner)
    if any(depends_on([rate], other) for other in likelihood.graphs.random):
        return np.full(shape, np.nan), []
    graphs = [rate, *_exposures(rate, likelihood.graphs.theta)]
    mean, *exposures = likelihood.inputs.lower(graphs)(theta=theta)
    return np.broadcast_to(mean, shape), [np.broadcast_to(values, shape) for values in exposures]


def _exposures(graph: Graph, theta: Graph, is_log: bool = False) -> Iterator[Graph]:
    """Yield the factors of a rate, or with `is_log` the terms of its log, that no parameter enters."""
    apply = graph.owner
    if theta not in read_by([graph]):
        yield graph
    elif apply is None:
        return
    elif isinstance(apply.op, DimShuffle | ViewOp | Reshape | SpecifyShape | Alloc):
        for inner in _exposures(apply.inputs[0], theta, is_log):
            if inner.ndim == apply.inputs[0].ndim:
                yield apply.op(inner, *apply.inputs[1:])
    elif is_scalar_op(apply, ps.Add | ps.Identity | ps.Cast if is_log else _FACTORS):
        for part in apply.inputs:
            yield from _exposures(part, theta, is_log or is_scalar_op(apply, ps.Exp))


def _pvalue(flags: Array, mean: Array, exposure: Array) -> float:
    """Test that 0/1 flags are true Poisson counts with these means, by Bonferroni's bound on three signs.

    1. No count is above one, which has the probability Π (1 + μᵢ) exp(−μᵢ).
    2. Events have short exposures. True counts fall in proportion to the exposure, but an event that
       ends it leaves it short. This is a score test on the exposures' ranks.
    3. In a table with a row for each subject, every event lies in its subject's last exposed period.
    """
    pvalues = [np.exp(np.sum(np.log1p(mean) - mean))]

    ranks = stats.rankdata(exposure).reshape(flags.shape)
    ranks -= np.average(ranks, weights=mean)
    z = np.sum(flags * ranks) / (np.sqrt(np.sum(mean * ranks**2)) + 1e-300)
    pvalues.append(special.ndtr(z))

    if flags.ndim == 2:
        is_last = np.cumsum(mean[:, ::-1] > 0, axis=1)[:, ::-1] == 1
        if np.all(is_last[flags > 0]):
            pvalues.append((mean[is_last].sum() / mean.sum()) ** flags.sum())
    return float(min(pvalues) * len(pvalues))
