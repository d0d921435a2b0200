"""Whether the mean misses a line, a bend, a wiggle or a factor."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.checks import remedies
from acss_ppl.checks.attributes import AttributeScores
from acss_ppl.checks.canvas import Canvas
from acss_ppl.checks.panels import along_the_fit
from acss_ppl.checks.projection import Projection, TestedTerm
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.response import FITTED, CheckedResponse, ScoreComponent
from acss_ppl.checks.words import ANOTHER_LINK, of_a_latent
from acss_ppl.model.design.candidates import MAX_WITH_SPLINES, finer_spline, largest_spline
from acss_ppl.model.design.columns import spline_basis
from acss_ppl.model.design.expansion import Expansion
from acss_ppl.model.design.terms import SPLINE, term_of
from acss_ppl.model.design.variables import Covariate
from acss_ppl.model.families import MEAN

_PENALTY_OF_A_SPLINE = 0.5
"""In z. It keeps the rarer wiggle from diluting the search for a line or a bend."""
_MIN_Z_OF_A_SECOND_CHOICE = 2.5
"""Beyond it a term other than the worst is worth trying too. Chance gives as much once in eighty."""


class Trend(Projection):
    """The largest z-score for adding a curve in a predictor, or a factor, to the mean."""

    name = "trend"
    share = 2.4

    @classmethod
    def applies(cls, response: CheckedResponse) -> bool:
        """Tell whether there is anything to look along: a covariate, or fitted values that vary."""
        return bool(response.predictors(response.components[0].fitted))

    def __init__(self, response: CheckedResponse) -> None:
        super().__init__(response)
        self._attributes = AttributeScores(response, self.n_columns)
        self.tested_terms += self._attributes.tested_terms

    def measure(self, residuals: ResponseResiduals) -> Array:
        """Return the z-scores of every term's columns, and then those of a choice model's attributes.

        The shape is (data sets, columns).
        """
        return np.hstack([super().measure(residuals), self._attributes.measure(residuals)])

    def _attribute_at(self, judged_on: ResponseResiduals) -> TestedTerm | None:
        """Return the worst term if it is an attribute of a choice model's options, and else None."""
        tested = self.worst_term(judged_on)
        return tested if tested in self._attributes.tested_terms else None

    def problem(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Say how the mean misses the worst term: by a slope, a curve, a factor's levels or too few knots."""
        response = self.response
        tested = self.worst_term(judged_on)
        (name,) = tested.names
        mean = f"The mean{of_a_latent(response)}"
        if tested.component.label:
            is_a_share = tested.component.categories is not None
            mean = f"The {'share' if is_a_share else 'mean'} of {tested.component.label}"
        if name == FITTED:
            return f"{mean} bends away from the fitted values"
        if tested in self._attributes.tested_terms:
            return f"The choices miss a bend along {name}"
        if tested.factor is not None:
            return f"{mean} differs by {name}"
        if self._is_two_valued(tested):
            return f"{mean} misses the difference that {name} makes"
        if response.has_a_basis_of(name):
            return f"The model's curve in {name} is too stiff"
        if self._is_curvature(tested):
            return f"{mean} bends along {name}"
        is_rising = self.measures_of(judged_on)[0, tested.columns[0]] > 0
        return f"{mean} {'rises' if is_rising else 'falls'} with {name}, beyond what the model says"

    def size(self, residuals: ResponseResiduals, judged_on: ResponseResiduals) -> str:
        """Say how far the data lie from the fit, at the worst point along the worst term of `judged_on`."""
        if (tested := self._attribute_at(judged_on)) is None:
            return super().size(residuals, judged_on)
        return self._attributes.size(residuals, tested)

    def mended(self, residuals: ResponseResiduals) -> ResponseResiduals:
        """Return the residuals less their projection on the worst variable; unchanged for an attribute."""
        return residuals if self._attribute_at(residuals) else super().mended(residuals)

    def draw(self, canvas: Canvas) -> None:
        """Draw the residuals along the chosen term, with their local means and the copies' band."""
        if (tested := self.term_on(canvas)) in self._attributes.tested_terms:
            return self._attributes.draw(canvas, tested)
        return super().draw(canvas)

    @property
    def implies(self) -> Sequence[str]:
        """The flags that any missing term can raise; in a choice model, also those on slopes and products."""
        of_attributes = ("category_slopes", "interaction") if self._attributes.tested_terms else ()
        return (*super().implies, *of_attributes)

    def shapes(self, values: Array, ranks: Callable[[], Array]) -> list[Array]:
        """Return three functions of a predictor to test: a line, a parabola, and a parabola in its ranks."""
        (centred,) = super().shapes(values, ranks)
        return [centred, centred**2, ranks() ** 2]

    def multi_column_terms(self, component: ScoreComponent) -> Iterator[tuple[TestedTerm, Array]]:
        """Yield each factor's indicators, and a spline basis for each of the first few numbers.

        Each array has shape (columns, n). A spline's z-score is penalised, unless the model has a basis of
        that covariate already.
        """
        yield from super().multi_column_terms(component)
        response = self.response
        predictors = {k: v for k, v in self.predictors(component).items() if k != FITTED}
        n_rows = int(np.count_nonzero(component.weights))
        covariates = (Covariate(name, values) for name, values in predictors.items())
        for covariate in [c for c in covariates if c.n_distinct > 2][:MAX_WITH_SPLINES]:
            if size := largest_spline(covariate, n_rows):
                term = term_of(covariate.name, SPLINE, size)
                penalty = _PENALTY_OF_A_SPLINE
                if response.has_a_basis_of(covariate.name):
                    # A wiggle that is finer than the model's curve is then all that is left to find.
                    term = finer_spline(response.design, covariate, n_rows)
                    size = int(term.components[0].number)
                    penalty = 0.0
                tested = TestedTerm((covariate.name,), component, penalty=penalty, term=term)
                yield tested, spline_basis(covariate.values, size).T

    def view(self, judged_on: ResponseResiduals) -> object:
        """Return the key of the overview's panel, if that would show the same curve."""
        tested = self.worst_term(judged_on)
        predictors = self.predictors(tested.component)
        along = predictors.get(tested.names[0])
        in_the_overview = predictors.get(FITTED, predictors.get(self.response.time_name))
        if along is not None and in_the_overview is not None and len(self.components()) == 1:
            # Where the fit rises or falls with one covariate, the two panels differ only in their ticks.
            steps = np.diff(in_the_overview[np.argsort(along, kind="stable")])
            if tested.names == (FITTED,) or (steps >= 0).all() or (steps <= 0).all():
                return along_the_fit
        return super().view(judged_on)

    def advice(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Suggest what to add for the worst term: a link, a factor, more knots, a curve or the variable."""
        tested = self.worst_term(judged_on)
        (name,) = tested.names
        if name == FITTED:
            return ANOTHER_LINK
        if tested in self._attributes.tested_terms:
            return "Add its square to the utility."
        if tested.factor is not None:
            return "Add it as a factor."
        if self.response.has_a_basis_of(name):
            return "Give it more knots."
        if self._is_curvature(tested) and not self._is_two_valued(tested):
            return "Add its logarithm, its square or a spline."
        return "Add it to the model."

    def expansions(self, is_high: bool, judged_on: ResponseResiduals) -> list[Expansion]:
        """Propose curves in the worst variable, and other links if the residuals follow the fit.

        If the fit itself is the worst term, the links come first, and then curves in the clearest variable
        whose z-score exceeds `_MIN_Z_OF_A_SECOND_CHOICE`.
        """
        response = self.response
        tested = self.worst_term(judged_on)
        if tested in self._attributes.tested_terms:
            assert tested.term is not None
            return remedies.new_terms(response, [(tested.term,)])
        z_scores = dict(zip(self.tested_terms, self.parts(judged_on)[0], strict=True))
        clear = [
            other for other, z_score in z_scores.items() if z_score > _MIN_Z_OF_A_SECOND_CHOICE
        ]
        links = []
        if any(other.names == (FITTED,) for other in (tested, *clear)):
            is_convex = remedies.is_convex_in_the_fit(judged_on, tested.component)
            links = remedies.new_links(response, is_convex)
        if tested.names != (FITTED,):
            return self._curves(tested, judged_on) + links
        others = [other for other in clear if other.names != (FITTED,)]
        if not others:
            return links
        return links + self._curves(max(others, key=z_scores.__getitem__), judged_on)

    def _curves(self, tested: TestedTerm, judged_on: ResponseResiduals) -> list[Expansion]:
        """Propose terms in the mean for the variable of `tested`, in the order of their fit to the scores."""
        response = self.response
        variable = response.variable_behind(tested.names[0])
        is_a_latent_series = response.family.kind == "latent" and response.times is not None
        if variable is None or variable.is_attribute or is_a_latent_series:
            return []
        component = tested.component
        scores = judged_on.of(component)[0].astype(float)
        basis = self.fitted_basis(component)
        curves = remedies.ranked_curves(
            response, variable, MEAN, scores=scores, weights=component.weights, fitted_basis=basis
        )
        return remedies.new_terms(response, curves)

    def _is_two_valued(self, tested: TestedTerm) -> bool:
        return np.unique(self.predictors(tested.component)[tested.names[0]]).size == 2

    def _is_curvature(self, tested: TestedTerm) -> bool:
        """Tell whether a term is more than a missing slope: it is curved, or the model has its line."""
        # Of the `shapes`, the first is the line.
        is_curved = tested.shape > 0 or len(tested.columns) > 1
        return is_curved or self.response.is_fitted(tested.names[0])
