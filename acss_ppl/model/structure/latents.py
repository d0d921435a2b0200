"""Which variables are latent, read from the model's graph alone."""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.scalar as ps
from pymc.distributions.continuous import FlatRV, HalfFlatRV
from pymc.distributions.multivariate import CARRV, ICARRV, ZeroSumNormalRV
from pymc.distributions.timeseries import RandomWalkRV
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan
from pytensor.tensor.einsum import Einsum
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot
from pytensor.tensor.random.basic import LaplaceRV, MvNormalRV, NormalRV
from pytensor.tensor.shape import Shape, Shape_i

from acss_ppl.base.arrays import Array
from acss_ppl.base.compat import STUDENT_T
from acss_ppl.engine.graphs.derivatives import Graph, core_op, is_scalar_op
from acss_ppl.engine.graphs.graphs import evaluate, read_by
from acss_ppl.engine.tape import Tape
from acss_ppl.engine.tape.reach import reach
from acss_ppl.model.families import is_series
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.reading.layout import Parameter

ASKING_FOR_A_MODE = (LaplaceRV, FlatRV, HalfFlatRV)
"""A Laplace prior asks for the lasso, and a flat one has no posterior to speak of."""
_FEWEST_OFFSETS = 3
"""Two standard normals that something multiplies are more likely a line's coefficients."""
_MANY_EFFECTS = 10
_FEW_ROWS_EACH = 10
"""So many unpooled effects with so few rows each bias a joint mode, however large the data."""
_LINEAR = ps.Add | ps.Sub | ps.Mul | ps.Neg | ps.TrueDiv | ps.Identity | ps.Cast


@dataclass(frozen=True)
class Latent:
    """A vector of free variables that counts as latent; see `find_latents`."""

    parameter: Parameter
    parents: frozenset[str]
    """The free variables in its prior."""
    is_pooled: bool
    """Whether its distribution is learned: it has parents, or a learned scale multiplies it."""
    is_series: bool
    """Whether it is a time series, or the steps that a running sum or a loop adds up to one."""

    @property
    def is_imputed(self) -> bool:
        """Whether it holds missing values that PyMC imputes."""
        return _is_imputed(self.parameter)


def _is_imputed(parameter: Parameter) -> bool:
    return parameter.name.endswith("_unobserved")  # PyMC marks missing values by name alone.


@dataclass(frozen=True, eq=False)
class RowGroups:
    """Each row uses at most one group's entries of a variable."""

    places: Array
    """In θ, of shape (groups, entries of a group)."""
    group_of_row: Array
    """-1 for a row that uses none."""


def parents_of(likelihood: Likelihood) -> dict[str, frozenset[str]]:
    """Return, for each free variable, the names of the free variables that its prior reads directly."""
    free = likelihood.graphs.sources
    named = likelihood.source.model.basic_RVs
    names = {rv: name for name, rv in free.items()}
    return {
        name: frozenset(names[v] for v in read_by(rv.owner.inputs, named) if v in names)
        for name, rv in free.items()
    }


def find_latents(likelihood: Likelihood) -> dict[str, Latent]:
    """Return, by name, the vectors among the free variables that count as latent.

    Those are pooled (with free parents, or standard and then scaled), discrete, a series, a CAR field,
    imputed, or of a size that grows with the data.
    """
    vectors = [p for p in likelihood.parameters if math.prod(p.shape) > 1]
    if not vectors:
        return {}
    uses = _Uses(likelihood)
    parents = parents_of(likelihood)
    latents = {}
    for parameter in vectors:
        rv = likelihood.graphs.sources[parameter.name]
        size = math.prod(parameter.shape)
        has_parents = bool(parents[parameter.name])
        is_pooled = has_parents or (
            size >= _FEWEST_OFFSETS and _is_standard(rv) and uses.is_scaled(rv)
        )
        if (
            is_pooled
            or parameter.is_discrete
            or is_series(rv.owner.op)
            or isinstance(rv.owner.op, CARRV | ICARRV)
            or _is_imputed(parameter)
            or _grows_with_the_data(likelihood, parameter)
        ):
            is_walk = is_series(rv.owner.op) or uses.is_accumulated(rv)
            latents[parameter.name] = Latent(parameter, parents[parameter.name], is_pooled, is_walk)
    return latents


