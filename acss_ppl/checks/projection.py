"""Score tests: whether one argument of the distribution should follow a covariate, a factor or the fit.

A score component holds each row's score for one argument, such as the mean, the scale, the share of zeros or
a threshold. Its sum against a term, less what is fitted already, tests that term (Rao; Zeileis and
Hornik 2007). Scores are made from the residuals, so that models with no density have them too.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar

import numpy as np
from scipy import linalg, special

from acss_ppl.base.arrays import Array, row_dot
from acss_ppl.checks.canvas import Canvas
from acss_ppl.checks.check import SHAPE, ZEROS, Check
from acss_ppl.checks.local_means import LocalMeans
from acss_ppl.checks.panels import by_label, draw_along, view_of
from acss_ppl.checks.residuals import Adjustment, ResponseResiduals, ranks_of
from acss_ppl.checks.response import FITTED, CheckedResponse, ScoreComponent
from acss_ppl.checks.words import figure, gaps_of, near, typical
from acss_ppl.model.design.terms import Term
from acss_ppl.model.design.variables import Covariate, Grouping

_LEAST_LEAD = 0.5
"""The fitted values or an exposure are named before a covariate only if so much clearer, in z."""
_LEAD_SHARE = 0.15
"""Or, if that is more, by this share of their z-score."""
_LEAST_NEW = 0.1
"""The part of a unit column that must be left, after what is fitted already, for it to be tested."""
_MOST_LEVELS = 60
"""Of a grouping that is taken as a factor. More would cost much, and each would say little."""


@dataclass(frozen=True, eq=False)
class TestedTerm:
    """A term along which a score may have a trend. One with several columns is tested as a whole."""

    names: tuple[str, ...]
    """Its predictor, which may be `FITTED`; or the two of a product."""
    component: ScoreComponent
    columns: tuple[int, ...] = ()
    """Its columns among the measures."""
    shape: int = 0
    """Its position among the `shapes` of a numeric predictor."""
    penalty: float = 0.0
    """In z. It keeps a rarer fault's term from diluting the search of the others."""
    factor: Grouping | None = None
    """Set if its columns are the indicators of these levels."""
    term: Term | None = None
    """The candidate term that it scores, where it is more than a variable itself."""


