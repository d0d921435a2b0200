"""One variable as the built-in statistics see it: what stays fixed, and a stack of data sets."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from acss_ppl.base.arrays import Array, row_dot
from acss_ppl.checks.given import Grouping
from acss_ppl.model.residuals.quantiles import LARGE
from acss_ppl.model.structure.kinds import Family

FITTED = "the fitted values"
MOST_COVARIATES = 50
"""The best of more would be mostly chance."""
_MOST_CHANNELS, _FEWEST_FOR_A_BASIS = 20, 20


@dataclass(frozen=True, eq=False)
class ScoreComponent:
    """One series of residuals whose mean should be zero: of the variable, a column or a category."""

    label: str
    weights: Array
    """How much each entry says about the mean; zero for those of other columns."""
    fitted: Array
    """For a category, its probability."""
    categories: tuple[int, int] | None = None
    """The first and last that count as a yes."""


@dataclass(frozen=True, eq=False)
class CheckedResponse:
    """A tested variable, a latent level, or all tested variables together. Arrays are by entry."""

    name: str
    family: Family
    span: slice
    fitted: Array
    scale: Array
    fit_varies: bool
    known: Array
    """The columns on which the mean was fitted."""
    covariates: dict[str, Array]
    label_of: Callable[[int], str]
    unit: str = "row"
    groupings: tuple[Grouping, ...] = ()
    times: Array | None = None
    time_name: str = "time"
    series: Array | None = None
    """Where the variable holds several series side by side, which one each entry is in."""
    locations: Array | None = None
    columns: dict[str, Array] = field(default_factory=dict)
    """The entries of each column; the k-th of each belong to one row."""
    is_multivariate: bool = False
    has_given_covariates: bool = True
    has_fitted_effects: bool = False
    """Whether each data set's residuals are what its own fitted latent values leave."""

    @property
    def size(self) -> int:
        return self.fitted.size

    @property
    def dtype(self) -> type:
        """Discrete data sets often tie, and sums in single precision would part them by chance."""
        return np.float32 if self.size >= LARGE and not self.is_discrete else np.float64

    @property
    def is_discrete(self) -> bool:
        return self.family.kind not in ("real", "positive", "proportion", "latent")

    @cached_property
    def terms(self) -> list[dict[str, Array]]:
        """The covariates that vary. Neighbouring indicators that share no row are one factor."""
        found: list[dict[str, Array]] = []
        covered = None
        for name, values in self.covariates.items():
            if not varies(values):
                continue
            is_indicator = bool(np.all((values == 0) | (values == 1)))
            is_apart = covered is not None and not covered @ values
            if is_indicator and is_apart and covered is not None and _may_be_kin(name, found[-1]):
                found[-1][name], covered = values, covered + values
            else:
                found.append({name: values})
                covered = values if is_indicator else None
        return found

    @cached_property
    def _search(self) -> tuple[list[dict[str, Array]], list[str]]:
        return first_terms(self.terms, MOST_COVARIATES, MOST_COVARIATES)

    @cached_property
    def varying_covariates(self) -> dict[str, Array]:
        return {name: values for term in self._search[0] for name, values in term.items()}

    @property
    def skipped_covariates(self) -> list[str]:
        return self._search[1]

    def predictors(self, fitted: Array | None = None) -> dict[str, Array]:
        """All along which a pattern may lie."""
        found = dict(self.varying_covariates)
        if self.times is not None and varies(self.times):
            found.setdefault(self.time_name, self.times.astype(float))
        fitted = self.fitted if fitted is None else fitted
        if self.fit_varies and (self.has_fitted_effects or varies(fitted)):
            found[FITTED] = fitted
        return found

    @cached_property
    def factors(self) -> list[Grouping]:
        """The terms that are the indicators of three or more levels."""
        found = []
        for term in (term for term in self._search[0] if len(term) > 1):
            if name := factor_name(list(term)):
                labels = [label[len(name) :].strip("[]=: ") for label in term]
                codes = np.array(list(term.values())).T @ np.arange(1, len(term) + 1)
                found.append(Grouping(name, codes.astype(int), ("at its reference level", *labels)))
        return found

    @cached_property
    def _known(self) -> Array:
        return standardise(self.known.T) / np.sqrt(self.size)

    def _unit_column(self, name: str) -> Array:
        return standardise(self.covariates[name][None])[0] / np.sqrt(self.size)

    def is_fitted(self, name: str) -> bool:
        """Whether it has a coefficient in the mean."""
        return name in self.covariates and bool(
            np.any(np.abs(self._known @ self._unit_column(name)) > 0.9999)
        )

    def has_a_basis_of(self, name: str) -> bool:
        """Whether four or more fitted columns are smooth functions of it, as a spline's are."""
        if (
            name not in self.covariates
            or np.unique(self.covariates[name]).size < _FEWEST_FOR_A_BASIS
        ):
            return False
        steps = np.diff(self._known[:, np.argsort(self.covariates[name])], axis=1)
        return bool(np.sum(row_dot(steps, steps) < 0.2) >= 4)

    def is_second_choice(self, name: str) -> bool:
        """Whether it is the fit, one level of a factor, or a column of the model's with no coefficient."""
        if any(name.startswith(f"{each.name}[") for each in self.factors):
            return True
        if self.has_given_covariates or name not in self.covariates:
            return name == FITTED
        return not (self.is_fitted(name) or self.has_a_basis_of(name))

    @cached_property
    def column_of(self) -> Array:
        """Zero throughout, unless the columns are different quantities."""
        codes = np.zeros(self.size, int)
        for k, entries in enumerate(self.columns.values() if self.is_multivariate else ()):
            codes[entries] = k
        return codes

    @cached_property
    def channels(self) -> list[ScoreComponent]:
        kind = self.family.kind
        if kind == "categorical":
            return self.category_channels
        if kind == "binary" and not self.family.is_conditional:
            return [yes_or_no("", self.fitted, (1, 1))]
        weights = self.scale if kind in ("trials", "multinomial") else np.ones(self.size)
        if self.is_multivariate and 1 < len(self.columns) <= _MOST_CHANNELS:
            return [
                ScoreComponent(f"column {label}", weights * (self.column_of == k), self.fitted)
                for k, label in enumerate(self.columns)
            ]
        return [ScoreComponent("", weights, self.fitted)]

    @cached_property
    def category_channels(self) -> list[ScoreComponent]:
        """For ordinal data each split into low and high; for unordered data each common category."""
        shares = self.family.probabilities
        if shares is None or self.family.kind == "multinomial":
            return self.channels
        last, first = shares.shape[1] - 1, self.family.first_category
        if self.family.kind == "ordinal":
            cuts = np.unique(np.linspace(1, last, _MOST_CHANNELS).round().astype(int))
            return [
                yes_or_no(f"categories {k + first} and above", shares[:, k:].sum(axis=1), (k, last))
                for k in cuts
            ]
        common = np.sort(np.argsort(-shares.sum(axis=0))[:_MOST_CHANNELS])
        return [yes_or_no(f"category {k + first}", shares[:, k], (k, k)) for k in common]

    @property
    def has_pearson(self) -> bool:
        family = self.family
        return family.has_variance and (not family.is_conditional or family.kind == "multinomial")


