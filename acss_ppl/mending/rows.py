"""One row's log density and mean under a specification, as functions of that row's predictors.

Both come from the distribution that `expand` builds, so a ranking cannot differ from the model that is
ranked. Each is lowered once, for a single row, and then runs on all rows as a batch. Derivatives in the
predictors are finite differences.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from itertools import combinations

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from acss_ppl.base.arrays import Array
from acss_ppl.base.differences import CentralDifferences
from acss_ppl.engine.graphs.derivatives import Graph, prepare
from acss_ppl.engine.tape import Tape, lower
from acss_ppl.engine.tape.reach import reach
from acss_ppl.expansion.distribution import CENSORED, CORRELATION, TRUNCATED, Distribution
from acss_ppl.expansion.specification import Specification, limits_of
from acss_ppl.mending.predictors import Coordinate, coordinates_of
from acss_ppl.model.autoregression import error_of, given_the_past
from acss_ppl.model.design.terms import ZEROS
from acss_ppl.model.families import MEAN

PREVIOUS_MEAN = "mean of the row before"
"""The key of the further predictor that autoregressive errors need."""
_N_NODES = 24
"""The number of Gauss-Legendre nodes, for a mean that is restricted to a range."""
_MAX_COUNTS_SUMMED = 200
"""The most points at which a count's survival function is summed for such a mean."""
_COST_OF_A_CDF = 3
"""The factor on a tape's cost if it has a cdf, whose special functions take far longer than the operations
that a tape counts.
"""


class RowFunctions:
    """The log density and the mean of a row.

    Their `data` are arrays by name, with a first axis for the rows: the distribution's fixed arguments,
    the response "y", and for autoregressive errors the "gap" since the row before and its "previous y".
    """

    def __init__(self, specification: Specification) -> None:
        self.specification = specification
        response = specification.response
        self.is_autoregressive = (
            specification.has_new_autoregression or CORRELATION in specification.parent.parameters
        )
        self._widths = dict(specification.predictor_widths)
        if self.is_autoregressive:
            self._widths[PREVIOUS_MEAN] = 0
        self.coordinates: list[Coordinate] = coordinates_of(self._widths)
        self._vector = pt.tensor("predictors", dtype="float64", shape=(len(self.coordinates),))
        width = response.width
        self._data = {
            name: pt.tensor(name, dtype=graph.dtype, shape=(width, width) if name == "cov" else ())
            for name, graph in specification.parent.fixed.items()
        }
        shape = (width,) if response.has_vector_rows else ()
        for name in ("y", "previous y"):
            self._data[name] = pt.tensor(name, dtype=response.rv.dtype, shape=shape)
        self._data["gap"] = pt.scalar("gap", dtype="float64")

    def _distribution(self, is_of_the_row_before: bool = False) -> Distribution:
        """Return one row's distribution, optionally with its predecessor's mean predictor for its own."""
        predictors = {}
        for key, width in self._widths.items():
            first = self.coordinates.index((key, 0))
            predictors[key] = self._vector[first : first + width] if width else self._vector[first]
        if is_of_the_row_before:
            predictors[MEAN] = predictors[PREVIOUS_MEAN]
        fixed = {name: self._data[name] for name in self.specification.parent.fixed}
        return self.specification.distribution(predictors, fixed)

    def _given_the_past(self, gap: Graph, error: Graph) -> Distribution:
        """Return a row's distribution, given the `error` of its predecessor `gap` steps before."""
        distribution = self._distribution()
        family = distribution.family
        rho = distribution.parameters[CORRELATION]
        parameters = given_the_past(family, distribution.arguments, rho, gap, error)
        return Distribution(family, dict(zip(family.parameters, parameters, strict=True)))

    def _lower(self, graphs: list[Graph]) -> Tape:
        """Return the tape of graphs that read one row's predictors and data."""
        samples = {variable: np.ones(variable.type.shape) for variable in self._data.values()}
        if "cov" in self._data:
            samples[self._data["cov"]] = np.eye(self.specification.response.width)
        samples[self._vector] = np.linspace(0.1, 0.9, len(self.coordinates))
        return lower(graphs, samples)

    @cached_property
    def _density_tape(self) -> Tape:
        """The tape of a row's log density, and of whether its parameters are valid."""
        distribution = self._distribution()
        if self.is_autoregressive:
            before = self._distribution(is_of_the_row_before=True).parameters[MEAN]
            error = error_of(distribution.family, self._data["previous y"], before)
            distribution = self._given_the_past(self._data["gap"], error)
        log_density = pm.logp(distribution.dist(), self._data["y"], warn_rvs=False)
        # This takes out PyMC's parameter checks, and writes the density so that it is stable in the tails.
        (stable,), is_valid = prepare([log_density], self._vector)
        return self._lower([stable, is_valid])

    def log_density(self, predictors: Array, data: Mapping[str, Array]) -> Array:
        """Return each row's log density, of shape (..., N), from predictors of shape (..., N, coordinates).

        It is −∞ where the parameters are invalid.
        """
        values, is_valid = self._density_tape(predictors=predictors, **data)
        return np.where((is_valid != 0) & ~np.isnan(values), values, -np.inf)

    @cached_property
    def restriction(self) -> float | None:
        """The τ of the restricted mean E[min(Y, τ)] that stands for the mean; None if none does.

        It is the largest value in the data, for right-censored times and for a positive family with no mean.
        """
        specification = self.specification
        parent = specification.parent
        y = specification.response.y
        assert y is not None
        is_a_time = parent.family.kind == "positive" and "upper" in parent.fixed
        has_no_mean = (
            specification.family.kind == "positive" and not specification.family.has_a_mean
        )
        return float(y.max()) if is_a_time or has_no_mean else None

    @cached_property
    def _mean_tape(self) -> Tape:
        """The tape of a row's mean. With autoregressive errors that is not conditional on the past."""
        specification = self.specification
        distribution = self._distribution()
        if self.is_autoregressive:
            # A gap of 0 means that the row has no predecessor.
            distribution = self._given_the_past(pt.constant(0.0), pt.constant(0.0))
        y = specification.response.y
        assert y is not None
        if self.restriction is not None:
            mean = _clipped_mean(distribution, 0.0, self.restriction)
        elif specification.prefix == CENSORED:
            lower, upper = limits_of(specification.response)
            lowest = max(y.min() - np.ptp(y), distribution.family.support[0])
            highest = y.max() + np.ptp(y) if upper is None else upper
            mean = _clipped_mean(distribution, lowest if lower is None else lower, highest)
        elif specification.prefix == TRUNCATED:
            mean = distribution.mean() / distribution.chance_above_zero()
        else:
            mean = distribution.mean()
        # It is not rewritten, which it does not need: on PyTensor 2 that never ends for a beta-binomial.
        return self._lower([pt.atleast_1d(mean)])

    def mean(self, predictors: Array, data: Mapping[str, Array]) -> Array:
        """Return each row's mean, of shape (..., N, outcomes). Bounds count only if they are new.

        A vector of means or of shares has several outcomes, and any other mean has one.
        """
        return self._mean_tape.batched(predictors.shape[:-1], predictors=predictors, **data)[0]

    @cached_property
    def coordinates_of_the_mean(self) -> list[int]:
        """The positions of the coordinates that the mean depends on."""
        # `reach` ignores an input that is marked NaN, and gives inf for an output that reads no other.
        marks = np.where(np.eye(len(self.coordinates)), 0.0, np.nan)
        tape = self._mean_tape.select(0)
        return [
            k
            for k, mark in enumerate(marks)
            if np.isfinite(reach(tape, "predictors", mark)[0][0]).any()
        ]

    @property
    def cost_of_the_mean(self) -> int:
        """A rough count of the arithmetic for one row."""
        is_an_integral = self.restriction is not None or self.specification.prefix == CENSORED
        return self._mean_tape.cost * (_COST_OF_A_CDF if is_an_integral else 1)


