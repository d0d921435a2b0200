"""What kind of data each tested variable holds, read from its distribution."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pytensor.scalar as ps
from pymc.distributions.censored import CensoredRV
from pymc.distributions.custom import CustomDistRV, CustomSymbolicDistRV
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.exceptions import UndefinedMomentException
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.special import Softmax

from acss_ppl.base.arrays import Array
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.engine.tape import Tape
from acss_ppl.model.autoregression import AutoregressiveRV
from acss_ppl.model.families import family_of, is_series
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.reading.layout import Block

_FEWEST_CORRELATED = 8
_MOST_CORRELATED = 2000
"""A covariance is kept only if its number of rows lies between these two."""


@dataclass(frozen=True, eq=False)
class Family:
    """What one tested variable holds, at the fit. The `Family` of `families.py` describes a
    distribution."""

    kind: str = "real"
    """Or positive, proportion, count, trials, binary, ordinal, categorical, multinomial, latent."""
    traits: tuple[str, ...] = ()
    """What the distribution already allows for, so that advice does not ask for it."""
    time_axis: int | None = None
    """The axis along which the model itself is a time series."""
    is_conditional: bool = False
    """Whether each residual is taken given the entries before it."""
    probabilities: Array | None = None
    """Rows by categories, for ordinal, categorical and multinomial data."""
    has_fixed_variance: bool = False
    """Whether it is a Poisson or a binomial, whose mean decides its variance."""
    has_pit_intervals: bool = True
    """Whether its scores come as intervals, as a discrete or a censored value's do."""
    has_variance: bool = True
    """Whether Pearson's residuals can be had. If not, the normal scores stand in for them."""
    zero_chances: Array | None = None
    """Of each entry, where the zeros have a parameter of their own or the rest are continuous."""
    covariance: Array | None = None
    """Of a multivariate normal or Student t whose rows all have the same."""
    first_category: int = 0
    """What the user calls it: Stan counts from 1."""
    expected_frequencies: Array | None = None
    """Of counts, shape (2, values): the sorted values, and how many rows the fit expects at each."""


def derived(likelihood: Likelihood, key: str, build: Callable[[], Sequence[Graph]]) -> Tape | None:
    """Return a tape in θ and x of the graphs that `build` makes, cached on the likelihood under `key`.

    It is None if PyMC cannot build those graphs, or if they are random.
    """
    if key not in likelihood.optional_tapes:
        try:
            tape = likelihood.inputs.lower(_given_the_data(likelihood, build()))
            likelihood.optional_tapes[key] = None if tape.depends_on("rng") else tape
        # A TypeError is a missing gradient, or PyMC 5 passing a keyword to a user's own logcdf.
        except (NotImplementedError, UndefinedMomentException, TypeError):
            likelihood.optional_tapes[key] = None
    return likelihood.optional_tapes[key]


def fixed_values(
    likelihood: Likelihood, key: str, build: Callable[[], Sequence[Graph]], theta: Array
) -> list[Array] | None:
    """Return the values at θ of the graphs that `build` makes; None unless θ alone decides them.

    Their tape is cached on the likelihood under `key`.
    """
    tape = derived(likelihood, key, build)
    return None if tape is None or tape.depends_on("x") else tape(theta=theta)


def value_of(likelihood: Likelihood, block: Block) -> Graph:
    """Return the graph of one tested variable's values: its part of the flat x, in its own shape."""
    return likelihood.graphs.x[block.span].reshape(block.shape)


def _given_the_data(likelihood: Likelihood, graphs: Sequence[Graph]) -> list[Graph]:
    """Replace each tested variable in `graphs` by its part of x, as where one predicts another."""
    used = set(ancestors(graphs))
    values = {
        rv: rv.type.filter_variable(value_of(likelihood, block).astype(rv.dtype))
        for rv, block in zip(likelihood.graphs.random, likelihood.layout.blocks, strict=True)
        if rv in used
    }
    return clone_replace(list(graphs), values) if values else list(graphs)


def has_tested_parent(likelihood: Likelihood, rv: Graph) -> bool:
    """Tell whether the distribution of `rv` depends on another tested variable."""
    if len(likelihood.layout.blocks) == 1:
        return False
    tested = {likelihood.graphs.x, *likelihood.graphs.random}
    return not tested.isdisjoint(ancestors(rv.owner.inputs))


def is_dependent(likelihood: Likelihood, block: Block, rv: Graph) -> bool:
    """Whether the entries of one variable depend on one another.

    Those of a multivariate row always do. Otherwise only a CustomDist or autoregressive errors can link
    rows. One with a tested parent counts as independent given that parent.
    """
    if block.row_width > 1:
        return True
    may_be = isinstance(rv.owner.op, CustomDistRV | CustomSymbolicDistRV | AutoregressiveRV)
    if not may_be or block.size == 1 or has_tested_parent(likelihood, rv):
        return False
    return not likelihood.has_independent_rows


