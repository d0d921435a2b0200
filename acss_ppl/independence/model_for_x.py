"""Chooses the model of x given z, and conditions on what it releases.

`fixed.chosen` holds the columns of z's design matrix that y picked, and `is_required` marks those that a
remedy added. `options.is_plain` means that no estimator and no noise was given, `may_draw` that it is so
or the estimator is "posterior", and `names(...)` that the estimator is one of these strings.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm

from acss_ppl.base.arrays import Array, stream
from acss_ppl.base.tables import Column, read_column
from acss_ppl.conditioning.estimators.map import MAP
from acss_ppl.conditioning.estimators.mle import MLE
from acss_ppl.conditioning.estimators.penalized import Penalized
from acss_ppl.conditioning.estimators.penalties import SCAD
from acss_ppl.conditioning.estimators.problem import Estimator
from acss_ppl.independence.fixed import Fixed
from acss_ppl.independence.generalized.drawn import PosteriorDraw
from acss_ppl.independence.generalized.linear import CoSufficient, GaussianACSS, KnownMean
from acss_ppl.independence.generalized.method import condition_quietly
from acss_ppl.independence.inputs import (
    ROWS_A_COLUMN,
    family_by_type,
    fits_better_as_counts,
    values_for,
)
from acss_ppl.independence.options import Options
from acss_ppl.independence.regression.covariates import Covariates
from acss_ppl.independence.regression.glm import Estimate, Logit, NegativeBinomial, Regression
from acss_ppl.independence.regression.selection import drawn_for
from acss_ppl.independence.regression.sparse import universal_threshold
from acss_ppl.workflow.choosing import condition_model
from acss_ppl.workflow.pipeline import Conditioned

DESCRIPTIONS = {
    "continuous": "normal linear regression",
    "binary": "logistic regression",
    "count": "negative binomial regression",
    "categorical": "multinomial logistic regression",
    "ordered": "ordinal logistic regression",
    "model": "the model given",
    "method": "the method given",
    "oracle": "the mean and scale given",
}
MAX_COEFFICIENTS = 3_000
"""The limit for a regression of counts or categories. Each step of its fit costs their cube."""
_FEWEST_DEGREES_FOR_EXACT = 10
"""The exact test is the default if z leaves this many degrees of freedom, and a fifth of the rows'.
With fewer it has little power."""
_GROUP_ESTIMATORS = ("group_lasso", "group_scad", "sparse_group_lasso")


@dataclass(frozen=True, eq=False)
class ModelForX:
    """The column x, conditioned on what its model releases, and what the statistic must know of that."""

    conditioned: Conditioned
    family: str
    """A key of `DESCRIPTIONS`."""
    columns: Covariates | None = None
    """What x was regressed on without shrinkage, if the statistic should avoid exactly these."""
    active: Array | None = None
    """The columns of the whole matrix that were drawn for x, where there were too many to use all."""
    is_linear: bool = True
    """Whether the mean is the library's own, and so has no curves but those of `smooth`."""
    warnings: tuple[str, ...] = ()

    @property
    def draw(self) -> Estimate | None:
        """The posterior draw of a regression for counts or categories."""
        draw = self.conditioned.theta_hat.get("draw")
        return draw if isinstance(draw, Estimate) else None


def from_users_model(model: Any, n_rows: int, options: Options, seed: int) -> ModelForX:
    """Condition a user's PyMC or Bambi model, which must observe one vector of `n_rows` values."""
    conditioned = condition_model(model, options.estimator, options.setting, seed)
    blocks = conditioned.layout.blocks
    if len(blocks) > 1 or blocks[0].shape != (n_rows,):
        raise ValueError(
            f"The model must observe one vector with {n_rows} values, one for each row of y, "
            "and none missing."
        )
    unused = options.unused("x is a model", "family", "smooth", "groups")
    return ModelForX(conditioned, "model", is_linear=False, warnings=unused)


def family_for(x: Column, fixed: Fixed, options: Options) -> str:
    """Return the key of `DESCRIPTIONS` for x's model: the one that the options name, or x's type."""
    if options.x_mean is not None:
        return "oracle"
    if options.has_method:
        return "method"
    if options.family != "auto":
        return options.family
    family = family_by_type(x)
    may_be_counts = family == "continuous" and options.x_scale is None and options.may_draw
    if may_be_counts and fits_better_as_counts(values_for(x, family), fixed.covariates):
        return "count"
    return family


