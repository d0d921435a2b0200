"""The conditional density emitted as a PyMC model over the data."""

from __future__ import annotations

from collections.abc import Callable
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

_MOST_UNROLLED_PRODUCTS = 12


def add_potentials(gradient: Graph, log_det: Graph = 0.0, is_ssosp: Graph = None) -> None:
    """The three factors that follow the likelihood, in the model that is being built."""
    pm.Potential("gradient", pt.as_tensor(gradient))
    pm.Potential("log_det", pt.as_tensor(log_det, dtype="float64"))
    pm.Potential(
        "ssosp", pt.zeros(()) if is_ssosp is None else pt.switch(is_ssosp, pt.zeros(()), -np.inf)
    )


def emit_fitted(
    factors: Factors, observed: Array, moving: Array, bounds: tuple[Array, Array], has_atoms: bool
) -> pm.Model:
    """One free variable for each tested one. Where some rows are fixed, it holds the others, flattened."""
    fit, likelihood = factors.fit, factors.likelihood
    graphs, inputs, layout, loss = (
        likelihood.graphs,
        likelihood.inputs,
        likelihood.layout,
        fit.problem.loss,
    )

    def at(graph: Graph, x: Graph, theta: Array = fit.theta) -> Graph:
        given = {graphs.theta: theta, inputs.kept: factors.kept, inputs.prior_weight: np.ones(())}
        constants = {
            variable: pt.constant(value, dtype=variable.dtype) for variable, value in given.items()
        }
        return graph_replace(
            graph, constants | {graphs.x: pt.specify_shape(x, observed.shape)}, strict=False
        )

    def places(block: Block) -> Array:
        return block.start + np.flatnonzero(moving[block.span])

    def filled(x: Graph, block: Block, value: Graph) -> Graph:
        flat = value.ravel().astype("float64")
        return (
            flat
            if places(block).size == observed.size
            else pt.set_subtensor(x[places(block)], flat)
        )

    is_separable = not likelihood.held_data_depend_on_x and (
        len(layout.blocks) == 1 or likelihood.has_independent_rows
    )

    def logp_of(block: Block) -> Callable[[Graph], Graph]:
        def logp(value: Graph) -> Graph:
            rows = at(
                graphs.rows, filled(pt.constant(observed), block, value), factors.generating_theta
            )
            shares = rows[layout.row_of_entry[places(block)]] / block.row_width
            return shares.reshape(value.shape) if is_separable else pt.zeros(value.shape)

        return logp

    with pm.Model(coords=dict(layout.coords), model=None) as model:
        x = pt.constant(observed)
        for block in layout.blocks:
            is_whole = places(block).size == block.size
            shape = block.shape if is_whole else places(block).shape
            start, lower, upper = (
                values[places(block)].reshape(shape) for values in (observed, *bounds)
            )
            is_bounded = np.isfinite([lower, upper]).any() and not has_atoms
            dtype = "int64" if block.is_discrete else "float64"
            variable = pm.CustomDist(
                block.name,
                logp=logp_of(block),
                shape=shape,
                dtype=dtype,
                dims=block.dims
                if is_whole and block.dims and set(block.dims) <= set(layout.coords)
                else None,
                initval=start.astype(dtype),
                default_transform=_transform(lower, upper) if is_bounded else None,
            )
            x = filled(x, block, variable)
        if not is_separable:
            pm.Potential("likelihood", at(loss.log_likelihood, x, factors.generating_theta))

        residual = pt.dot(fit.whitener, fit.gradient - at(loss.score, x))
        log_det, is_ssosp = pt.zeros(()), pt.constant(np.array(True))
        point = fit.solution.point
        if point.basis.shape[1] and not fit.problem.is_canonical:
            along = _products(at(loss.hessian_product, x), inputs.direction, point.basis.T)
            reduced = pt.dot(along + point.basis.T @ point.curvature, point.basis)
            log_det = pt.linalg.slogdet(reduced)[1]
            is_ssosp = pt.linalg.eigh(disconnected_grad(reduced))[0].min() > 0
        if fit.solution.row_floor is not None:
            is_ssosp = is_ssosp & pt.all(at(graphs.rows, x) > fit.solution.row_floor)
        add_potentials(-0.5 * pt.sum(residual**2), log_det, is_ssosp)
    return model


def _products(product: Graph, direction: Graph, directions: Array) -> Graph:
    if len(directions) > _MOST_UNROLLED_PRODUCTS:
        return vectorize_graph(product, {direction: pt.constant(directions)})
    # A few plain copies of the graph compile faster than one vectorised copy.
    return pt.stack(
        [
            vectorize_graph(product, {direction: pt.constant(row, dtype="float64")})
            for row in directions
        ]
    )


def _transform(lower: Array, upper: Array) -> Any:
    if np.all(lower == 0) and np.all(upper == np.inf):
        return pm.distributions.transforms.log
    ends = [
        pt.constant(end, dtype="float64") if np.isfinite(end).any() else None
        for end in (lower, upper)
    ]
    return Interval(bounds_fn=lambda *inputs: tuple(ends))
