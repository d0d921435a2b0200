"""Checks the one thing that `crt` assumes: its model of x given z."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from acss_ppl.base.arrays import Array, batches
from acss_ppl.checks.context import Context, Given
from acss_ppl.checks.ranks import joint_pvalue, rank
from acss_ppl.checks.statistic import NUMBERS_A_BATCH, Statistic
from acss_ppl.conditioning.density.target import Target
from acss_ppl.independence.fixed import Fixed
from acss_ppl.independence.inputs import could_be_counts
from acss_ppl.independence.model_for_x import DESCRIPTIONS, ModelForX, has_room_for_exact, stand_ins
from acss_ppl.independence.neighbours import dependent_rows
from acss_ppl.independence.regression.glm import Logit
from acss_ppl.independence.regression.selection import drawn_for
from acss_ppl.independence.statistics import has_direction
from acss_ppl.model.residuals.marginals import gaussian_marginals
from acss_ppl.results.result import Result

CHECK_LEVEL = 0.01
"""How often the battery warns about a right model."""
SHARED_CURVE_LEVEL = 0.025
"""The same for a curve that y clearly has. Such a curve in x is what makes a false rejection."""
_SUSPECT_BELOW = 0.1
"""A p-value that someone might call a rejection."""
_N_COPIES = 199
_N_COPIES_OF_MANY_ROWS = 99
"""The fewest that can reach CHECK_LEVEL."""
_MANY_ROWS = 10_000
_MOST_COLUMNS = 40
"""The battery's cost grows with them. Misfit matters along the columns on which y depends."""
_FEWEST_EFFECTIVE_ROWS = 10
"""A sum over this many rows is near normal whatever their shape, so the shape need not be checked."""
_NEARLY_AS_STRONG = 0.8
"""A column is easier to act on than the fitted values, so it is named if it shows this much."""
_N_FLIPS = 99
_CONFIRMED_BELOW = 0.05
_SHAPES = ("skew", "tails")


def misfit_warnings(
    model: ModelForX, fixed: Fixed, result: Result, statistic: object, weights: Array | None
) -> tuple[str, ...]:
    """`weights` are those of a built-in statistic."""
    target = model.conditioned.target
    if target is None:
        return ()
    check = _Check(model, fixed, target)
    if model.family == "method":
        return check.neighbours()
    return (
        *check.neighbours(),
        *check.many_weak_effects(result.pvalue),
        *_misfit(check, result, statistic, weights),
    )


def _misfit(
    check: _Check, result: Result, statistic: object, weights: Array | None
) -> tuple[str, ...]:
    model, fixed, target = check.model, check.fixed, check.target
    names = _what_matters(model, statistic, weights)
    could_be_a_curve = "trend" in names and model.family != "categorical"
    has_curves = could_be_a_curve and result.pvalue <= _SUSPECT_BELOW and bool(fixed.curves)
    is_signed = weights is not None and has_direction(str(statistic), model, weights)
    values: dict[tuple[str, int], list[Array]] = {}
    along_curves, apart_from_curves = [], []
    for stack in _stacks(target, result):
        for name in names:
            for view, residuals in enumerate(check.residuals(stack, name)):
                values.setdefault((name, view), []).append(check.of_all(name, residuals))
        if has_curves:
            along_curves.append(check.along_curves_of_y(stack))
        if has_curves and is_signed and weights is not None:
            apart_from_curves.append(check.apart_from_curves_of_y(stack, weights[:, 0]))
    found = _by_battery(check, values) if values else None
    if found is None and has_curves:
        side = "greater" if result.statistic > 0 else "less"
        found = _by_shared_curve(
            check, along_curves, apart_from_curves, side if is_signed else "two-sided"
        )
    return () if found is None else (found,)


def assumes_few_confounders(model: ModelForX, fixed: Fixed) -> bool:
    """Whether x's own regression had to leave columns out, or to shrink them away."""
    is_ours = model.family not in ("model", "method", "oracle")
    is_wide = len(fixed.covariates.sources) >= fixed.covariates.freedom
    return is_ours and (
        is_wide or (model.active is not None and not has_room_for_exact(fixed.covariates))
    )


