"""One variable as the built-in statistics see it: all that is the same for the data and the copies."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from acss_ppl.base.arrays import Array, row_dot
from acss_ppl.model.design.candidates import searched
from acss_ppl.model.design.design import Design
from acss_ppl.model.design.terms import Component
from acss_ppl.model.design.variables import Covariate, Grouping, Time, varies
from acss_ppl.model.residuals.quantiles import LARGE
from acss_ppl.model.structure.kinds import Family

FITTED = "the fitted values"
"""The name that stands for the fit among the predictors."""
_MAX_COMPONENTS = 20
_MAX_LEVELS = 50


@dataclass(frozen=True, eq=False)
class ScoreComponent:
    """One series of residuals whose mean should be zero: of the variable, a column or a category."""

    label: str
    weights: Array
    """How much each entry says about the mean; zero for those of other columns."""
    fitted: Array
    """For a category, its probability."""
    categories: tuple[int, int] | None = None
    """For a yes/no event, the first and last values that count as a yes: (1, 1) for binary data, and
    (0, 0) for a zero. It is None for the residuals of a quantity."""


@dataclass(frozen=True, eq=False)
class LatentUse:
    """Where a latent variable enters the model of the data, in the names of that response's design."""

    response: str
    grouping: str = ""
    """Empty for a series."""
    slope_of: tuple[Component, ...] = ()
    """The covariate that its values multiply, if they are group slopes."""
    time: Time | None = None
    """For a series, the data's times, if there is one for each of its values."""


