"""Evaluates an expansion of one response on arrays, with no PyMC model built.

Row i has the predictors ηᵢ(θ) + Xᵢβ, where η is the user's function of their parameters θ, X holds the new
terms' columns, and β the new coefficients.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.expansion.coefficients import Coefficients, coefficients_of
from acss_ppl.expansion.distribution import CORRELATION
from acss_ppl.expansion.series import Series
from acss_ppl.expansion.specify import specify
from acss_ppl.mending.predictors import (
    Block,
    UserPredictors,
    Values,
    blocks_of,
    size_of,
    slices_of,
)
from acss_ppl.mending.rows import PREVIOUS_MEAN, RowFunctions
from acss_ppl.model.design.expansion import Expansion
from acss_ppl.model.design.terms import AUTOREGRESSION
from acss_ppl.model.families import MEAN


class NumericExpansion:
    """One expansion of a response, which gives its predictors and its rows' log densities as arrays.

    Attributes
    ----------
    coefficients
        The new parameters, in the order in which β holds them.
    size
        The length of β.
    slices
        By the name of each new parameter, its slice of β.
    """

    def __init__(
        self, user_predictors: UserPredictors, expansion: Expansion, rows: RowFunctions
    ) -> None:
        self.user_predictors = user_predictors
        self.expansion = expansion
        self.rows = rows
        self.specification = rows.specification
        self.coefficients = coefficients_of(self.specification, expansion.terms)
        self.slices = slices_of(self.coefficients, user_predictors.response)
        self.size = sum(size_of(c, user_predictors.response) for c in self.coefficients)
        self._user_positions = [
            rows.coordinates.index(coordinate) for coordinate in user_predictors.coordinates
        ]

    def blocks_for(
        self, coefficients: Coefficients, first: int, values: Values | None = None
    ) -> list[Block]:
        """Return the blocks of any coefficients that this specification can have.

        Their indices start at `first`. The variables are at `values`, or else as they were observed.
        """
        width = self.specification.predictor_widths[coefficients.predictor]
        return blocks_of(coefficients, self.user_predictors, width, first, values)

    def blocks_at(self, values: Values | None) -> list[Block]:
        """Return X, with the variables at these values, or else as they were observed."""
        blocks = []
        for coefficients in self.coefficients:
            blocks += self.blocks_for(coefficients, self.slices[coefficients.name].start, values)
        return blocks

    @cached_property
    def blocks(self) -> list[Block]:
        """The new terms' columns X, at the observed variables."""
        return self.blocks_at(None)

    def predictors(self, of_the_user: Array, beta: Array, blocks: Sequence[Block]) -> Array:
        """Return η + Xβ, of shape (..., N, coordinates).

        `of_the_user` is η, of shape (..., N, the user's coordinates), and `blocks` are X. Any leading axes
        of η and `beta` are a batch.
        """
        coordinates = self.rows.coordinates
        predictors = np.zeros((*of_the_user.shape[:-1], len(coordinates)))
        predictors[..., self._user_positions] = of_the_user
        for block in blocks:
            predictors[..., coordinates.index(block.coordinate)] += (
                block.matrix @ beta[..., block.indices].T
            ).T
        return predictors

    def data_at(self, theta: Array) -> tuple[dict[str, Array], Array | None]:
        """Return the `data` that `RowFunctions` takes, and the index of each row's predecessor in time.

        The indices are None unless the errors are autoregressive. A series' first row has its own index.
        """
        user_predictors = self.user_predictors
        data = user_predictors.fixed(theta) | {"y": user_predictors.y}
        if not self.rows.is_autoregressive:
            return data, None
        # The user's model has such errors already, and holds each row's predecessor, or -1, as data.
        if CORRELATION in user_predictors.response.links:
            previous = data["previous"].astype(int)
            gaps = data["gap"]
        else:
            term = next(term for term in self.expansion.terms if term.function == AUTOREGRESSION)
            previous, gaps = Series.of(term, user_predictors.response).predecessors(
                user_predictors.response.design.values
            )
        previous = np.where(previous < 0, np.arange(user_predictors.n_rows), previous)
        return data | {"gap": gaps, "previous y": user_predictors.y[previous]}, previous

    def log_densities(self, theta: Array, beta: Array) -> Array:
        """Return each row's log density at θ and β, of shape (N,)."""
        data, previous = self.data_at(theta)
        predictors = self.predictors(self.user_predictors(theta), beta, self.blocks)
        return self.rows.log_density(with_the_previous_mean(predictors, self.rows, previous), data)


def with_the_previous_mean(predictors: Array, rows: RowFunctions, previous: Array | None) -> Array:
    """Fill in, in place, the mean's predictor of each row's predecessor, if rows have any."""
    if previous is not None:
        means = predictors[previous, rows.coordinates.index((MEAN, 0))]
        predictors[:, rows.coordinates.index((PREVIOUS_MEAN, 0))] = means
    return predictors


class ExpansionCache:
    """Makes each `NumericExpansion` of one response once.

    Expansions that differ only in their columns share one `RowFunctions`, and so its tapes.
    """

    def __init__(self, user_predictors: UserPredictors) -> None:
        self.user_predictors = user_predictors
        self._rows: dict[object, RowFunctions] = {}
        self._by_expansion: dict[Expansion, NumericExpansion] = {}

    def __call__(self, expansion: Expansion) -> NumericExpansion:
        """Return an expansion in numeric form. Raise `ValueError` if the response cannot have it."""
        if expansion not in self._by_expansion:
            specification = specify(
                self.user_predictors.response, expansion.family, expansion.link, expansion.terms
            )
            if specification.key not in self._rows:
                self._rows[specification.key] = RowFunctions(specification)
            self._by_expansion[expansion] = NumericExpansion(
                self.user_predictors, expansion, self._rows[specification.key]
            )
        return self._by_expansion[expansion]
