"""The columns of numbers that a likelihood holds, which the guards compare with the response."""

from __future__ import annotations

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.model.likelihood.likelihood import Likelihood


def constant_columns(likelihood: Likelihood) -> Array:
    """Return the distinct numeric columns, one entry a row, that the likelihood holds as constants.

    The shape is (rows, columns). Columns that do not vary, or are not finite, are left out.
    """
    missing = [row for block in likelihood.layout.blocks for row in block.missing]
    columns = {}
    n = likelihood.layout.n_rows + len(missing)
    for node in likelihood.rows.nodes:
        # A covariance, of n × n, is no table of predictors. A constant holds its array in `attr`.
        if node.is_constant and node.shape[:1] == (n,) and node.size < n * n:
            for column in np.delete(node.attr.reshape(n, -1), missing, axis=0).T.astype(float):
                if np.isfinite(column).all() and np.ptp(column) > 0:
                    columns[column.tobytes()] = column
    return np.array(list(columns.values())).reshape(-1, likelihood.layout.n_rows).T