def read_family(
    likelihood: Likelihood, block: Block, rv: Graph, theta: Array, draws: Array
) -> Family:
    """Return what kind of data the tested variable `rv` holds, at the fit `theta`.

    `draws` are of this variable alone, from the fitted model. The fields that need its moments or its
    residuals keep their defaults, for `residuals/variable.py` to fill in.
    """
    ops = [part.owner.op for part in _components(rv, likelihood.graphs.random)]
    families = [op.family if isinstance(op, AutoregressiveRV) else family_of(op) for op in ops]
    traits = tuple(dict.fromkeys(trait for family in families for trait in family.traits))
    if any(isinstance(op, CensoredRV) for op in ops):
        traits += ("censored",)
    probabilities = _probabilities(likelihood, block, rv, theta)
    if not block.is_discrete:
        kind = _continuous_kind(likelihood, block)
    elif probabilities is None:
        kind = _counting_kind(ops, draws)
    elif family_of(rv.owner.op).kind == "multinomial":
        kind = "multinomial"
    elif probabilities.shape[1] == 2:
        kind = "binary"
    else:
        kind = "ordinal" if has_thresholds(rv) else "categorical"
    return Family(
        kind=kind,
        traits=(*traits, "survival")
        if _is_survival(likelihood, block, rv, theta=theta, kind=kind, draws=draws)
        else traits,
        time_axis=_time_axis(likelihood, block, rv),
        probabilities=None if kind == "binary" else probabilities,
        # Only a model that was read from Stan has a `program`.
        first_category=int(likelihood.source.program is not None),
        covariance=one_covariance(
            fixed_values(likelihood, f"covariance {block.name}", lambda: covariance_of(rv), theta)
        ),
    )


def covariance_of(rv: Graph) -> list[Graph]:
    """Return a multivariate normal's or t's matrix as a list of one graph; else `NotImplementedError`."""
    if family_of(rv.owner.op).kind != "joint":
        raise NotImplementedError
    return list(rv.owner.op.dist_params(rv.owner)[-1:])


def one_covariance(outputs: list[Array] | None) -> Array | None:
    """Return the covariance in a tape's `outputs` if all rows share one of a testable size; else None."""
    matrices = None if outputs is None else outputs[0].reshape(-1, *outputs[0].shape[-2:])
    if matrices is None or np.ptp(matrices, axis=0).any() or not np.isfinite(matrices).all():
        return None
    return matrices[0] if _FEWEST_CORRELATED <= matrices.shape[1] <= _MOST_CORRELATED else None


def _is_survival(
    likelihood: Likelihood, block: Block, rv: Graph, theta: Array, kind: str, draws: Array
) -> bool:
    """Whether it is censored from above, and is a duration or was censored at random."""
    if not isinstance(rv.owner.op, CensoredRV):
        return False
    # A Censored's inputs are the distribution, the lower limit and the upper.
    upper = fixed_values(likelihood, f"upper {block.name}", lambda: rv.owner.inputs[2:3], theta)
    # `stand_ins` has the variables whose limits were drawn, as for random censoring.
    is_drawn = any(declared.name == block.name for declared in likelihood.stand_ins)
    is_duration = kind in ("positive", "count") and draws.min() > 0
    return bool(upper and np.isfinite(upper[0]).any() and (is_duration or is_drawn))


def _components(rv: Graph, tested: Sequence[Graph]) -> Iterator[Graph]:
    """Yield `rv` and the distributions that it wraps, such as a mixture's, but no `tested` variable."""
    yield rv
    if isinstance(rv.owner.op, SymbolicRandomVariable):
        for part in rv.owner.inputs:
            op = part.owner and part.owner.op
            if isinstance(op, RandomVariable | SymbolicRandomVariable) and part not in tested:
                yield from _components(part, tested)


def _continuous_kind(likelihood: Likelihood, block: Block) -> str:
    """Return "positive" or "proportion" if the support is (0, ∞) or (0, 1), and else "real"."""
    if not np.all(likelihood.support.lower[block.span] == 0):
        return "real"
    return "proportion" if np.all(likelihood.support.upper[block.span] == 1) else "positive"


def _counting_kind(ops: list[Graph], draws: Array) -> str:
    """Return "count", "binary" or "trials", from the distributions `ops` of a variable and its `draws`."""
    kinds = [family_of(op).kind for op in ops]
    if "count" in kinds:
        return "count"
    if kinds[0] == "binary" or (draws.min() >= 0 and draws.max() == 1):
        return "binary"
    return "trials" if "trials" in kinds else "count"


def _probabilities(likelihood: Likelihood, block: Block, rv: Graph, theta: Array) -> Array | None:
    """Return the categories' chances at `theta`, of shape (rows, categories); None if there are none."""
    op = rv.owner.op
    kind = family_of(op).kind
    if kind not in ("categorical", "multinomial"):
        return None
    weights = fixed_values(
        likelihood, f"shares {block.name}", lambda: op.dist_params(rv.owner)[-1:], theta
    )
    if weights is None:
        return None
    shares = weights[0] / weights[0].sum(axis=-1, keepdims=True)
    shape = block.shape if kind == "multinomial" else (*block.shape, shares.shape[-1])
    return np.broadcast_to(shares, shape).reshape(-1, shares.shape[-1])


def has_thresholds(rv: Graph) -> bool:
    """Tell whether a Categorical is ordered: its chances come from a logit or probit, and no softmax."""
    ops = [variable.owner.op for variable in ancestors([rv]) if variable.owner]
    links = (ps.Sigmoid, ps.Erf, ps.Erfc, ps.Erfcx)
    return not any(isinstance(op, Softmax) for op in ops) and any(
        isinstance(getattr(op, "scalar_op", None), links) for op in ops
    )


def _time_axis(likelihood: Likelihood, block: Block, rv: Graph) -> int | None:
    """Return the axis of a tested variable along which time runs, or None if it is no series."""
    op = rv.owner.op
    if is_series(op):
        return len(block.shape) - op.ndim_supp
    # A user's own density with one term for each step.
    return 0 if block.row_width == 1 and is_dependent(likelihood, block, rv) else None