def _is_sorted(columns: Array) -> bool:
    """By one numeric column, or so that each category's rows are together."""
    steps = np.diff(columns, axis=0)
    n_runs = 1 + np.count_nonzero(steps.any(axis=1))
    is_monotone = columns.shape[1] == 1 and not (steps.max() > 0 > steps.min())
    return bool(is_monotone or (columns.shape[1] > 1 and n_runs <= columns.shape[1] + 1))


def _apart_from(values: Array, columns: Array) -> Array:
    return values - columns @ np.linalg.lstsq(columns, values)[0]


def _by_battery(check: _Check, values: dict[tuple[str, int], list[Array]]) -> str | None:
    rankings = {
        key: rank(np.concatenate(parts), Statistic(key[0], None).alternative)
        for key, parts in values.items()
    }
    joint = joint_pvalue(list(rankings.values()))
    if joint > CHECK_LEVEL:
        return None
    threshold = max(CHECK_LEVEL, min(ranking.pvalue for ranking in rankings.values()))
    flagged = [key for key, ranking in rankings.items() if ranking.pvalue <= threshold]
    # A missed curve also shows as spread and shape, so the causes are tried in that order.
    has_rival = any(name != "trend" for name, _ in flagged)
    level = CHECK_LEVEL if has_rival else _CONFIRMED_BELOW
    for name, view in flagged:
        if name != "trend" or check.confirms_trend(view, level):
            return check.message(name, check.locate(name, view), joint)
    return None


def _by_shared_curve(
    check: _Check, along_curves: list[Array], apart_from_curves: list[Array], side: str
) -> str | None:
    """`side` is the direction in which a curve in x would have pushed the test's result."""
    along = np.vstack(along_curves)
    pvalue = rank(along.sum(axis=1), side).pvalue
    position = list(check.fixed.curves)[np.abs(along[0] - along.mean(axis=0)).argmax()]
    if pvalue <= SHARED_CURVE_LEVEL:
        return check.message("trend", position, pvalue)
    if pvalue > _SUSPECT_BELOW or not apart_from_curves:
        return None
    if rank(np.concatenate(apart_from_curves), side).pvalue <= _SUSPECT_BELOW / 2:
        return None
    return (
        f"The result rests on a curve in y along {check.place(position)}: without that part of y "
        "it is not significant. A curve in x's mean that is too faint to prove would be enough to "
        f"cause it. {check.advice_on_trend(position)}"
    )


def _what_matters(model: ModelForX, statistic: object, weights: Array | None) -> list[str]:
    """The battery's statistics for the kinds of misfit that could mislead this statistic."""
    # A user's own estimator may follow curves, and its copies are too narrow along what it fitted.
    names = ["trend"] if model.is_linear or model.family != "continuous" else []
    if model.family in ("binary", "categorical", "ordered"):
        return names
    is_a_sum = weights is not None and statistic != "nonlinear"
    if not (is_a_sum and (statistic == "studentised" or model.family == "count")):
        names.append("unequal_variance")
    if weights is not None and is_a_sum:
        squares = weights**2
        if np.all(squares.sum(axis=0) ** 2 >= _FEWEST_EFFECTIVE_ROWS * np.sum(squares**2, axis=0)):
            return names
    return [*names, *_SHAPES]


def _stacks(target: Target, result: Result) -> Iterator[Array]:
    """The data and then copies, in batches."""
    rng = target.private_rng("check of the model")
    count = _N_COPIES if target.layout.size <= _MANY_ROWS else _N_COPIES_OF_MANY_ROWS
    if target.exact is None:
        count = min(count, len(result.null_distribution))
    for part in batches(count, target.layout.size, NUMBERS_A_BATCH):
        if target.exact is None:
            copies = result.copies.record.values[part]
        else:
            copies = target.exact(rng, part.stop - part.start)
        yield copies if part.start else np.vstack([target.observed, copies])


