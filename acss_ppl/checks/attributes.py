"""Score tests for the attributes of a choice, each of which is one variable across the alternatives.

With yᵢₖ marking the alternative chosen in row i, and pᵢₖ its fitted chance, the score for a term f in the
utility is Σᵢₖ (yᵢₖ − pᵢₖ) f(xᵢₖ). Its variance is Σᵢₖ pᵢₖ (fᵢₖ − f̄ᵢ)², with f̄ᵢ = Σₖ pᵢₖ fᵢₖ (McFadden 1974).
"""

from __future__ import annotations

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.checks.canvas import Canvas
from acss_ppl.checks.local_means import LocalMeans
from acss_ppl.checks.projection import TestedTerm
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.response import CheckedResponse, ScoreComponent
from acss_ppl.checks.words import figure, near, typical
from acss_ppl.model.design.candidates import curvature_terms, searched
from acss_ppl.model.design.columns import columns_of
from acss_ppl.model.design.terms import term_of


class AttributeScores:
    """The z-scores of a line and of each curvature term in every attribute.

    Attributes
    ----------
    tested_terms
        One for each term. Their columns among a check's measures count from `first_column`.
    """

    def __init__(self, response: CheckedResponse, first_column: int) -> None:
        self._design = design = response.design
        self.tested_terms: list[TestedTerm] = []
        self._directions: list[Array] = []
        chances = response.family.probabilities
        attributes = [c for c in searched(design) if c.is_attribute]
        if chances is None or not attributes:
            return
        self._chances = chances
        # Only an attribute's columns have three axes: (rows, alternatives, q).
        fitted = [t.columns for t in design.terms if t.columns.ndim == 3]
        constants = np.broadcast_to(np.eye(chances.shape[1]), (*chances.shape, chances.shape[1]))
        known = self._centred(np.concatenate([constants, *fitted], axis=-1))
        component = ScoreComponent("", np.ones(response.size), response.fitted)
        for attribute in attributes:
            for term in (term_of(attribute.name), *curvature_terms(attribute)):
                # No other term counts as present, since `_direction` takes out the fitted ones.
                (column,) = columns_of(term, design, lambda _: False)
                direction = self._direction(column(design.values), known)
                if direction is not None:
                    position = first_column + len(self.tested_terms)
                    self.tested_terms.append(
                        TestedTerm((attribute.name,), component, (position,), term=term)
                    )
                    self._directions.append(direction)

    def _centred(self, columns: Array) -> Array:
        """Take each row's expected value from columns of shape (rows, alternatives, q)."""
        return columns - np.einsum("ik,ikq->iq", self._chances, columns)[:, None]

    def _direction(self, column: Array, known: Array) -> Array | None:
        """Return a term less its regression on the `known` ones, scaled to a score of unit variance.

        It has shape (rows × alternatives,), and is None if the known columns span the term.
        """
        roots = np.sqrt(self._chances).reshape(-1, 1)
        centred = self._centred(column[..., None]).reshape(-1, 1)
        known = known.reshape(len(centred), -1)
        left = centred - known @ np.linalg.lstsq(roots * known, roots * centred)[0]
        norm = np.linalg.norm(roots * left)
        return left.ravel() / norm if norm > 1e-6 * np.linalg.norm(roots * centred) else None

    def _gaps(self, residuals: ResponseResiduals) -> Array:
        """Return y − p, of shape (data sets, rows × alternatives)."""
        chances = residuals.probabilities
        is_chosen = residuals.x[..., None] == np.arange(chances.shape[-1])
        return (is_chosen - chances).reshape(len(residuals.x), -1)

    def measure(self, residuals: ResponseResiduals) -> Array:
        """Return the z-scores, of shape (data sets, `tested_terms`)."""
        if not self.tested_terms:
            return np.zeros((len(residuals.x), 0))
        return self._gaps(residuals) @ np.array(self._directions).T

    def _local_means(
        self, residuals: ResponseResiduals, tested: TestedTerm
    ) -> tuple[LocalMeans, Array]:
        """Return a smoother along the attribute of `tested`, and its local means of the residual choices."""
        values = self._design.values[tested.names[0]].reshape(1, -1)
        means = LocalMeans(values, np.ones(values.size))
        return means, means(self._gaps(residuals))

    def size(self, residuals: ResponseResiduals, tested: TestedTerm) -> str:
        """Say how far the choices lie from the fit, where along the attribute that is clearest."""
        means, curves = self._local_means(residuals, tested)
        curves = curves[:, means.is_filled]
        excess = curves[0] - typical(curves)
        k = int(np.abs(excess / (curves[1:].std(axis=0) + 1e-300)).argmax())
        gap = f"{figure(100 * abs(excess[k]))} percentage points {'above' if excess[k] > 0 else 'below'}"
        return f"The share chosen is {gap} the fit {near(tested.names[0], means, None, k)}."

    def draw(self, canvas: Canvas, tested: TestedTerm) -> None:
        """Draw the share chosen less the fitted share, along the attribute."""
        means, curves = self._local_means(canvas.residuals, tested)
        canvas.ribbon(means.knots, [curves], 0, means.is_filled)
        canvas.finish(tested.names[0], "share chosen less fitted")