def _clipped_mean(distribution: Distribution, lower: float, upper: float) -> Graph:
    """Return E[clip(Y, lower, upper)] = lower + ∫ P(Y > t) dt between them, for Y without bounds."""
    family = distribution.family
    if family.is_discrete:
        nodes = np.unique(np.linspace(lower, upper - 1, _MAX_COUNTS_SUMMED).round())
        weights = np.diff(nodes, append=upper)
    else:
        nodes, weights = np.polynomial.legendre.leggauss(_N_NODES)
        # The nodes crowd towards the lower end, where a survival curve changes fastest.
        shares = (nodes + 1) / 2
        nodes = lower + (upper - lower) * shares**2
        weights = (upper - lower) * shares * weights
    unbounded = family.dist(*distribution.arguments)
    mean = lower + pt.sum(weights * -pt.expm1(pm.logcdf(unbounded, nodes, warn_rvs=False)))
    if not distribution.zeros or family.is_discrete:
        return mean
    # The chance of not being on the point mass.
    psi = distribution.parameters[ZEROS]
    return psi * mean + (1 - psi) * pt.clip(distribution.fixed.get("mass", 0), lower, upper)


def derivatives(
    function: Callable[[Array], Array], predictors: Array, positions: Sequence[int], steps: Array
) -> tuple[Array, Array, Array]:
    """Return a function of each row's predictors, with its slopes and its second derivatives.

    They are in the k coordinates at `positions`, and have shapes (N,), (k, N) and (k, k, N).
    """
    n_coordinates = len(positions)
    axes = np.eye(predictors.shape[-1])[list(positions)] * steps[:, None]
    pairs = list(combinations(range(n_coordinates), 2))
    directions = np.array([*axes, *(axes[i] + axes[j] for i, j in pairs)])
    differences = CentralDifferences(directions, 1.0)
    values = function(differences.points(predictors, with_centre=True))
    curvatures = differences.curvatures(values)
    second = np.zeros((n_coordinates, n_coordinates, len(predictors)))
    second[range(n_coordinates), range(n_coordinates)] = curvatures[:n_coordinates]
    with np.errstate(invalid="ignore"):
        for (i, j), along_both in zip(pairs, curvatures[n_coordinates:], strict=True):
            second[i, j] = second[j, i] = (along_both - curvatures[i] - curvatures[j]) / 2
    slopes = differences.slopes(values)[:n_coordinates] / steps[:, None]
    return values[0], slopes, second / np.outer(steps, steps)[..., None]
