"""The curves that steps add, as numbers that a plot or a file can hold."""

from __future__ import annotations

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.mending.effects import AverageEffects
from acss_ppl.mending.numeric import NumericExpansion
from acss_ppl.model.design.terms import AUTOREGRESSION, GROUP_MEAN, SEASON
from acss_ppl.model.families import MEAN, SCALE
from acss_ppl.results.comparison import Curve

_N_POINTS = 40
"""The number of points on a curve's grid."""
_N_POINTS_OF_A_SEASON = 400
"""The same for a season, whose curve may have many periods."""
_MAX_DRAWS = 400
"""The most draws for a curve of the mean. With so many, a band is their quantiles."""
_MIN_DRAWS = 40
"""The fewest draws for it, and the number that give the rows' fitted means."""
_WORK = 5e7
"""The arithmetic operations for one curve, which set the number of draws between those two."""
_MAX_ROWS_SHOWN = 3000
"""The most rows that are kept as points beside a curve."""


def curves_of(
    numeric: NumericExpansion, effects: AverageEffects, thetas: Array, betas: Array
) -> dict[str, Curve]:
    """Return, by variable, the curve along each numeric variable that a new term reads.

    `thetas` and `betas` are posterior draws of the user's parameters and of the new coefficients.
    """
    response = numeric.user_predictors.response
    # A mean that is a vector for each row has no one curve.
    if numeric.specification.predictor_widths[MEAN]:
        return {}
    terms = [t for t in numeric.expansion.terms if t.function not in (AUTOREGRESSION, GROUP_MEAN)]
    curves = {}
    for name in dict.fromkeys(name for term in terms for name in term.variables):
        variable = response.variables[name]
        if variable.is_factor or variable.is_attribute:
            continue
        its_terms = [term for term in terms if name in term.variables]
        n_points = (
            _N_POINTS_OF_A_SEASON if any(t.function == SEASON for t in its_terms) else _N_POINTS
        )
        grid = np.unique(variable.values)
        grid = grid if grid.size <= 2 else np.linspace(grid[0], grid[-1], n_points)
        is_of_the_scale = all(term.parameter == SCALE for term in its_terms) and not response.width
        curve_along = _curve_of_the_scale if is_of_the_scale else _curve_of_the_mean
        curves[name] = curve_along(numeric, effects, name, grid, thetas, betas)
    return curves


def _fitted_means(numeric: NumericExpansion, thetas: Array, betas: Array) -> Array:
    """Return each row's mean, averaged over the first few draws."""
    thetas = thetas[:_MIN_DRAWS]
    betas = betas[:_MIN_DRAWS]
    predictors = numeric.predictors(numeric.user_predictors(thetas), betas, numeric.blocks)
    means = numeric.rows.mean(predictors, numeric.user_predictors.fixed(thetas[0]))
    return means[..., 0].mean(axis=0)


def _residuals(numeric: NumericExpansion, thetas: Array, betas: Array) -> Array:
    """Return the data less their fitted means; NaN where a row is censored."""
    fixed = numeric.user_predictors.fixed(thetas[0])
    y = numeric.user_predictors.y
    # A limit that the distribution lacks is NaN, which equals no value.
    is_censored = (y == fixed.get("upper", np.nan)) | (y == fixed.get("lower", np.nan))
    return np.where(
        is_censored, np.nan, y / fixed.get("trials", 1) - _fitted_means(numeric, thetas, betas)
    )


def _curve(label: str, grid: Array, draws: Array, x: Array, points: Array) -> Curve:
    """Return the mean and 95% band of `draws`, of shape (grid, draws), with the rows' `points` at `x`."""
    shown = np.unique(np.linspace(0, x.size - 1, _MAX_ROWS_SHOWN).astype(int))
    centre = draws.mean(axis=1)
    sd = draws.std(axis=1)
    # With few draws, their quantiles would make a ragged band.
    low = centre - 1.96 * sd
    high = centre + 1.96 * sd
    if draws.shape[1] >= _MAX_DRAWS:
        low, high = np.quantile(draws, [0.025, 0.975], axis=1)
    return Curve(label, grid, centre=centre, low=low, high=high, x=x[shown], points=points[shown])


def _curve_of_the_mean(
    numeric: NumericExpansion,
    effects: AverageEffects,
    name: str,
    grid: Array,
    thetas: Array,
    betas: Array,
) -> Curve:
    """Return the mean with every row's variable at each point, and the partial residuals about it."""
    x = numeric.user_predictors.response.variables[name].values
    work = (
        grid.size
        * numeric.user_predictors.n_rows
        * (len(numeric.rows.coordinates) + numeric.rows.cost_of_the_mean)
    )
    count = int(np.clip(_WORK / work, _MIN_DRAWS, _MAX_DRAWS))
    settings = (effects.setting(name, np.full(x.shape, point)) for point in grid)
    draws = np.array(
        [
            effects.average_means(numeric, s, name, thetas[:count], betas[:count])[:, 0]
            for s in settings
        ]
    )
    points = np.interp(x, grid, draws.mean(axis=1)) + _residuals(numeric, thetas, betas)
    return _curve(f"mean of {numeric.user_predictors.response.name}", grid, draws, x, points)


def _curve_of_the_scale(
    numeric: NumericExpansion,
    effects: AverageEffects,
    name: str,
    grid: Array,
    thetas: Array,
    betas: Array,
) -> Curve:
    """Return the new terms' factor on the scale, and for real data the residuals' sizes in its units."""
    specification = numeric.specification
    values = {
        key: variable.values for key, variable in numeric.user_predictors.response.variables.items()
    }
    x = values[name]
    coordinate = (specification.term_predictors[SCALE], 0)
    logs = np.zeros((grid.size, len(betas)))
    for k, point in enumerate(grid):
        for block in numeric.blocks_at(values | {name: np.full(x.shape, point)}):
            if block.coordinate == coordinate and isinstance(block.matrix, np.ndarray):
                logs[k] += betas[:, block.indices] @ block.matrix.mean(axis=0)
    at_the_rows = np.array([np.interp(x, grid, logs.mean(axis=1))])
    factors = np.exp(logs - at_the_rows.mean())
    points = np.full(x.size, np.nan)
    if specification.family.kind == "real":
        sizes = np.abs(_residuals(numeric, thetas, betas))
        points = sizes / np.nanmean(sizes / np.interp(x, grid, factors.mean(axis=1)))
    family = specification.parent.family if specification.keeps(SCALE) else specification.family
    label = f"{family.parameters[SCALE].name}, relative to its typical value"
    return _curve(label, grid, factors, x, points)
