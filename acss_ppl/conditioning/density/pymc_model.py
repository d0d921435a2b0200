"""The conditional density of `fitted.py`, emitted as a PyMC model whose free variables are the data.

Each tested variable becomes a CustomDist with the log-likelihood at θ̂ as its logp. Three Potentials hold
the other factors: "gradient", "log_det" and "ssosp". The test that the solver returns to θ̂ is no graph,
so it is left out.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.transforms import Interval
from pytensor.gradient import disconnected_grad
from pytensor.graph.replace import graph_replace, vectorize_graph

from acss_ppl.base.arrays import Array
from acss_ppl.conditioning.density.factors import Factors
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.model.reading.layout import Block

_MAX_UNROLLED_PRODUCTS = 12
"""Up to so many plain copies of a graph compile faster than one vectorised copy."""


def add_potentials(gradient: Graph, log_det: Graph = 0.0, is_ssosp: Graph = None) -> None:
    """Add the three factors that follow the likelihood to the model that is being built.

    `gradient` and `log_det` are log factors. `is_ssosp` is a condition, and None means that it holds.
    """
    pm.Potential("gradient", pt.as_tensor(gradient))
    pm.Potential("log_det", pt.as_tensor(log_det, dtype="float64"))
    pm.Potential(
        "ssosp", pt.zeros(()) if is_ssosp is None else pt.switch(is_ssosp, pt.zeros(()), -np.inf)
    )


def emit_fitted(
    factors: Factors, observed: Array, moving: Array, bounds: tuple[Array, Array], has_atoms: bool
) -> pm.Model:
    """Return a model with one free variable for each tested one.

    Where `moving` leaves some entries fixed at `observed`, the variable holds the others, flattened.
    The lower and upper `bounds` become transforms, unless the data have point masses.
    """
    return _Emitter(factors, observed, moving, bounds, has_atoms).model()


@dataclass(frozen=True, eq=False)
class _Emitter:
    """The steps of `emit_fitted`."""

    factors: Factors
    observed: Array
    moving: Array
    bounds: tuple[Array, Array]
    has_atoms: bool

    def model(self) -> pm.Model:
        """Declare the variables, assemble x from them, and add the Potentials."""
        factors = self.factors
        fit = factors.fit
        loss = fit.problem.loss
        layout = factors.likelihood.layout
        with pm.Model(coords=dict(layout.coords), model=None) as model:
            x = pt.constant(self.observed)
            for block in layout.blocks:
                x = self._filled(x, block, self._declare(block))
            if not self._is_separable:
                pm.Potential(
                    "likelihood", self._at(loss.log_likelihood, x, factors.generating_theta)
                )
            residual = pt.dot(fit.whitener, fit.gradient - self._at(loss.score, x, fit.theta))
            add_potentials(-0.5 * pt.sum(residual**2), *self._log_det_and_indicator(x))
        return model

    @property
    def _is_separable(self) -> bool:
        """Whether each variable has a logp of its own. If not, one Potential holds the likelihood."""
        likelihood = self.factors.likelihood
        if likelihood.held_data_depend_on_x:
            return False
        return len(likelihood.layout.blocks) == 1 or likelihood.has_independent_rows

    def _at(self, graph: Graph, x: Graph, theta: Array) -> Graph:
        """Return one of the likelihood's graphs as a graph of `x`, with its other inputs fixed."""
        graphs = self.factors.likelihood.graphs
        inputs = self.factors.likelihood.inputs
        values = {
            graphs.theta: theta,
            inputs.kept: self.factors.kept,
            inputs.prior_weight: np.ones(()),
        }
        replacements = {
            variable: pt.constant(value, dtype=variable.dtype) for variable, value in values.items()
        }
        replacements[graphs.x] = pt.specify_shape(x, self.observed.shape)
        return graph_replace(graph, replacements, strict=False)

    def _positions(self, block: Block) -> Array:
        """Return the positions in x of a variable's moving entries."""
        return block.start + np.flatnonzero(self.moving[block.span])

    def _filled(self, x: Graph, block: Block, value: Graph) -> Graph:
        """Return x with a variable's moving entries set to `value`."""
        positions = self._positions(block)
        flat = value.ravel().astype("float64")
        return (
            flat if positions.size == self.observed.size else pt.set_subtensor(x[positions], flat)
        )

    def _declare(self, block: Block) -> Graph:
        """Declare the free variable for one tested variable. It starts at the observed values."""
        positions = self._positions(block)
        all_move = positions.size == block.size
        shape = block.shape if all_move else positions.shape
        start = self.observed[positions].reshape(shape)
        lower, upper = (bound[positions].reshape(shape) for bound in self.bounds)
        is_bounded = np.isfinite([lower, upper]).any() and not self.has_atoms
        has_dims = (
            all_move
            and block.dims
            and set(block.dims) <= set(self.factors.likelihood.layout.coords)
        )
        dtype = "int64" if block.is_discrete else "float64"
        return pm.CustomDist(
            block.name,
            logp=self._logp_of(block),
            shape=shape,
            dtype=dtype,
            dims=block.dims if has_dims else None,
            initval=start.astype(dtype),
            default_transform=_transform(lower, upper) if is_bounded else None,
        )

    def _logp_of(self, block: Block) -> Callable[[Graph], Graph]:
        """Return a variable's logp. A multivariate row's term is shared equally among its entries."""
        likelihood = self.factors.likelihood
        is_separable = self._is_separable

        def logp(value: Graph) -> Graph:
            x = self._filled(pt.constant(self.observed), block, value)
            rows = self._at(likelihood.graphs.rows, x, self.factors.generating_theta)
            shares = rows[likelihood.layout.row_of_entry[self._positions(block)]] / block.row_width
            return shares.reshape(value.shape) if is_separable else pt.zeros(value.shape)

        return logp

    def _log_det_and_indicator(self, x: Graph) -> tuple[Graph, Graph]:
        """Return the reduced Hessian's log determinant, and whether θ̂ is an SSOSP for x."""
        likelihood = self.factors.likelihood
        fit = self.factors.fit
        point = fit.solution.point
        log_det = pt.zeros(())
        is_ssosp = pt.constant(np.array(True))
        # With no free direction, or in a canonical exponential family, the determinant is free of x.
        if point.basis.shape[1] and not fit.problem.is_canonical:
            product = self._at(fit.problem.loss.hessian_product, x, fit.theta)
            projected = _products(product, likelihood.inputs.direction, point.basis.T)
            reduced = pt.dot(projected + point.basis.T @ point.curvature, point.basis)
            log_det = pt.linalg.slogdet(reduced)[1]
            is_ssosp = pt.linalg.eigh(disconnected_grad(reduced))[0].min() > 0
        if fit.solution.row_floor is not None:
            rows = self._at(likelihood.graphs.rows, x, fit.theta)
            is_ssosp = is_ssosp & pt.all(rows > fit.solution.row_floor)
        return log_det, is_ssosp


def _products(product: Graph, direction: Graph, directions: Array) -> Graph:
    """Return the graph `product` at each of k `directions`, stacked with shape (k, d)."""
    if len(directions) > _MAX_UNROLLED_PRODUCTS:
        return vectorize_graph(product, {direction: pt.constant(directions)})
    rows = [pt.constant(row, dtype="float64") for row in directions]
    return pt.stack([vectorize_graph(product, {direction: row}) for row in rows])


def _transform(lower: Array, upper: Array) -> Any:
    """Return the PyMC transform that maps values within these bounds to the whole line."""
    if np.all(lower == 0) and np.all(upper == np.inf):
        return pm.distributions.transforms.log
    ends = [
        pt.constant(end, dtype="float64") if np.isfinite(end).any() else None
        for end in (lower, upper)
    ]
    return Interval(bounds_fn=lambda *inputs: tuple(ends))
