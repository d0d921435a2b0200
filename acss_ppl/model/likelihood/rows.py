"""Each row's share of the score at a fixed θ, in a form that makes a one-row move cost O(d).

For a matrix V of k directions, of shape (k, d), the slopes of row i's log-likelihood ℓᵢ are written

    V ∇ℓᵢ(xᵢ; θ) = Σⱼ sⱼ(xᵢ) aᵢⱼ + a constant,

with scalar *features* sⱼ, which depend on the data, and *loadings* aᵢⱼ of shape (k,), which do not. This is
the chain rule through a row's distributional parameters η: sⱼ = ∂ℓᵢ/∂ηⱼ and aᵢⱼ = V ∇ηⱼ. A GLM has a
single feature, the residual, and its loadings come from the design matrix. Where there is no such form,
the k slopes are themselves the features.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from acss_ppl.base.arrays import Array, generic_direction
from acss_ppl.engine.tape import Node, Tape
from acss_ppl.engine.tape.builder import Builder
from acss_ppl.model.likelihood.likelihood import Likelihood

_FEW_DIRECTIONS = 2
"""With no more directions than this, the chain rule would save nothing."""
_RELATIVE_TOLERANCE = 1e-9
"""The compact form is exact if it is right, so it may differ from the slopes only by round-off."""


@dataclass(frozen=True)
class RowScores:
    """Row i's slopes are Σⱼ features[j][i] · loadings[i, j], plus a constant."""

    features: Tape
    """It maps x to one output for each feature, of shape (rows,)."""
    loadings: Array
    """Shape (rows, features, k)."""


def row_scores(
    likelihood: Likelihood, theta: Array, directions: Array, probes: Array, builder: Builder
) -> RowScores:
    """Return the rows' slopes at θ along k `directions`, with few features if the model allows it.

    `probes` are possible data sets, on which the compact form is checked before it is used.
    """
    tangent = likelihood.row_tangent.bind(builder, theta=theta)
    n_rows = likelihood.layout.n_rows
    k = len(directions)
    if k > _FEW_DIRECTIONS:
        compact = _through_predictors(tangent, directions, n_rows, builder)
        if compact is not None and _reproduces(compact, tangent, directions, probes):
            return compact
    features = [tangent.bind(builder, direction=axis).outputs[0] for axis in directions]
    return RowScores(Tape(features), np.broadcast_to(np.eye(k), (n_rows, k, k)))


def _through_predictors(
    tangent: Tape, directions: Array, n_rows: int, builder: Builder
) -> RowScores | None:
    """Return the chain rule's form, or None if it needs more features than there are directions.

    `tangent` is linear in the predictors' changes. So setting one change to 1 and the others to 0 leaves
    that predictor's feature.
    """
    predictors = _predictor_changes(tangent)
    k = len(directions)
    zeros = {node: np.zeros(node.shape) for node in predictors}
    features = []
    loadings = []
    for node in predictors:
        is_by_row = node.shape[:1] == (n_rows,) or node.size == n_rows
        width = node.size // n_rows if is_by_row else node.size
        if width > k:
            return None
        (jacobian,) = Tape([node]).batched((k,), direction=directions)
        for column in range(width):
            unit = np.resize(np.eye(width)[column], node.shape)
            (feature,) = tangent.substitute(zeros | {node: unit}, builder).outputs
            loading = jacobian.reshape(k, -1, width)[:, :, column].T
            # A feature with no inputs is free of the data, and so is part of the constant.
            if feature.inputs and loading.any():
                features.append(feature)
                loadings.append(np.broadcast_to(loading, (n_rows, k)))
    if not 0 < len(features) <= k:
        return None
    return RowScores(Tape(features), np.stack(loadings, axis=1))


def _predictor_changes(tangent: Tape) -> list[Node]:
    """Return the nodes vᵀ∇η: those that depend on the direction alone, and feed a node that reads x."""
    meeting_the_data = (arg for node in tangent.nodes if "x" in node.inputs for arg in node.args)
    return list(dict.fromkeys(arg for arg in meeting_the_data if arg.inputs == {"direction"}))


def _reproduces(scores: RowScores, tangent: Tape, directions: Array, probes: Array) -> bool:
    """Return whether `scores` give the true slopes on every probe, up to a constant for each row."""
    direction = generic_direction(scores.loadings.shape[2])
    (expected,) = tangent.batched(probes.shape[:1], direction=direction @ directions, x=probes)
    features = np.stack(scores.features.batched(probes.shape[:1], x=probes), axis=-1)
    terms = features * (scores.loadings @ direction)
    error = np.ptp(terms.sum(axis=-1) - expected, axis=0)
    return bool(
        np.all(error <= _RELATIVE_TOLERANCE * (np.abs(terms).max() + np.abs(expected).max()))
    )