def _is_standard(rv: Graph) -> bool:
    """Tell whether a prior could be a non-centred effect's: a standard normal or t, or a joint normal."""
    op = rv.owner.op
    if isinstance(op, NormalRV | STUDENT_T):
        centre, scale = evaluate(op.dist_params(rv.owner)[-2:])
        return bool(np.all(centre == 0) and np.all(scale == 1))
    return isinstance(op, ZeroSumNormalRV | MvNormalRV | ICARRV | CARRV | RandomWalkRV)


def _grows_with_the_data(likelihood: Likelihood, parameter: Parameter) -> bool:
    """Tell whether a parameter is many effects with few rows each: one for each value, or each group."""
    op = likelihood.graphs.sources[parameter.name].owner.op
    size = math.prod(parameter.shape)
    n = likelihood.layout.size
    if size < _MANY_EFFECTS or size * _FEW_ROWS_EACH < n or isinstance(op, ASKING_FOR_A_MODE):
        return False
    return size == n or grouping_of(likelihood.rows, likelihood.start.size, parameter) is not None


def grouping_of(rows: Tape, n_parameters: int, parameter: Parameter) -> RowGroups | None:
    """Return which group of a parameter's entries each row of the data reads.

    `rows` is the tape of the rows' log-likelihoods. The groups are slices along one axis, the longest
    for which no row reads two of them. It is None if there is no such axis.
    """
    places = parameter.indices.reshape(parameter.shape)
    for axis in np.argsort(parameter.shape, kind="stable")[::-1]:
        by_group = np.moveaxis(places, axis, 0).reshape(parameter.shape[axis], -1)
        labels = np.full(n_parameters, np.nan)
        labels[by_group] = np.arange(len(by_group))[:, None]
        # The lowest and the highest group that each row reads; inf and -inf if it reads none.
        ((lowest, highest),) = reach(rows, "theta", labels)
        if len(by_group) > 1 and np.all(lowest >= highest) and np.isfinite(lowest).any():
            return RowGroups(by_group, np.where(np.isfinite(lowest), lowest, -1).astype(int))
    return None


class _Uses:
    """What the model does with each free variable."""

    def __init__(self, likelihood: Likelihood) -> None:
        free = list(likelihood.graphs.sources.values())
        # For each graph: the operations that take it, and the free variables that it depends on.
        self._clients: dict[Graph, list[Any]] = defaultdict(list)
        self._reads: dict[Graph, frozenset[Graph]] = defaultdict(frozenset)
        self._reads.update({rv: frozenset([rv]) for rv in free})
        for apply in toposort(likelihood.source.model.observed_RVs):
            if isinstance(apply.op, Shape | Shape_i):
                continue
            for variable in apply.inputs:
                self._clients[variable].append(apply)
            reads = frozenset().union(*(self._reads[variable] for variable in apply.inputs))
            self._reads.update({output: reads for output in apply.outputs if output not in free})

    def is_scaled(self, variable: Graph) -> bool:
        """Whether something learned multiplies it, or a linear function of it alone."""
        for apply in self._clients[variable]:
            output = apply.outputs[0]
            if self._reads[output] != self._reads[variable]:
                if is_scalar_op(apply, ps.Mul) or isinstance(core_op(apply), Dot | Einsum):
                    return True
            elif self._is_linear(apply) and self.is_scaled(output):
                return True
        return False

    def is_accumulated(self, variable: Graph) -> bool:
        """Tell whether `variable` reaches a cumulative operation or a loop through linear steps alone."""
        return any(
            isinstance(apply.op, CumOp | Scan)
            or (self._is_linear(apply) and self.is_accumulated(apply.outputs[0]))
            for apply in self._clients[variable]
        )

    @staticmethod
    def _is_linear(apply: Any) -> bool:
        """Tell whether an operation counts as linear: a linear elementwise one, or another of one output."""
        return (
            is_scalar_op(apply, _LINEAR)
            if isinstance(apply.op, Elemwise)
            else len(apply.outputs) == 1
        )