def _may_be_kin(name: str, term: dict[str, Array]) -> bool:
    return bool(factor_name([name, *term])) or not factor_name([name, name])


def factor_name(labels: list[str]) -> str:
    """What indicators such as "site[B]" and "site[C]" are of; empty if they share no name."""
    shared = os.path.commonprefix(labels)  # noqa: RUF071
    return shared[: max(shared.rfind("["), shared.rfind("="), 0)].strip()


def first_terms(
    terms: list[dict[str, Array]], most_terms: int, most_levels: int
) -> tuple[list[dict[str, Array]], list[str]]:
    """Those to search, each with its commonest levels; and the names of the columns left over."""
    kept = []
    for term in terms[:most_terms]:
        common = sorted(term, key=lambda name: -term[name].sum())[:most_levels]
        kept.append({name: values for name, values in term.items() if name in common})
    searched = {name for term in kept for name in term}
    return kept, [name for term in terms for name in term if name not in searched]


def yes_or_no(label: str, chance: Array, categories: tuple[int, int]) -> ScoreComponent:
    chance = np.clip(chance, 1e-9, 1 - 1e-9)
    return ScoreComponent(label, np.sqrt(chance * (1 - chance)), chance, categories)


def varies(values: Array) -> bool:
    return bool(np.ptp(values) > 1e-9 * np.abs(values).max())


def standardise(values: Array) -> Array:
    """Each row to mean 0 and variance 1. One that varies only by round-off becomes zeros."""
    mean = values.mean(axis=1)
    centred = values - mean[:, None]
    deviation = np.sqrt(row_dot(centred, centred) / values.shape[1])
    centred /= np.where(deviation > 1e-12 * np.abs(mean) + 1e-30, deviation, np.inf)[:, None]
    return centred
