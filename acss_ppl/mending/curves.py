"""The curves that steps add, as numbers that a plot or a file can hold."""

from __future__ import annotations

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.mending.approximation import Expanded
from acss_ppl.mending.effects import AverageEffects
from acss_ppl.model.design.terms import AUTOREGRESSION, GROUP_MEAN, SEASON
from acss_ppl.model.families import MEAN, SCALE
from acss_ppl.results.comparison import Curve

_N_POINTS = 40
_N_POINTS_OF_A_SEASON = 400
_MAX_DRAWS = 400
_MIN_DRAWS = 40
_WORK = 5e7
_MAX_ROWS_SHOWN = 3000


def curves_of(
    expanded: Expanded, effects: AverageEffects, thetas: Array, betas: Array
) -> dict[str, Curve]:
    """Return, by variable, the curve along each number that a new term reads."""
    response = expanded.own.response
    if expanded.specification.predictor_widths[MEAN]:
        return {}
    terms = [t for t in expanded.expansion.terms if t.function not in (AUTOREGRESSION, GROUP_MEAN)]
    curves = {}
    for name in dict.fromkeys(name for term in terms for name in term.variables):
        variable = response.variables[name]
        if variable.is_factor or variable.is_attribute:
            continue
        own = [term for term in terms if name in term.variables]
        n_points = _N_POINTS_OF_A_SEASON if any(t.function == SEASON for t in own) else _N_POINTS
        grid = np.unique(variable.values)
        grid = grid if grid.size <= 2 else np.linspace(grid[0], grid[-1], n_points)
        is_of_the_scale = all(term.parameter == SCALE for term in own) and not response.width
        curve_along = _curve_of_the_scale if is_of_the_scale else _curve_of_the_mean
        curves[name] = curve_along(expanded, effects, name, grid, thetas, betas)
    return curves


def _fitted_means(expanded: Expanded, thetas: Array, betas: Array) -> Array:
    thetas, betas = thetas[:_MIN_DRAWS], betas[:_MIN_DRAWS]
    predictors = expanded.predictors(expanded.own(thetas), betas, expanded.blocks)
    return expanded.rows.mean(predictors, expanded.own.fixed(thetas[0]))[..., 0].mean(axis=0)


def _residuals(expanded: Expanded, thetas: Array, betas: Array) -> Array:
    """Return the data less their fitted means; NaN where a row is censored."""
    fixed, y = expanded.own.fixed(thetas[0]), expanded.own.y
    is_censored = (y == fixed.get("upper", np.nan)) | (y == fixed.get("lower", np.nan))
    return np.where(
        is_censored, np.nan, y / fixed.get("trials", 1) - _fitted_means(expanded, thetas, betas)
    )


def _curve(label: str, grid: Array, draws: Array, x: Array, points: Array) -> Curve:
    shown = np.unique(np.linspace(0, x.size - 1, _MAX_ROWS_SHOWN).astype(int))
    centre, sd = draws.mean(axis=1), draws.std(axis=1)
    # With few draws, their quantiles would make a ragged band.
    low, high = (centre - 1.96 * sd, centre + 1.96 * sd)
    if draws.shape[1] >= _MAX_DRAWS:
        low, high = np.quantile(draws, [0.025, 0.975], axis=1)
    return Curve(label, grid, centre, low, high, x[shown], points[shown])


def _curve_of_the_mean(
    expanded: Expanded, effects: AverageEffects, name: str, grid: Array, thetas: Array, betas: Array
) -> Curve:
    """Return the mean with every row's variable at each point, and the partial residuals about it."""
    x = expanded.own.response.variables[name].values
    work = (
        grid.size
        * expanded.own.n_rows
        * (len(expanded.rows.slots) + expanded.rows.cost_of_the_mean)
    )
    count = int(np.clip(_WORK / work, _MIN_DRAWS, _MAX_DRAWS))
    settings = (effects.setting(name, np.full(x.shape, point)) for point in grid)
    draws = np.array(
        [
            effects.average_means(expanded, s, name, thetas[:count], betas[:count])[:, 0]
            for s in settings
        ]
    )
    points = np.interp(x, grid, draws.mean(axis=1)) + _residuals(expanded, thetas, betas)
    return _curve(f"mean of {expanded.own.response.name}", grid, draws, x, points)


def _curve_of_the_scale(
    expanded: Expanded, effects: AverageEffects, name: str, grid: Array, thetas: Array, betas: Array
) -> Curve:
    """Return the new terms' factor on the scale, and for real data the residuals' sizes in its units."""
    specification = expanded.specification
    values = {key: variable.values for key, variable in expanded.own.response.variables.items()}
    x = values[name]
    slot = (specification.term_predictors[SCALE], 0)
    logs = np.zeros((grid.size, len(betas)))
    for k, point in enumerate(grid):
        for block in expanded.blocks_at(values | {name: np.full(x.shape, point)}):
            if block.slot == slot and isinstance(block.matrix, np.ndarray):
                logs[k] += betas[:, block.places] @ block.matrix.mean(axis=0)
    at_the_rows = np.array([np.interp(x, grid, logs.mean(axis=1))])
    factors = np.exp(logs - at_the_rows.mean())
    points = np.full(x.size, np.nan)
    if specification.family.kind == "real":
        sizes = np.abs(_residuals(expanded, thetas, betas))
        points = sizes / np.nanmean(sizes / np.interp(x, grid, factors.mean(axis=1)))
    family = specification.parent.family if specification.keeps(SCALE) else specification.family
    label = f"{family.parameters[SCALE].name}, relative to its typical value"
    return _curve(label, grid, factors, x, points)
