"""Average effects, as the model computes them (Robins's g-formula).

With m(x, z) the mean of a row whose variable is x and whose others are z, the effect of

    a number         is the average over the rows of ∂m/∂x, by a central difference;
    a two-valued one is the average of m(high, z) − m(low, z), over high − low;
    a factor's level is the average of m(level, z) − m(first level, z).

Rows with trials count as often as their trials, as they would if each trial had a row of its own.
Each effect is in the units of the user's variables. Every column that is made of x moves with it, in the
user's graph and in the new terms alike. Group effects stay as they were fitted, and so do group means.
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
from acss_ppl.mending.approximation import ApproximateFit
from acss_ppl.mending.numeric import NumericExpansion
from acss_ppl.mending.predictors import Block, Coordinate, UserPredictors, Values
from acss_ppl.model.design.terms import AUTOREGRESSION, GROUP_MEAN, SEASON, Term
from acss_ppl.model.design.variables import UNNAMED, Covariate
from acss_ppl.model.families import MEAN

_SHIFT = 3e-3
"""The step of a central difference in a variable, in its standard deviations."""
_STEP = 1e-6
"""The step of a forward difference in a predictor, in units of its coefficients' prior width."""
_MAX_LEVELS = 20
"""A factor with more levels gets no effects."""
_MAX_OUTCOMES = 10
"""A response with more columns or categories gets no effects."""