def from_column(x: Column, family: str, fixed: Fixed, options: Options, seed: int) -> ModelForX:
    """Condition x, whose `family` is from `family_for`, on what its model releases."""
    if family == "oracle":
        method = KnownMean(read_column(options.x_mean, "x_mean").numbers(), options.x_scale)
        unused = options.unused(
            "x_mean is given", "estimator", "sigma", "noise", "groups", "family", "smooth"
        )
        conditioned = condition_quietly(values_for(x, "continuous"), method, seed)
        return ModelForX(conditioned, "oracle", is_linear=False, warnings=unused)
    if family == "method":
        unused = options.unused(
            "the estimator is a Method, which takes its own settings",
            *("sigma", "noise", "x_scale", "groups", "family", "smooth"),
        )
        values = x.categories()[0] if x.is_categorical else x.numbers()
        conditioned = condition_quietly(values.astype(float), options.estimator, seed)
        return ModelForX(conditioned, "method", is_linear=False, warnings=unused)

    values = values_for(x, family)
    if family == "continuous":
        model = _continuous(values, fixed, options, seed)
    else:
        model = _discrete(values, family, fixed, options, seed)
    if options.names(*_GROUP_ESTIMATORS):
        return model
    unused = options.unused(f"only {', '.join(_GROUP_ESTIMATORS)} use it", "groups")
    return replace(model, warnings=model.warnings + unused)


def has_rows_for_exact(covariates: Covariates) -> bool:
    """Return whether conditioning on all the columns leaves enough degrees of freedom to test on."""
    left = covariates.degrees_of_freedom - len(covariates.sources)
    n_rows = len(covariates.matrix)
    return left >= max(_FEWEST_DEGREES_FOR_EXACT, n_rows / 5) or not covariates.sources.size


def _continuous(x: Array, fixed: Fixed, options: Options, seed: int) -> ModelForX:
    """Condition a continuous x: exactly, on a posterior draw of its columns, or by a form of aCSS."""
    covariates = fixed.covariates
    estimator = options.estimator
    if options.names("exact") or (options.is_plain and has_rows_for_exact(covariates)):
        conditioned = condition_quietly(x, CoSufficient(covariates, x_scale=options.x_scale), seed)
        is_all_labelled = fixed.n_labelled == x.size
        return ModelForX(conditioned, "continuous", covariates if is_all_labelled else None)
    if options.may_draw:
        active = _active_set([x], fixed, options, seed)
        columns = covariates.only(np.union1d(active, fixed.chosen))
        conditioned = condition_quietly(x, CoSufficient(columns, x_scale=options.x_scale), seed)
        return ModelForX(conditioned, "continuous", columns, active)
    if options.names("least_squares"):
        estimator = MLE()
    if isinstance(estimator, Estimator):
        model = _linear_model(x, covariates, options.x_scale)
        return ModelForX(condition_model(model, estimator, options.setting, seed), "continuous")
    method = GaussianACSS(
        covariates,
        "stepwise" if estimator is None else estimator,
        noise=options.noise,
        sigma=options.sigma,
        x_scale=options.x_scale,
        groups=options.groups,
    )
    is_linear = isinstance(method.estimator, str)
    return ModelForX(condition_quietly(x, method, seed), "continuous", is_linear=is_linear)


def _discrete(x: Array, family: str, fixed: Fixed, options: Options, seed: int) -> ModelForX:
    """Condition counts or categories on a posterior draw. A binary x may get a noisy fit instead."""
    covariates = fixed.covariates
    n, d = covariates.matrix.shape
    has_enough_rows = d <= n / ROWS_A_COLUMN
    if family == "binary":
        _require_logistic_options(options)
        wants_a_draw = options.names("posterior") or (options.is_plain and not has_enough_rows)
        if not wants_a_draw:
            default = (
                MAP()
                if has_enough_rows
                else Penalized(SCAD(0.4 * np.sqrt(n) * universal_threshold(d)))
            )
            model = _logistic_model(x, covariates)
            estimator = options.estimator or default
            return ModelForX(condition_model(model, estimator, options.setting, seed), family)
    elif options.x_scale is not None or not options.may_draw:
        raise ValueError(
            f"The model for x is a {DESCRIPTIONS[family]}, which is conditioned on a posterior "
            "draw: leave out estimator, noise, sigma and x_scale, or give a PyMC model for x."
        )
    if has_enough_rows:
        return _on_one_draw(x, family, covariates, np.zeros(d, bool), seed)
    active = _active_set(stand_ins(x, family), fixed, options, seed)
    kept = np.union1d(active, fixed.chosen)
    is_doubtful = ~np.isin(kept, active) & ~covariates.is_required[kept]
    drawn = _on_one_draw(x, family, covariates.only(kept), is_doubtful, seed)
    return replace(drawn, active=active)