@dataclass(frozen=True, eq=False)
class CheckedResponse:
    """A tested variable, a latent variable, or all tested variables together. Arrays are by entry."""

    name: str
    """Empty for all tested variables together."""
    family: Family
    span: slice
    """Its entries among those of x."""
    fitted: Array
    scale: Array
    """With `fitted`, each entry's mean and standard deviation at the fit that all data sets share."""
    fit_varies: bool
    """Whether the fitted values differ between entries, so that misfit can be sought along them."""
    design: Design
    label_of: Callable[[int], str]
    unit: str = "row"
    """The word before an entry's label in a sentence; empty for a latent variable."""
    series: Array | None = None
    """Where the variable holds several series side by side, which one each entry is in."""
    columns: dict[str, Array] = field(default_factory=dict)
    """The entries of each column; the k-th of each belong to one row."""
    is_multivariate: bool = False
    """Whether each row is one draw of a multivariate distribution."""
    has_fitted_effects: bool = False
    """Whether each data set's residuals are what its own fitted latent values leave."""
    use: LatentUse | None = None
    """Of a latent variable, where that is known. Only expansions need it, so no file holds it."""

    @property
    def size(self) -> int:
        """The number of its entries."""
        return self.fitted.size

    @property
    def dtype(self) -> type:
        """The precision of its residuals: single for large continuous data, and else double.

        Discrete data sets often tie, and sums in single precision would part them by chance.
        """
        return np.float32 if self.size >= LARGE and not self.is_discrete else np.float64

    @property
    def is_discrete(self) -> bool:
        """Whether its values are counts or categories."""
        return self.family.kind not in ("real", "positive", "proportion", "latent")

    @property
    def groupings(self) -> tuple[Grouping, ...]:
        """The model's groupings, and those that were passed."""
        return self.design.groupings

    @property
    def times(self) -> Array | None:
        """Each entry's place among the distinct times."""
        return None if self.design.time is None else self.design.time.ranks

    @property
    def time_name(self) -> str:
        """What the user calls time."""
        return "time" if self.design.time is None else self.design.time.name

    @property
    def locations(self) -> Array | None:
        """The coordinates of each entry, if they were passed."""
        return self.design.locations

    @cached_property
    def known(self) -> Array:
        """The columns on which the mean was fitted."""
        matrix = self.design.matrix
        return matrix[:, np.ptp(matrix, axis=0) > 0]

    @cached_property
    def searched(self) -> list[Covariate]:
        """The covariates with one value an entry along which misfit is sought."""
        return [covariate for covariate in searched(self.design) if not covariate.is_attribute]

    @cached_property
    def covariate_of(self) -> dict[str, Covariate]:
        """For each name in `covariates`, the variable that it is, or that it is a level of."""
        return {name: c for c in self.searched for name in columns_by_name(c)}

    @cached_property
    def covariates(self) -> dict[str, Array]:
        """The searched covariates as columns: numbers, and the indicators of a factor's levels."""
        return {k: v for c in self.searched for k, v in columns_by_name(c).items()}

    @property
    def skipped_covariates(self) -> list[str]:
        """The names of the covariates that are too many, or have too many levels, to search."""
        names = {covariate.name for covariate in searched(self.design)}
        return [c.name for c in self.design.covariates if c.name not in names and varies(c.values)]

    def predictors(self, fitted: Array | None = None) -> dict[str, Array]:
        """Return by name all along which a pattern may lie: covariates, time, and the fit as `FITTED`."""
        predictors = dict(self.covariates)
        time = self.design.time
        if time is not None and varies(time.values):
            predictors.setdefault(time.name, time.values)
        fitted = self.fitted if fitted is None else fitted
        if self.fit_varies and (self.has_fitted_effects or varies(fitted)):
            predictors[FITTED] = fitted
        return predictors

    @cached_property
    def factors(self) -> list[Grouping]:
        """The searched factors that have three or more levels."""
        return [c.as_grouping() for c in self.searched if c.is_factor and c.n_distinct > 2]

    def is_fitted(self, name: str) -> bool:
        """Tell whether the column of this name has a coefficient in the mean."""
        return name in self.covariates and self.design.has_column(self.covariates[name])

    def has_a_basis_of(self, name: str) -> bool:
        """Tell whether the mean has a flexible curve in the column of this name."""
        return name in self.covariates and self.design.has_a_basis_of(self.covariates[name])

    def is_second_choice(self, name: str) -> bool:
        """Tell whether a predictor should be named as the fault only if it is clearly the worst.

        Those are the fit, one level of a factor of three or more, and a variable that the model reads but
        gives no coefficient in the mean, such as an exposure.
        """
        covariate = self.covariate_of.get(name)
        if covariate is None:
            return name == FITTED
        if covariate.is_factor and covariate.n_distinct > 2:
            return True
        uses = [fitted for fitted in self.design.terms if covariate.name in fitted.term.variables]
        return bool(uses) and not any(fitted.is_fitted_in_the_mean for fitted in uses)

    @cached_property
    def column_of(self) -> Array:
        """The column of each entry. It is zero throughout, unless the columns are different quantities."""
        codes = np.zeros(self.size, int)
        for k, entries in enumerate(self.columns.values() if self.is_multivariate else ()):
            codes[entries] = k
        return codes

    @cached_property
    def components(self) -> list[ScoreComponent]:
        """The series of residuals whose means should be zero: one, or one a column or category."""
        kind = self.family.kind
        if kind == "categorical":
            return self.category_components
        if kind == "binary" and not self.family.is_conditional:
            return [yes_or_no("", self.fitted, (1, 1))]
        weights = self.scale if kind in ("trials", "multinomial") else np.ones(self.size)
        if self.is_multivariate and 1 < len(self.columns) <= _MAX_COMPONENTS:
            return [
                ScoreComponent(f"column {label}", weights * (self.column_of == k), self.fitted)
                for k, label in enumerate(self.columns)
            ]
        return [ScoreComponent("", weights, self.fitted)]

    @cached_property
    def category_components(self) -> list[ScoreComponent]:
        """For ordinal data each split into low and high; for unordered data each common category.

        Any other data get `components`. So the first has `categories` just if the data are binary and
        independent, ordinal or categorical.
        """
        shares = self.family.probabilities
        if shares is None or self.family.kind == "multinomial":
            return self.components
        last = shares.shape[1] - 1
        first = self.family.first_category
        if self.family.kind == "ordinal":
            cuts = np.unique(np.linspace(1, last, _MAX_COMPONENTS).round().astype(int))
            return [
                yes_or_no(f"categories {k + first} and above", shares[:, k:].sum(axis=1), (k, last))
                for k in cuts
            ]
        common = np.sort(np.argsort(-shares.sum(axis=0))[:_MAX_COMPONENTS])
        return [yes_or_no(f"category {k + first}", shares[:, k], (k, k)) for k in common]

    @property
    def has_pearson(self) -> bool:
        """Whether Pearson's residuals can be had."""
        family = self.family
        return family.has_variance and (not family.is_conditional or family.kind == "multinomial")

    def variable_behind(self, name: str) -> Covariate | None:
        """Return the design's variable of this name, or the factor that has a level of this name."""
        return self.covariate_of.get(name) or self.design.by_name.get(name)


def columns_by_name(covariate: Covariate, most_levels: int = _MAX_LEVELS) -> dict[str, Array]:
    """Return a number as it is, one indicator for two levels, or those of the commonest of more."""
    if not covariate.is_factor:
        return {covariate.name: covariate.values}
    if covariate.n_distinct <= 2:
        return covariate.indicators()
    counts = np.bincount(covariate.values[covariate.values >= 0])
    common = np.sort(
        np.argsort(-counts, kind="stable")[: min(most_levels, np.count_nonzero(counts))]
    )
    return {covariate.level_name(code): 1.0 * (covariate.values == code) for code in common}


def yes_or_no(label: str, chance: Array, categories: tuple[int, int]) -> ScoreComponent:
    """Return the component for whether a value lies in some categories, given the chance of that."""
    chance = np.clip(chance, 1e-9, 1 - 1e-9)
    return ScoreComponent(label, np.sqrt(chance * (1 - chance)), chance, categories)


def standardise(values: Array) -> Array:
    """Give each row mean 0 and variance 1. One that varies only by round-off becomes zeros."""
    mean = values.mean(axis=1)
    centred = values - mean[:, None]
    deviation = np.sqrt(row_dot(centred, centred) / values.shape[1])
    centred /= np.where(deviation > 1e-12 * np.abs(mean) + 1e-30, deviation, np.inf)[:, None]
    return centred