@dataclass(frozen=True, eq=False)
class Setting:
    """A counterfactual data set: all rows, with one variable set to other values."""

    values: Values
    predictors: Tape
    """The tape from θ to the user's predictors at those values."""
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
    """Its gradient in ψ."""
    variables: tuple[str, ...] = ()
    """The variables of which it is an effect, or whose coefficient it reads."""
    slopes: tuple[tuple[Values, Array], ...] = field(default=())
    """For each setting of an effect: the variables' values, and the effect's derivatives in the rows'
    predictors, of shape (coordinates, N). It is empty for a parameter.
    """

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

    def __init__(self, user_predictors: UserPredictors) -> None:
        self.user_predictors = user_predictors
        self._response = user_predictors.response
        self._values = {
            name: variable.values for name, variable in user_predictors.response.variables.items()
        }
        self._contrasts: dict[str, list[Contrast]] = {}
        self.left_out: dict[str, str] = {}

    def setting(self, name: str, values: Array) -> Setting:
        """Return the rows with one variable at other values."""
        moved = self._values | {name: values}
        with np.errstate(all="ignore"):
            return Setting(moved, *self.user_predictors.at(moved))

    def variables_in(self, terms: Sequence[Term]) -> list[Covariate]:
        """Return the covariates that the user's model reads, or that these further terms do."""
        design = self._response.design
        names: set[str] = set()
        for model_term in design.terms:
            has_a_coefficient = bool(model_term.columns.shape[-1])
            for name in design.by_name.keys() & model_term.term.variables:
                # A bare constant with no coefficient, such as an unnamed offset, gets no effect.
                if has_a_coefficient or design.by_name[name].source != UNNAMED:
                    names.add(name)
        for term in terms:
            if term.function not in (AUTOREGRESSION, SEASON, GROUP_MEAN):
                names.update(term.variables)
        return [variable for name, variable in design.by_name.items() if name in names]

    def contrasts(self, terms: Sequence[Term]) -> list[Contrast]:
        """Return the effects that a model with these further terms has."""
        variables = self.variables_in(terms)
        for variable in (v for v in variables if v.name not in self._contrasts):
            self._contrasts[variable.name] = []
            try:
                reason = self._why_none(variable)
                contrasts = [] if reason else list(self._contrasts_of(variable))
            except (ValueError, NotImplementedError):
                reason = "the mean cannot be worked out at other values of it"
                contrasts = []
            self._contrasts[variable.name] = contrasts
            if reason:
                self.left_out[variable.name] = reason
        return [contrast for variable in variables for contrast in self._contrasts[variable.name]]

    def _contrasts_of(self, variable: Covariate) -> Iterator[Contrast]:
        """Yield a variable's effects: one for each level of a factor but the first, and else one."""
        name = variable.name
        values = variable.values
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
            below = values - shift
            above = values + shift
            distance = 2 * shift
        settings = (
            (1 / distance, self.setting(name, above)),
            (-1 / distance, self.setting(name, below)),
        )
        yield Contrast(name, name, settings)

    def _why_none(self, variable: Covariate) -> str:
        """Return a clause that says why a variable has no effect to report, or "" if it has one."""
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
        """Tell whether a prior reads a variable, or a group-level covariate that is a line in it."""
        response = self._response
        model = response.hierarchy.likelihood.source.model
        # PyMC gives that suffix to the missing responses that it imputes, which are no prior.
        priors = [rv for rv in model.free_RVs if not rv.name.endswith("_unobserved")]
        read_by_priors = set(ancestors([argument for rv in priors for argument in rv.owner.inputs]))
        arrays = [array for array in response.arrays if variable.name in array.variables]
        if arrays or variable.is_factor:
            return any(array.node in read_by_priors for array in arrays)
        for latent in response.latent_variables:
            if latent.group_of_entry is None:
                continue
            codes = latent.group_of_entry[response.block.span]
            for column in latent.covariates.values():
                if abs(np.corrcoef(column[codes], variable.values)[0, 1]) > 1 - 1e-9:
                    return True
        return False

    @cached_property
    def _generic_theta(self) -> Array:
        """A θ with no special values, such as zeros that would hide a dependence."""
        return self.user_predictors.base.likelihood.loss().generic_points[0]

    @cached_property
    def _row_weights(self) -> Array:
        """Each row's share in an average: equal, or in proportion to its trials."""
        weights = np.ones(self.user_predictors.n_rows)
        family = self._response.distribution.family
        if family.kind in ("trials", "multinomial"):
            # The name of the family's one fixed argument, which is the number of trials.
            (trials,) = family.fixed
            weights = weights * self.user_predictors.fixed(self._generic_theta)[trials]
        return weights / weights.sum()

    def _moves_other_rows(self, variable: Covariate) -> bool:
        """Tell whether moving the rows that have the least value changes any other row's predictors."""
        is_moved = variable.values == variable.values.min()
        moved = np.where(is_moved, np.unique(variable.values)[1], variable.values)
        (predictors,) = self.setting(variable.name, moved).predictors(theta=self._generic_theta)
        others = ~is_moved.reshape(self.user_predictors.n_rows, -1).any(axis=1)
        unmoved = self.user_predictors(self._generic_theta)
        return not np.allclose(predictors[others], unmoved[others], 1e-5, 1e-7, equal_nan=True)

    def labels_of(self, contrast: Contrast, n_outcomes: int) -> list[str]:
        """Return the label of a contrast's effect on each outcome, such as each column of the response."""
        response = self._response
        layout = response.hierarchy.likelihood.layout
        label = contrast.label if len(layout.blocks) == 1 else f"{response.name}: {contrast.label}"
        if n_outcomes == 1:
            return [label]
        if response.has_vector_rows:
            dims = response.block.dims
            outcomes = list(layout.coords.get(dims[-1] or "", ())) if dims else []
            if len(outcomes) != n_outcomes:
                outcomes = [f"column {k}" for k in range(n_outcomes)]
        else:
            outcomes = [f"category {name}" for name in self._category_names(n_outcomes)]
        return [f"{label} on {outcome}" for outcome in outcomes]

    def _category_names(self, count: int) -> list[str]:
        """Return the categories as the user's data have them: Bambi's labels, or Stan's numbers from 1."""
        response = self._response
        likelihood = response.hierarchy.likelihood
        codes = np.arange(count, dtype=float)
        view = likelihood.layout.view
        if view is not None and response.name in view.parts:
            codes = view.parts[response.name].backwards(codes)
        names = [f"{code:g}" for code in codes]
        frame = likelihood.source.frame
        if frame is not None and response.name in frame and len(frame) == response.block.size:
            assert response.y is not None
            for code, row in zip(*np.unique(response.y, return_index=True), strict=True):
                names[int(code)] = str(frame[response.name].iloc[row])
        return names

    def _n_outcomes(self, numeric: NumericExpansion) -> int:
        """Return the length of a row's mean: 1, or the number of columns or categories."""
        return max(numeric.specification.predictor_widths[MEAN], 1)

    def _reported_contrasts(self, numeric: NumericExpansion) -> list[Contrast]:
        """Return an expansion's effects, or none if its response has too many outcomes."""
        if self._n_outcomes(numeric) > _MAX_OUTCOMES:
            return []
        return self.contrasts(numeric.expansion.terms)

    def _blocks(self, numeric: NumericExpansion, setting: Setting, variable: str) -> list[Block]:
        """Return the new terms' columns X under a setting that moves `variable`."""
        is_read = any(variable in term.variables for term in numeric.expansion.terms)
        with np.errstate(all="ignore"):
            return numeric.blocks_at(setting.values) if is_read else numeric.blocks

    def average_means(
        self,
        numeric: NumericExpansion,
        setting: Setting,
        variable: str,
        thetas: Array,
        betas: Array,
    ) -> Array:
        """Return the mean, averaged over the rows, at each draw. Its shape is (draws, outcomes)."""
        blocks = self._blocks(numeric, setting, variable)
        data = self.user_predictors.fixed(thetas[0])
        averages = np.empty((len(thetas), self._n_outcomes(numeric)))
        width = self.user_predictors.n_rows * max(
            len(numeric.rows.coordinates), numeric.rows.cost_of_the_mean // 8
        )
        for part in batches(len(thetas), width, 1 << 20):
            (of_the_user,) = setting.predictors.batched((len(thetas[part]),), theta=thetas[part])
            predictors = numeric.predictors(of_the_user, betas[part], blocks)
            averages[part] = self._row_weights @ numeric.rows.mean(predictors, data)
        return averages

    def of_draws(self, numeric: NumericExpansion, thetas: Array, betas: Array) -> dict[str, Array]:
        """Return each effect at each draw, by its label."""
        effects: dict[str, Array] = {}
        n_outcomes = self._n_outcomes(numeric)
        averages: dict[Setting, Array] = {}
        for contrast in self._reported_contrasts(numeric):
            for _, setting in contrast.settings:
                if setting not in averages:
                    averages[setting] = self.average_means(
                        numeric, setting, contrast.variable, thetas, betas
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

    def work_for(self, numeric: NumericExpansion) -> int:
        """Return a rough count of the arithmetic for one draw of all the effects."""
        n_settings = sum(
            len(contrast.settings) for contrast in self.contrasts(numeric.expansion.terms)
        )
        return (
            n_settings
            * self.user_predictors.n_rows
            * (len(numeric.rows.coordinates) + numeric.rows.cost_of_the_mean)
        )

    def of_a_fit(self, fitted: ApproximateFit, only: str | None = None) -> dict[str, Linearized]:
        """Return each effect at an approximate fit, by its label; or `only` those of one variable."""
        numeric = fitted.numeric
        n_outcomes = self._n_outcomes(numeric)
        effects = {}
        for contrast in self._reported_contrasts(numeric):
            if only not in (None, contrast.variable):
                continue
            parts = [
                self._linearized(fitted, contrast.variable, weight, setting)
                for weight, setting in contrast.settings
            ]
            for outcome, label in enumerate(self.labels_of(contrast, n_outcomes)):
                summands = [part[outcome] for part in parts]
                effect = Linearized(
                    sum(summand.value for summand in summands),
                    np.sum([summand.gradient for summand in summands], axis=0),
                    (contrast.variable,),
                    tuple(summand.slopes[0] for summand in summands),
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
        numeric = fitted.numeric
        theta = fitted.theta
        coordinates = numeric.rows.coordinates
        blocks = self._blocks(numeric, setting, variable)
        predictors = numeric.predictors(setting.predictors(theta=theta)[0], fitted.beta, blocks)
        read = numeric.rows.coordinates_of_the_mean
        steps = _STEP * np.array([numeric.specification.unit_of(coordinates[k][0]) for k in read])
        differences = ForwardDifferences(np.eye(len(coordinates))[read], steps)
        means = numeric.rows.mean(differences.points(predictors), self.user_predictors.fixed(theta))
        slopes = np.zeros((len(coordinates), *means.shape[1:]))
        slopes[read] = differences.slopes(means) * (weight * self._row_weights[:, None])
        user_positions = [
            coordinates.index(coordinate) for coordinate in self.user_predictors.coordinates
        ]
        linearized = []
        for outcome in range(means.shape[-1]):
            of_rows = slopes[..., outcome]
            (in_theta,) = setting.slope(theta=theta, weights=of_rows[user_positions].T)
            in_beta = gradient_in(blocks, coordinates, of_rows, numeric.size)
            gradient = np.concatenate([in_theta[fitted.linearization.free], in_beta])
            value = weight * float(self._row_weights @ means[0, :, outcome])
            linearized.append(
                Linearized(value, gradient, (variable,), ((setting.values, of_rows),))
            )
        return linearized


def gradient_in(
    blocks: Sequence[Block], coordinates: Sequence[Coordinate], slopes: Array, size: int
) -> Array:
    """Return the gradient in the blocks' coefficients, from the `slopes` in each coordinate and row."""
    gradient = np.zeros(size)
    for block in blocks:
        gradient[block.indices] += block.matrix.T @ slopes[coordinates.index(block.coordinate)]
    return gradient