@dataclass(frozen=True, eq=False)
class _Check:
    model: ModelForX
    fixed: Fixed
    target: Target

    @cached_property
    def positions(self) -> list[int]:
        """The columns of the table to look along."""
        covariates = self.fixed.covariates
        limit = min(_MOST_COLUMNS, max(len(covariates.matrix) // 4, 1))
        if len(covariates.table.columns) <= limit:
            return list(range(len(covariates.table.columns)))
        active = np.zeros(0, int) if self.model.active is None else self.model.active
        by_interest = [
            *self.fixed.curves,
            *covariates.sources[active],
            *covariates.sources[self.fixed.chosen],
        ]
        return [int(position) for position in dict.fromkeys(by_interest)][:limit]

    def residuals(self, stack: Array, name: str) -> list[Array]:
        """One stack of residuals, or one for each category."""
        marginals, draw = self.target.marginals, self.model.draw
        if self.model.family == "categorical":
            assert draw is not None and isinstance(draw.regression, Logit)
            chances = draw.regression.probabilities(draw.theta).T
            return [(stack == code) - chance for code, chance in enumerate(chances)]
        if self.model.family in ("binary", "ordered"):
            return [stack - marginals.mean]
        if self.model.family == "count" and name == "trend":
            return [(stack - marginals.mean) / marginals.scale]
        return [marginals.normal_scores(stack)]

    def neighbours(self) -> tuple[str, ...]:
        fixed, model, n = self.fixed, self.model, self.fixed.n_labelled
        if not fixed.responses.size:
            return ()
        z, observed = fixed.labelled, self.target.observed
        if len(z.sources) > z.freedom / 2:
            z = z.only(
                fixed.chosen[: fixed.chosen.size // 4] if model.active is None else model.active
            )
        of_x = np.vstack(self.residuals(observed[None], "trend")).T[:n]
        # Rows that were sorted by x or by y have an order that says nothing of their neighbours.
        x_is_sorted, y_is_sorted = _is_sorted(observed[:n, None]), _is_sorted(fixed.responses)
        of_y, basis = fixed.standardised, z.basis
        if x_is_sorted and not y_is_sorted:
            of_y = _apart_from(of_y, np.column_stack([basis, of_x]))
        elif y_is_sorted and not x_is_sorted:
            of_x = _apart_from(of_x, np.column_stack([basis, of_y]))
        return dependent_rows(np.nan_to_num(of_x), of_y, basis)

    def many_weak_effects(self, pvalue: float) -> tuple[str, ...]:
        """Whether x's residual beyond its drawn columns leans on all the others at once."""
        model, z = self.model, self.fixed.covariates
        if not assumes_few_confounders(model, self.fixed):
            return ()
        rng = self.target.private_rng("weak effects")
        xs = np.array(stand_ins(self.target.observed, model.family))
        active = drawn_for(xs[0], z, rng) if model.active is None else model.active
        basis = z.only(active).basis

        def leaning(values: Array) -> Array:
            left = values - values @ basis @ basis.T
            return np.sum((left @ z.unit) ** 2, axis=1) / (np.sum(left**2, axis=1) + 1e-300)

        by_chance = leaning(rng.normal(size=(_N_COPIES, xs.shape[1])))
        found = rank(np.append(leaning(xs).mean(), by_chance), "greater").pvalue
        if found > (SHARED_CURVE_LEVEL if pvalue <= _SUSPECT_BELOW else CHECK_LEVEL):
            return ()
        return (
            f"x seems to have many weak effects from the columns of z (p ≤ {found:.2g}), beyond the "
            "few that could be picked out. If y shares them, the p-value may be far too small. Use "
            "fewer columns, or more rows: unlabelled=(x, z) takes rows without y.",
        )

    def of_all(self, name: str, residuals: Array) -> Array:
        return Statistic(name, None)(residuals, self.target.layout, lambda: self._everywhere)

    def along_curves_of_y(self, stack: Array) -> Array:
        """A column for each curve. They are studentised, so that a changing spread is no curve."""
        bends = np.array(list(self.fixed.curves.values())).T
        residuals = (stack - self.target.marginals.mean)[:, : len(bends)]
        error = np.linalg.norm(residuals * bends.sum(axis=1), axis=1, keepdims=True)
        return residuals @ bends / np.maximum(error, 1e-300)

    def apart_from_curves_of_y(self, stack: Array, weights: Array) -> Array:
        bends = np.array(list(self.fixed.curves.values())).T
        straight = weights - bends @ np.linalg.lstsq(bends, weights)[0]
        return (stack - self.target.marginals.mean)[:, : weights.size] @ straight

    def confirms_trend(self, view: int, level: float) -> bool:
        """Wide or wild residuals at a column's ends also look like a trend, but keep that look
        when their signs are flipped at random.
        """
        if self.model.family not in ("continuous", "count", "oracle"):
            return True
        observed = self.residuals(self.target.observed[None], "trend")[view]
        rng = self.target.private_rng("signs")
        values = [self.of_all("trend", observed)]
        for part in batches(_N_FLIPS, observed.size, NUMBERS_A_BATCH):
            signs = rng.choice([-1, 1], (part.stop - part.start, observed.size))
            values.append(self.of_all("trend", signs * observed))
        return rank(np.concatenate(values), "greater").pvalue <= level

    @cached_property
    def _everywhere(self) -> Context:
        return self._along(self.positions, with_fitted=True)

    def _along(self, positions: list[int], with_fitted: bool) -> Context:
        covariates, n = self.fixed.covariates, self.target.layout.size
        is_used = np.isin(covariates.sources, positions)
        # A user's model may have left a column out, and a straight trend along it is then news.
        is_known = is_used if n > _MANY_ROWS else np.isin(covariates.sources, self.positions)
        known = covariates.matrix[:, is_known & self.model.is_linear]
        columns = covariates.matrix[:, is_used & ~covariates.is_bend]
        if with_fitted:
            columns = np.column_stack([self.target.marginals.mean, columns])
        context = Context(self.target.layout, gaussian_marginals(np.zeros(n), np.ones(n)), known)
        return context.given(Given(covariates=columns))

    def locate(self, name: str, view: int) -> int | None:
        """The column along which the misfit is plainest; None for the fitted values or the shape."""
        if name in _SHAPES or not self.positions:
            return None
        observed = self.residuals(self.target.observed[None], name)[view]

        def strength(context: Context) -> float:
            return float(Statistic(name, None)(observed, self.target.layout, lambda: context)[0])

        strengths = [strength(self._along([k], with_fitted=False)) for k in self.positions]
        if max(strengths) < _NEARLY_AS_STRONG * strength(self._everywhere):
            return None
        return self.positions[int(np.argmax(strengths))]

    def place(self, position: int | None) -> str:
        if position is None:
            return "its fitted values"
        return f"column {self.fixed.covariates.table.names[position]!r}"

    def advice_on_trend(self, position: int | None) -> str:
        covariates = self.fixed.covariates
        if not self.model.is_linear:
            return "Add that pattern to the model."
        if position is not None and not covariates.is_bend[covariates.sources == position].any():
            column = covariates.table.columns[position]
            if not column.is_categorical:
                return f"Pass smooth=[{column.name!r}], or smooth=True for every column."
        first = "Add" if covariates.is_bend.any() else "Pass smooth=True, add"
        return f"{first} products of columns to z, or give a PyMC model for x."

    def message(self, name: str, position: int | None, pvalue: float) -> str:
        family, where = self.model.family, self.place(position)
        if name == "trend":
            fault = f"x's mean follows a pattern along {where} that it misses"
            advice = self.advice_on_trend(position)
        elif name == "unequal_variance":
            fault = f"x's spread changes along {where}"
            advice = 'Pass statistic="studentised", which allows for that, or transform x.'
        else:
            fault = "x's residuals are skewed, or have other tails than it says"
            advice = (
                "This statistic is sensitive to that. Transform x, or give a PyMC model for it."
            )
        is_named = self.model.columns is None  # Otherwise a model for counts was tried.
        if family == "continuous" and is_named and could_be_counts(self.target.observed):
            advice += ' If x is a count, pass family="count" and no estimator.'
        return (
            f"The model for x ({DESCRIPTIONS[family]}) does not fit: {fault} (p ≤ {pvalue:.2g}). "
            f"The test can then reject although x and y are independent given z. {advice}"
        )