def _require_logistic_options(options: Options) -> None:
    """Raise if `crt`'s options ask for a scale or an estimator that a binary x cannot have."""
    has_suitable_estimator = isinstance(options.estimator, Estimator | None) or options.names(
        "posterior"
    )
    if options.x_scale is not None or not has_suitable_estimator:
        raise ValueError(
            "x is binary, so its model is logistic: leave out x_scale, and use MAP(), "
            'MLE(), Penalized(...) or "posterior" as the estimator.'
        )


def stand_ins(x: Array, family: str) -> list[Array]:
    """Return columns of numbers whose linear regressions on z use the same columns as x's own does."""
    if family == "categorical":
        return [(x == code).astype(float) for code in np.unique(x)]
    return [np.log1p(x) if family == "count" else x]


def regression_for(x: Array, family: str, columns: Covariates) -> Regression:
    """Return the regression of counts or categories on the standardised `columns`."""
    standardised = columns.unit * np.sqrt(x.size)
    if family == "count":
        return NegativeBinomial(standardised, columns.intercept)
    return Logit(standardised, columns.intercept, int(x.max()) + 1, family == "ordered")


def _on_one_draw(
    x: Array, family: str, columns: Covariates, is_doubtful: Array, seed: int
) -> ModelForX:
    """Model x by a regression of its `family` on `columns`, and condition on one posterior draw.

    `is_doubtful` marks the columns that only y picked. They share a prior whose width is estimated.
    """
    regression = regression_for(x, family, columns)
    # `column_of` has an entry for each coefficient.
    if regression.column_of.size > MAX_COEFFICIENTS:
        raise ValueError(
            f"The {DESCRIPTIONS[family]} of x on z would have {regression.column_of.size:,} "
            f"coefficients; at most {MAX_COEFFICIENTS:,} can be fitted. Merge categories of x, or "
            "use fewer columns in z."
        )
    conditioned = condition_quietly(x, PosteriorDraw(regression, is_doubtful), seed)
    return ModelForX(conditioned, family, columns)


def _active_set(forms: list[Array], fixed: Fixed, options: Options, seed: int) -> Array:
    """Return the columns of z that are drawn for any of x's stand-ins, `forms`."""
    rng = stream(seed, "active set")
    sets = [drawn_for(values, fixed.covariates, rng, options.x_scale) for values in forms]
    return np.unique(np.concatenate(sets))


def _logistic_model(x: Array, covariates: Covariates) -> pm.Model:
    """Declare a logistic regression of x on z's standardised columns.

    The slopes have N(0, 2.5²) priors, and the intercept has N(0, 5²).
    """
    design = covariates.unit * np.sqrt(x.size)
    with pm.Model(model=None) as model:
        logits = 0
        if design.size:
            logits = pm.math.dot(design, pm.Normal("beta", 0, 2.5, shape=design.shape[1]))
        intercept = pm.Normal("intercept", 0, 5) if covariates.intercept else 0
        pm.Bernoulli("x", logit_p=logits + intercept, observed=x.astype(int))
    return model


def _linear_model(x: Array, covariates: Covariates, x_scale: float | None) -> pm.Model:
    """Declare a normal regression of x on z with flat priors, and with the scale `x_scale` if known."""
    design = covariates.matrix
    with pm.Model(model=None) as model:
        mean = pm.math.dot(design, pm.Flat("beta", shape=design.shape[1])) if design.size else 0
        intercept = pm.Flat("intercept") if covariates.intercept else 0
        pm.Normal("x", mean + intercept, x_scale or pm.HalfFlat("x_scale"), observed=x)
    return model
