"""Average effects, as the model computes them (Robins's g-formula).

With m(x, z) the mean of a row whose variable is x and whose others are z, the effect of

    a number         is the average over the rows of ∂m/∂x, by a central difference;
    a two-valued one is the average of m(high, z) − m(low, z), over high − low;
    a factor's level is the average of m(level, z) − m(first level, z).

Each is in the units of the user's variables. Every column that is made of x moves with it, in the user's
graph and in the new terms alike. Group effects stay as they were fitted, and so do group means.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from pytensor.graph.traversal import ancestors

from acss_ppl.base.arrays import Array, batches
from acss_ppl.base.differences import ForwardDifferences
from acss_ppl.engine.tape import Tape
from acss_ppl.mending.approximation import ApproximateFit, Expanded
from acss_ppl.mending.predictors import Block, OwnPredictors, Slot, Values
from acss_ppl.model.design.terms import AUTOREGRESSION, GROUP_MEAN, SEASON, Term
from acss_ppl.model.design.variables import UNNAMED, Covariate
from acss_ppl.model.families import MEAN

_SHIFT = 3e-3
"""Of a central difference in a variable, in its standard deviations."""
_STEP = 1e-6
"""And of one in a predictor, in the units of its coefficients' prior."""
_MAX_LEVELS = 20
_MAX_OUTCOMES = 10


@dataclass(frozen=True, eq=False)
class Setting:
    """All rows, with one variable moved."""

    values: Values
    predictors: Tape
    """The user's, as a function of θ."""
    slope: Tape
    """The gradient in θ of their weighted sum."""


@dataclass(frozen=True, eq=False)
class Contrast:
    """An effect as weighted settings: Σ weight × the average mean under that setting."""

    label: str
    variable: str
    settings: tuple[tuple[float, Setting], ...]


@dataclass(frozen=True, eq=False)
class Linearized:
    """A quantity at an approximate fit, with its derivatives."""

    value: float
    gradient: Array
    """In ψ."""
    variables: tuple[str, ...] = ()
    """Those of which it is an effect, or reads a coefficient."""
    slopes: tuple[tuple[Values, Array], ...] = field(default=())
    """For an effect, and each of its settings: the derivatives in each row's predictors."""

    def sd(self, fitted: ApproximateFit) -> float:
        """Return its posterior standard deviation, by the delta method."""
        return float(np.sqrt(max(self.gradient @ fitted.covariance @ self.gradient, 1e-300)))