class Projection(Check):
    """A statistic that is the largest z-score of any of its terms."""

    is_signed: Array | bool = True
    tests_groupings: ClassVar[bool] = False
    """Whether groupings count as factors. The mean and the scale have checks of their own for those."""

    def __init__(self, response: CheckedResponse) -> None:
        super().__init__(response)
        self.tested_terms: list[TestedTerm] = []
        self._bases = {component: self._basis(component) for component in self.components()}
        self._directions: dict[ScoreComponent, Array] = {}
        self.n_columns = 0
        for component in self._bases:
            rows = [np.zeros((0, response.size))]
            for tested, directions in self._terms(component):
                first = self.n_columns
                self.n_columns = self.n_columns + len(directions)
                self.tested_terms.append(
                    replace(tested, columns=tuple(range(first, self.n_columns)))
                )
                rows.append(directions)
            self._directions[component] = np.concatenate(rows).astype(response.dtype)

    def _terms(self, component: ScoreComponent) -> Iterator[tuple[TestedTerm, Array]]:
        """Yield each term that the model lacks, with its unit directions as rows."""
        for names, values in self.candidates(component):
            is_fit = names == (FITTED,)
            for k, direction in enumerate(self._along(component, values[None], None)):
                # Under fitted effects each data set has its own fit, which may be new though this one is
                # not.
                if direction.any() or (is_fit and self.response.has_fitted_effects):
                    yield TestedTerm(names, component, shape=k), direction
        for tested, columns in self.multi_column_terms(component):
            directions = _new_directions(columns * component.weights, self._bases[component])
            if len(directions) > 1:
                yield tested, directions.astype(self.response.dtype, copy=False)

    def _along(self, component: ScoreComponent, values: Array, ranks: Array | None) -> Array:
        """Return the unit directions of a predictor's shapes, of shape (shapes, rows of `values`, n).

        A direction is zero where the model has fitted it already. With no `ranks`, they are worked out.
        """
        shapes = np.array(self.shapes(values, lambda: ranks_of(values) if ranks is None else ranks))
        shapes *= component.weights
        left = shapes - (shapes @ self._bases[component]) @ self._bases[component].T
        norms = np.sqrt(row_dot(left, left))
        is_new = norms > 1e-6 * np.sqrt(row_dot(shapes, shapes))
        left *= (is_new / np.maximum(norms, 1e-300))[..., None]
        return left.astype(self.response.dtype, copy=False)

    def _along_own_fits(self, residuals: ResponseResiduals, component: ScoreComponent) -> Array:
        """Return the directions of the fitted values' shapes, in which each data set has its own fit."""

        def directions() -> Array:
            fitted = residuals.fitted_in(component)
            return self._along(component, fitted, residuals.ranks_in(component))

        return residuals.unadjusted.once((self, component), directions)

    @property
    def is_empty(self) -> bool:
        """Whether no term is left to test."""
        return not self.tested_terms

    @property
    def is_absorbed(self) -> bool:
        """Whether the model has every term already, as it has the mean of each of two arms."""
        return self.is_empty and any(next(self.candidates(c), None) for c in self._bases)

    @property
    def skipped(self) -> list[str]:
        """The covariates that were too many, or had too many levels, to search."""
        return self.response.skipped_covariates

    def components(self) -> Sequence[ScoreComponent]:
        """Return the score components that are tested."""
        return self.response.components

    def predictors(self, component: ScoreComponent) -> dict[str, Array]:
        """Return, by name, the columns along which a component's score may have a trend."""
        return self.response.predictors(component.fitted)

    def candidates(self, component: ScoreComponent) -> Iterator[tuple[tuple[str, ...], Array]]:
        """Yield the names in each term of one column, and its values."""
        for name, values in self.predictors(component).items():
            yield (name,), values

    def multi_column_terms(self, component: ScoreComponent) -> Iterator[tuple[TestedTerm, Array]]:
        """Yield each term that has several columns, with an array of shape (columns, n)."""
        groupings = self.response.groupings if self.tests_groupings else ()
        for factor in (*self.response.factors, *groupings):
            if len(factor.labels) <= _MOST_LEVELS:
                indicators = factor.codes == np.arange(len(factor.labels))[:, None]
                yield TestedTerm((factor.name,), component, factor=factor), indicators

    def shapes(self, values: Array, ranks: Callable[[], Array]) -> list[Array]:
        """Return the functions of a predictor that are tested. `ranks` gives its ranks."""
        return [values - values.mean(axis=-1, keepdims=True)]

    def known(self) -> Array:
        """Return the columns that are fitted already, of shape (n, p)."""
        return self.response.known

    def row_scores(self, residuals: ResponseResiduals, component: ScoreComponent) -> Array:
        """Return each row's score, with a variance near 1, of shape (data sets, n)."""
        return residuals.of(component)

    def _basis(self, component: ScoreComponent) -> Array:
        """Return an orthonormal basis, of shape (n, p), of a constant and the `known` columns, all weighted.

        If the known columns are half as many as the rows in use, or more, only the constant is kept.
        """
        known = self.known()
        columns = np.ones((self.response.size, 1))
        if 0 < known.shape[1] < np.count_nonzero(component.weights) / 2:
            centred = known - known.mean(axis=0)
            columns = np.hstack(
                [columns, centred / np.maximum(np.abs(centred).max(axis=0), 1e-300)]
            )
        return linalg.orth(columns * component.weights[:, None])

    def measure(self, residuals: ResponseResiduals) -> Array:
        """Return the z-score dᵀs of each term's unit directions d, of shape (data sets, columns).

        Here s holds the rows' scores. Where data sets were refitted, each has its own directions along the
        fitted values.
        """
        scores = {component: self.row_scores(residuals, component) for component in self._bases}
        z_scores = np.hstack(
            [scores[c] @ directions.T for c, directions in self._directions.items()]
        )
        of_the_fit = [tested for tested in self.tested_terms if tested.names == (FITTED,)]
        for tested in of_the_fit if residuals.has_own_fits else ():
            directions = self._along_own_fits(residuals, tested.component)[tested.shape]
            z_scores[:, tested.columns[0]] = row_dot(directions, scores[tested.component])
        return z_scores

    def sizes(self, measures: Array, summary: Array | None) -> Array:
        """Return one |z| for each term, less its penalty, of shape (data sets, terms).

        A term of several columns gets the |z| that is as unlikely as its χ².
        """
        by_column = super().sizes(measures, summary)
        by_term = np.zeros((len(measures), len(self.tested_terms)))
        for k, tested in enumerate(self.tested_terms):
            z_scores = by_column[:, tested.columns]
            if len(tested.columns) == 1:
                by_term[:, k] = z_scores[:, 0]
            else:
                by_term[:, k] = _as_one_z(row_dot(z_scores, z_scores), len(tested.columns))
        return by_term - [tested.penalty for tested in self.tested_terms]

    def worst(self, residuals: ResponseResiduals) -> int:
        """Return the position of the term with the data's largest z-score.

        A second choice, such as the fitted values, must lead by `_LEAST_LEAD` or by `_LEAD_SHARE` of its
        z-score, whichever is more.
        """
        z_scores = self.parts(residuals)[0]
        penalty = np.maximum(_LEAST_LEAD, _LEAD_SHARE * z_scores)
        return int((z_scores - penalty * self._is_second_choice).argmax())

    @cached_property
    def _is_second_choice(self) -> Array:
        """For each term, whether it must lead by a margin to be named, as the fitted values must."""
        return np.array([self.response.is_second_choice(t.names[0]) for t in self.tested_terms])

    def term_on(self, canvas: Canvas) -> TestedTerm:
        """Return the term that a panel shows: the one that was asked for, or else the worst."""
        wanted = (tested for tested in self.tested_terms if tested.names == canvas.along)
        return next(wanted, None) or self.worst_term(canvas.judged_on)

    def view(self, judged_on: ResponseResiduals) -> object:
        """Return a key for the panel: the function that draws it, and the worst term's name."""
        return self.panel, self.where(judged_on)

    def where(self, residuals: ResponseResiduals) -> str:
        """Name the worst term's variables, and its score component if that has a label, as a category has."""
        if not self.tested_terms:
            return ""
        tested = self.worst_term(residuals)
        text = " × ".join(tested.names)
        return f"{text}, for {tested.component.label}" if tested.component.label else text

    def means_along(
        self, residuals: ResponseResiduals, tested: TestedTerm, values: Array, weights: Array
    ) -> tuple[Array, Callable[..., str]]:
        """Return the means of `values` at a few points along a term, and a function that names a point.

        The means have shape (data sets, points). A factor's points are its levels. The function takes a
        point's position, and whether to be brief because the variable was just named.
        """
        name = tested.names[0]
        if (factor := tested.factor) is not None:
            levels = np.unique(factor.codes[(weights > 0) & (factor.codes >= 0)])
            cells = (factor.codes == levels[:, None]) * weights
            level_means = values @ cells.T / cells.sum(axis=1)
            return level_means, lambda k, is_brief=False: f"in {name} {factor.labels[levels[k]]}"
        if name == FITTED:
            along = residuals.fitted_in(tested.component)
        else:
            along = (self.response.predictors() | self.predictors(tested.component))[name][None]
        means = LocalMeans(along, weights, is_fine=len(tested.columns) > 1)
        point_in_words = partial(near, name, means, self.response.design.time)
        return means(values)[:, means.is_filled], point_in_words

    def size(self, residuals: ResponseResiduals, judged_on: ResponseResiduals) -> str:
        """Say how far the data in `residuals` lie from the fit, along the worst term of `judged_on`."""
        return self.size_at(residuals, self.worst_term(judged_on))[1]

    def size_at(self, residuals: ResponseResiduals, tested: TestedTerm) -> tuple[int, str]:
        """Return which point of `means_along` is worst, and a sentence on the size of the fault there."""
        component = tested.component
        gaps, unit = gaps_of(residuals, component)
        curves, point = self.means_along(residuals, tested, gaps, 1.0 * (component.weights > 0))
        excess = curves[0] - typical(curves)
        k = int(np.abs(excess / (curves[1:].std(axis=0) + 1e-300)).argmax())
        side = "above" if excess[k] > 0 else "below"
        if component.categories is not None:
            counted = component.label or ("zeros" if component.categories == (0, 0) else "ones")
            points = figure(100 * abs(excess[k]))
            return (
                k,
                f"The share of {counted} is {points} percentage points {side} the fit {point(k)}.",
            )
        whose = f"{component.label} of " if component.label else ""
        subject = f"{whose}{self.response.name!r}" if self.response.name else "the response"
        return (
            k,
            f"On average {subject} is {figure(abs(excess[k]))}{unit} {side} the fit {point(k)}.",
        )

    ylabel: ClassVar[str] = "residual, and its local mean"

    def shown_scores(self, residuals: ResponseResiduals, component: ScoreComponent) -> Array:
        """Return what a panel shows for each row."""
        return self.row_scores(residuals, component)

    def draw(self, canvas: Canvas) -> None:
        """Draw the rows' scores along the chosen term: means by level for a factor, else local means.

        The other terms' curves are passed on as well, and only the chosen one is shown.
        """
        worst = self.term_on(canvas)
        residuals = canvas.residuals
        if worst.factor is not None:
            is_used = worst.component.weights > 0
            factor = replace(worst.factor, codes=np.where(is_used, worst.factor.codes, -1))
            ylabel = f"{self.ylabel.split(',')[0]}, on average\n{worst.component.label}".strip()
            with np.errstate(all="ignore"):
                level, _ = self.size_at(residuals, worst)
            scores = self.shown_scores(residuals, worst.component)
            by_label(canvas, factor, scores, ylabel, "", named=[level])
            return
        views = {}
        for tested in self.tested_terms:
            predictors = self.response.predictors(tested.component.fitted) | self.predictors(
                tested.component
            )
            if tested.factor is not None or tested.names[0] not in predictors:
                continue
            columns = [predictors[name] for name in tested.names]
            name = tested.names[0]
            along = columns[0]
            if len(columns) > 1:
                name = f"{' × '.join(tested.names)} (centred)"
                along = np.prod([values - values.mean() for values in columns], axis=0)
            views[tested.names, tested.component] = replace(
                view_of(canvas, name, along, tested.component),
                residuals=self.shown_scores(residuals, tested.component),
                is_fine=tested.names == worst.names and len(worst.columns) > 1,
            )
        shown = list(views).index((worst.names, worst.component))
        draw_along(canvas, list(views.values()), shown, self.ylabel)

    def onto_the_worst(self, residuals: ResponseResiduals) -> Adjustment:
        """Return the function that projects residuals on all the shapes of the worst term's variable."""
        worst = self.worst_term(residuals)
        if worst.names == (FITTED,) and residuals.has_own_fits:
            rows = np.concatenate(
                [self._along_own_fits(residuals, component) for component in self._bases]
            )
        else:
            alike = [
                tested
                for tested in self.tested_terms
                if tested.names == worst.names and len(tested.columns) <= len(worst.columns)
            ]
            every = [row for directions in self._directions.values() for row in directions]
            rows = np.array([every[k] for tested in alike for k in tested.columns])[:, None]
        # `rows` has shape (directions, data sets or 1, n).
        shapes = rows.swapaxes(0, 1).astype(float)
        inverse = np.linalg.pinv(shapes @ shapes.mT, 1e-9, hermitian=True)
        return lambda values: (values[:, None] @ shapes.mT @ inverse @ shapes)[:, 0]

    def mended(self, residuals: ResponseResiduals) -> ResponseResiduals:
        """Return the residuals less their projection on all the tested shapes of the worst variable."""
        onto = self.onto_the_worst(residuals)
        return residuals.after(lambda values: values - onto(values))

    @property
    def implies(self) -> Sequence[str]:
        """The flags that a missing term can raise too; for yes/no and ordinal data, all those on shape."""
        if self.response.family.kind in ("binary", "ordinal"):
            return (*SHAPE, "dispersion", "unequal_variance", "calibration")
        return (*ZEROS, "calibration")

    def worst_term(self, judged_on: ResponseResiduals) -> TestedTerm:
        """Return the term that the data call for most."""
        return self.tested_terms[self.worst(judged_on)]

    def worst_variable(self, judged_on: ResponseResiduals) -> Covariate | None:
        """Return the design's variable in the worst term; None if that is no variable, as the fit is not."""
        return self.response.variable_behind(self.worst_term(judged_on).names[0])

    def fitted_basis(self, component: ScoreComponent) -> Array:
        """Return an orthonormal basis, of shape (n, p), of the weighted columns that are fitted already."""
        return self._bases[component]


def _new_directions(rows: Array, basis: Array) -> Array:
    """Orthonormalise the rows against `basis` and each other, in place, and return those that are new.

    This is Gram and Schmidt's method. An SVD would leave to round-off how equal directions are turned.
    """
    count = 0
    for row in rows:
        left = row / max(np.linalg.norm(row), 1e-300)
        left -= basis @ (left @ basis) + (rows[:count] @ left) @ rows[:count]
        if (size := np.linalg.norm(left)) > _LEAST_NEW:
            rows[count] = left / size
            count = count + 1
    return rows[:count]


def _as_one_z(squares: Array, count: int) -> Array:
    """Return the |z| that is as unlikely as this χ² on `count` degrees of freedom."""
    chance = special.chdtrc(count, squares)
    # Where the tail probability underflows, match the leading terms of the two log tails.
    beyond_floats = np.sqrt(np.abs(squares - (count - 1) * np.log1p(squares * math.e / count)))
    return np.where(chance > 1e-300, -special.ndtri(np.maximum(chance, 1e-300) / 2), beyond_floats)
