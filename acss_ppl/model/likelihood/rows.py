"""Each row's share of the score at a fixed θ, in a form that makes a one-row move cost O(d)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from acss_ppl.base.arrays import Array, generic_direction
from acss_ppl.engine.tape import Node, Tape
from acss_ppl.engine.tape.builder import Builder
from acss_ppl.model.likelihood.likelihood import Likelihood

_FEW_PARAMETERS = 2


@dataclass(frozen=True)
class RowScores:
    """Row i's slopes are the sum over k of features[k][i] · loadings[i, k], plus a constant."""

    features: Tape
    loadings: Array


def row_scores(
    likelihood: Likelihood, theta: Array, directions: Array, probes: Array, builder: Builder
) -> RowScores:
    """`probes` are possible data sets, on which the compact form is checked before it is used."""
    tangent, k = likelihood.row_tangent.bind(builder, theta=theta), len(directions)
    if k > _FEW_PARAMETERS:
        compact = _through_predictors(tangent, directions, likelihood.layout.n_rows, builder)
        if compact is not None and _reproduces(compact, tangent, directions, probes):
            return compact
    features = [tangent.bind(builder, direction=axis).outputs[0] for axis in directions]
    return RowScores(Tape(features), np.broadcast_to(np.eye(k), (likelihood.layout.n_rows, k, k)))


def _through_predictors(
    tangent: Tape, directions: Array, n_rows: int, builder: Builder
) -> RowScores | None:
    """θ reaches a row through a few predictors: the nodes where the direction first meets x."""
    predictors: list[Node] = list(
        {
            arg: None
            for node in tangent.nodes
            if "x" in node.inputs
            for arg in node.args
            if arg.inputs == {"direction"}
        }
    )
    d = len(directions)
    silent = {node: np.zeros(node.shape) for node in predictors}
    features, loadings = [], []
    for node in predictors:
        width = (
            node.size // n_rows if node.shape[:1] == (n_rows,) or node.size == n_rows else node.size
        )
        if width > d:
            return None
        (jacobian,) = Tape([node]).batched((d,), direction=directions)
        for k in range(width):
            unit = np.resize(np.eye(width)[k], node.shape)
            (feature,) = tangent.substitute(silent | {node: unit}, builder).outputs
            loading = jacobian.reshape(d, -1, width)[:, :, k].T
            if feature.inputs and loading.any():
                features.append(feature)
                loadings.append(np.broadcast_to(loading, (n_rows, d)))
    return RowScores(Tape(features), np.stack(loadings, axis=1)) if 0 < len(features) <= d else None


def _reproduces(scores: RowScores, tangent: Tape, directions: Array, probes: Array) -> bool:
    direction = generic_direction(scores.loadings.shape[2])
    (expected,) = tangent.batched(probes.shape[:1], direction=direction @ directions, x=probes)
    features = np.stack(scores.features.batched(probes.shape[:1], x=probes), axis=-1)
    terms = features * (scores.loadings @ direction)
    error = np.ptp(terms.sum(axis=-1) - expected, axis=0)
    return bool(np.all(error <= 1e-9 * (np.abs(terms).max() + np.abs(expected).max())))