class AverageEffects:
    """The effects on one response.

    Attributes
    ----------
    left_out
        By variable, why its effect cannot be had. It fills as effects are asked for.
    """

    def __init__(self, own: OwnPredictors) -> None:
        self.own = own
        self._response = own.response
        self._values = {name: variable.values for name, variable in own.response.variables.items()}
        self._contrasts: dict[str, list[Contrast]] = {}
        self.left_out: dict[str, str] = {}

    def setting(self, name: str, values: Array) -> Setting:
        """Return the rows with one variable at other values."""
        moved = self._values | {name: values}
        with np.errstate(all="ignore"):
            return Setting(moved, *self.own.at(moved))

    def variables_in(self, terms: Sequence[Term]) -> list[Covariate]:
        """Return the covariates that the user's model reads, or that these further terms do."""
        design = self._response.design
        own = {name for each in design.terms for name in each.term.variables}
        has_a_coefficient = {
            k for t in design.terms if t.columns.shape[-1] for k in t.term.variables
        }
        changes = (
            term for term in terms if term.function not in (AUTOREGRESSION, SEASON, GROUP_MEAN)
        )
        added = {name for term in changes for name in term.variables}
        return [
            variable
            for name, variable in design.by_name.items()
            if name in added
            or (name in own and (name in has_a_coefficient or variable.source != UNNAMED))
        ]

    def contrasts(self, terms: Sequence[Term]) -> list[Contrast]:
        """Return the effects that a model with these further terms has."""
        variables = self.variables_in(terms)
        for variable in (v for v in variables if v.name not in self._contrasts):
            self._contrasts[variable.name] = []
            try:
                reason = self._why_none(variable)
                contrasts = [] if reason else list(self._contrasts_of(variable))
            except (ValueError, NotImplementedError):
                reason, contrasts = "the mean cannot be worked out at other values of it", []
            self._contrasts[variable.name] = contrasts
            if reason:
                self.left_out[variable.name] = reason
        return [contrast for variable in variables for contrast in self._contrasts[variable.name]]

    def _contrasts_of(self, variable: Covariate) -> Iterator[Contrast]:
        name, values = variable.name, variable.values
        levels = np.unique(values)
        if variable.is_factor:
            first, *others = (self.setting(name, np.full(values.shape, code)) for code in levels)
            for code, setting in zip(levels[1:], others, strict=True):
                yield Contrast(variable.level_name(code), name, ((1.0, setting), (-1.0, first)))
            return
        if levels.size == 2:
            below, above = (np.full(values.shape, level) for level in levels)
            distance = np.ptp(levels)
        else:
            # A positive variable stays so, in case the model takes its logarithm.
            shift = min(_SHIFT * values.std(), levels[0] / 20 if levels[0] > 0 else np.inf)
            below, above, distance = values - shift, values + shift, 2 * shift
        settings = (
            (1 / distance, self.setting(name, above)),
            (-1 / distance, self.setting(name, below)),
        )
        yield Contrast(name, name, settings)

    def _why_none(self, variable: Covariate) -> str:
        if variable.no_effect_because:
            return variable.no_effect_because
        if variable.is_attribute:
            return (
                "it has a value for each alternative, and moving them all alike changes no choice"
            )
        if len(variable.labels) > _MAX_LEVELS:
            return f"it has over {_MAX_LEVELS} levels"
        if self._is_in_a_prior(variable):
            return "a prior of the model depends on it too"
        if self._moves_other_rows(variable):
            return "one row's value of it moves the means of other rows, as in a Gaussian process"
        return ""

    def _is_in_a_prior(self, variable: Covariate) -> bool:
        response = self._response
        model = response.hierarchy.likelihood.source.model
        of_priors = set(
            ancestors(
                [
                    v
                    for rv in model.free_RVs
                    for v in rv.owner.inputs
                    if not rv.name.endswith("_unobserved")
                ]
            )
        )
        arrays = [array for array in response.arrays if variable.name in array.variables]
        if any(array.node in of_priors for array in arrays):
            return True
        for level in response.levels if not (arrays or variable.is_factor) else ():
            codes = (
                None if level.group_of_entry is None else level.group_of_entry[response.block.span]
            )
            for column in level.covariates.values() if codes is not None else ():
                if abs(np.corrcoef(column[codes], variable.values)[0, 1]) > 1 - 1e-9:
                    return True
        return False

    @cached_property
    def _generic_theta(self) -> Array:
        return self.own.base.likelihood.loss().generic_points[0]

    def _moves_other_rows(self, variable: Covariate) -> bool:
        """Tell whether moving the rows that have the least value changes any other row's predictors."""
        is_moved = variable.values == variable.values.min()
        moved = np.where(is_moved, np.unique(variable.values)[1], variable.values)
        (predictors,) = self.setting(variable.name, moved).predictors(theta=self._generic_theta)
        others = ~is_moved.reshape(self.own.n_rows, -1).any(axis=1)
        unmoved = self.own(self._generic_theta)
        return not np.allclose(predictors[others], unmoved[others], 1e-5, 1e-7, equal_nan=True)

    def labels_of(self, contrast: Contrast, n_outcomes: int) -> list[str]:
        """Return the label of a contrast's effect on each outcome, such as each column of the response."""
        response = self._response
        layout = response.hierarchy.likelihood.layout
        label = contrast.label if len(layout.blocks) == 1 else f"{response.name}: {contrast.label}"
        if n_outcomes == 1:
            return [label]
        dims = response.block.dims if response.has_vector_rows else ()
        names = layout.coords.get(dims[-1] or "", ()) if dims else ()
        word = "column" if response.has_vector_rows else "category"
        outcomes = names if len(names) == n_outcomes else [f"{word} {k}" for k in range(n_outcomes)]
        return [f"{label} on {outcome}" for outcome in outcomes]

    def _n_outcomes(self, expanded: Expanded) -> int:
        return max(expanded.specification.predictor_widths[MEAN], 1)

    def _blocks(self, expanded: Expanded, setting: Setting, variable: str) -> list[Block]:
        is_read = any(variable in term.variables for term in expanded.expansion.terms)
        with np.errstate(all="ignore"):
            return expanded.blocks_at(setting.values) if is_read else expanded.blocks

    def average_means(
        self, expanded: Expanded, setting: Setting, variable: str, thetas: Array, betas: Array
    ) -> Array:
        """Return the mean, averaged over the rows, at each draw. Its shape is (draws, outcomes)."""
        blocks = self._blocks(expanded, setting, variable)
        data = self.own.fixed(thetas[0])
        averages = np.empty((len(thetas), self._n_outcomes(expanded)))
        width = self.own.n_rows * max(len(expanded.rows.slots), expanded.rows.cost_of_the_mean // 8)
        for part in batches(len(thetas), width, 1 << 20):
            (of_the_user,) = setting.predictors.batched((len(thetas[part]),), theta=thetas[part])
            predictors = expanded.predictors(of_the_user, betas[part], blocks)
            averages[part] = expanded.rows.mean(predictors, data).mean(axis=1)
        return averages

    def of_draws(self, expanded: Expanded, thetas: Array, betas: Array) -> dict[str, Array]:
        """Return each effect at each draw, by its label."""
        effects: dict[str, Array] = {}
        n_outcomes = self._n_outcomes(expanded)
        averages: dict[Setting, Array] = {}
        for contrast in (
            self.contrasts(expanded.expansion.terms) if n_outcomes <= _MAX_OUTCOMES else ()
        ):
            for _, setting in (each for each in contrast.settings if each[1] not in averages):
                averages[setting] = self.average_means(
                    expanded, setting, contrast.variable, thetas, betas
                )
            with np.errstate(invalid="ignore"):
                draws = sum(weight * averages[setting] for weight, setting in contrast.settings)
            if np.isfinite(draws).all():
                effects |= zip(
                    self.labels_of(contrast, n_outcomes), np.transpose(draws), strict=True
                )
            else:
                self.left_out[contrast.variable] = "the mean has no finite slope in it in some rows"
        return effects

    def work_for(self, expanded: Expanded) -> int:
        """Return a rough count of the arithmetic for one draw of all the effects."""
        n_settings = sum(
            len(contrast.settings) for contrast in self.contrasts(expanded.expansion.terms)
        )
        return (
            n_settings
            * self.own.n_rows
            * (len(expanded.rows.slots) + expanded.rows.cost_of_the_mean)
        )

    def of_a_fit(self, fitted: ApproximateFit, only: str | None = None) -> dict[str, Linearized]:
        """Return each effect at an approximate fit, by its label; or `only` those of one variable."""
        expanded = fitted.expanded
        n_outcomes = self._n_outcomes(expanded)
        effects = {}
        for contrast in (
            self.contrasts(expanded.expansion.terms) if n_outcomes <= _MAX_OUTCOMES else ()
        ):
            if only not in (None, contrast.variable):
                continue
            parts = [
                self._linearized(fitted, contrast.variable, *each) for each in contrast.settings
            ]
            for outcome, label in enumerate(self.labels_of(contrast, n_outcomes)):
                own = [part[outcome] for part in parts]
                effect = Linearized(
                    sum(each.value for each in own),
                    np.sum([each.gradient for each in own], axis=0),
                    (contrast.variable,),
                    tuple(each.slopes[0] for each in own),
                )
                if (
                    np.isfinite(effect.value)
                    and np.isfinite(effect.gradient).all()
                    and effect.gradient.any()
                ):
                    effects[label] = effect
        return effects

    @np.errstate(all="ignore")
    def _linearized(
        self, fitted: ApproximateFit, variable: str, weight: float, setting: Setting
    ) -> list[Linearized]:
        """Return weight × the average mean under one setting, for each outcome."""
        expanded, theta = fitted.expanded, fitted.theta
        slots = expanded.rows.slots
        blocks = self._blocks(expanded, setting, variable)
        predictors = expanded.predictors(setting.predictors(theta=theta)[0], fitted.beta, blocks)
        read = expanded.rows.slots_of_the_mean
        steps = _STEP * np.array([expanded.specification.unit_of(slots[k][0]) for k in read])
        differences = ForwardDifferences(np.eye(len(slots))[read], steps)
        means = expanded.rows.mean(differences.points(predictors), self.own.fixed(theta))
        slopes = np.zeros((len(slots), *means.shape[1:]))
        slopes[read] = differences.slopes(means) * (weight / self.own.n_rows)
        own_positions = [slots.index(slot) for slot in self.own.slots]
        linearized = []
        for outcome in range(means.shape[-1]):
            of_rows = slopes[..., outcome]
            (in_theta,) = setting.slope(theta=theta, weights=of_rows[own_positions].T)
            in_beta = gradient_in(blocks, slots, of_rows, expanded.size)
            gradient = np.concatenate([in_theta[fitted.linearization.free], in_beta])
            value = weight * float(means[0, :, outcome].mean())
            linearized.append(
                Linearized(value, gradient, (variable,), ((setting.values, of_rows),))
            )
        return linearized


def gradient_in(blocks: Sequence[Block], slots: Sequence[Slot], slopes: Array, size: int) -> Array:
    """Return the gradient in the blocks' coefficients, from the `slopes` in each slot and row."""
    gradient = np.zeros(size)
    for block in blocks:
        gradient[block.places] += block.matrix.T @ slopes[slots.index(block.slot)]
    return gradient
