"""Every way in which one observed variable could be wider."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations
from typing import Any

import numpy as np
from scipy import fft

from acss_ppl.base.arrays import Array
from acss_ppl.base.splines import DEGREE, quantile_knots
from acss_ppl.checks.response import varies
from acss_ppl.mending.families import (
    FAMILIES,
    MEAN,
    MEMORY,
    SCALE,
    SHAPE_SLOT,
    THRESHOLDS,
    ZEROS_SLOT,
)
from acss_ppl.mending.formulas import Formula, call, rounded
from acss_ppl.mending.law import HURDLE, INFLATED
from acss_ppl.mending.plan import Plan, Step, Term
from acss_ppl.mending.response import Covariate
from acss_ppl.model.families import WIDER_FAMILIES

_MOST_MULTIPLIED, _MOST_FREED, _MOST_FIXED_LEVELS, _FEWEST_POOLED = 12, 8, 12, 5
_ROWS_A_LEVEL, _ROWS_A_SPLINE, _SPLINE_SIZES = 20, 12, (5, 8, 14)
_MOST_GROUPS, _FEWEST_ROWS_A_GROUP = 1500, 1.5
_FEWEST_STEPS, _HARMONICS = 24, (1, 2, 3, 6)


def widenings(plan: Plan, mean_scores: Array) -> Iterator[Step]:
    """Those that are not in `plan` yet. Each row's score for the mean tells which periods to try."""
    taken = {(step.key, step.form, step.along) for step in plan.steps}
    found = [*_families(plan), *_memory(plan), *_seasons(plan, mean_scores), *_products(plan)]
    for slot in dict.fromkeys(key.split()[0] for key in plan.slots if key != MEMORY):
        found += [*_lines_and_curves(plan, slot), *_of_factors(plan, slot)]
    for step in found:
        if (step.key, step.form, step.along) not in taken and plan.with_step(step).is_possible:
            yield step


def _step(
    plan: Plan, kind: str, slot: str, words: str, uses: Sequence[Covariate], form: str, *terms: Term
) -> Step:
    """A term of the thresholds goes to each gap between them."""
    each = tuple(
        replace(t, slot=key) for t in terms for key in plan.slots if key.split()[0] == slot
    )
    along = (" by " if kind == "slopes" else " × ").join(covariate.label for covariate in uses)
    of = {
        MEAN: "",
        ZEROS_SLOT: " in the share of zeros",
        THRESHOLDS: " in the gaps between thresholds",
    }
    return Step(
        plan.response.block.name,
        kind,
        slot,
        along,
        words + of.get(slot, f" in the {slot}"),
        each,
        {},
        tuple(uses),
        form,
    )


def _families(plan: Plan) -> Iterator[Step]:
    response, old = plan.response, plan.response.law.family
    y, law = response.y, response.law

    def step(slot: str, along: str, words: str, **changes: Any) -> Step:
        return Step(response.block.name, "family", slot, along, words, changes=changes)

    names = WIDER_FAMILIES.get(old.support, ())
    if old.support == "real" and y.min() > 0 and not (any(law.truncation) or law.censoring[0]):
        names += WIDER_FAMILIES["positive"]
    for family in (FAMILIES[name] for name in names if name not in (old.name, plan.family.name)):
        # The user's own parameters must all keep a use.
        if old.slots.get(SHAPE_SLOT) in (None, family.slots.get(SHAPE_SLOT)):
            slot = next((key for key in family.slots if key not in old.slots), MEAN)
            name = f"{plan.zeros}{family.name}" if plan.zeros in (INFLATED, HURDLE) else family.name
            yield step(slot, name, f"the family {name}", family=family)
    if (
        old.support not in ("count", "trials")
        or law.zeros
        or any(law.truncation)
        or any(law.censoring)
    ):
        return
    for zeros in (INFLATED, HURDLE) if y.min() == 0 else ("Truncated",):
        name = zeros if zeros == "Truncated" else zeros + plan.family.name
        words = {INFLATED: "extra zeros", HURDLE: "a hurdle at zero"}.get(
            zeros, "a truncation that rules out zeros"
        )
        if zeros != plan.zeros:
            yield step(ZEROS_SLOT, name, words, zeros=zeros)


def _memory(plan: Plan) -> Iterator[Step]:
    response = plan.response
    if response.series is not None and response.time is not None:
        within = f" within {response.series[2]}" if response.series[2] else ""
        along = response.time.label + within
        words = f"autoregressive errors along {along}"
        yield Step(
            response.block.name, "autoregression", MEAN, along, words, changes={"memory": True}
        )


def _line(slot: str, covariate: Covariate) -> Term:
    return Term(slot, covariate.name, covariate.centred)


def _lacking(slot: str, *covariates: Covariate) -> list[Term]:
    """Their plain terms, where the user's model has none."""
    return [
        Term(slot, each.label, factor=each) if each.levels else _line(slot, each)
        for each in covariates
        if slot != MEAN or not (each.is_fitted or each.has_a_basis)
    ]


def _lines_and_curves(plan: Plan, slot: str) -> Iterator[Step]:
    response = plan.response
    for x in dict.fromkeys([*response.numbers, *filter(None, [response.time])]):
        line, curve = _lacking(slot, x), partial(_step, plan, "curve", slot)
        if line:
            yield _step(plan, "term", slot, f"a term in {x.label}", [x], "line", *line)
        if x.n_values < 3 or slot not in (MEAN, SCALE, ZEROS_SLOT):
            continue
        if (
            x.values.min() > 0
            and x.values.max() > 1.5 * x.values.min()
            and response.scope[x.name].min() > 0
        ):
            logs = np.log(x.values)
            column = call("log", x.formula) - rounded(logs.mean(), logs.std())
            yield curve(
                f"the logarithm of {x.label}", [x], "log", Term(slot, f"log {x.name}", column)
            )
        square = Term(slot, f"{x.name} squared", x.centred**2)
        yield curve(f"the square of {x.label}", [x], "square", *line, square)
        if x.n_values <= np.clip(x.values.size // _ROWS_A_LEVEL, _MOST_FREED, 2 * _MOST_FREED):
            freed = Term(slot, f"{x.name} levels", factor=response.as_factor(x))
            yield _step(plan, "term", slot, f"{x.label} as a factor", [x], "factor", freed)
        for size in _SPLINE_SIZES if slot == MEAN else _SPLINE_SIZES[:1]:
            knots = quantile_knots(response.scope[x.name], size - 2)
            if size < min(x.n_values, x.values.size / _ROWS_A_SPLINE) and knots.size == size - 2:
                clamped = np.pad(knots, DEGREE, mode="edge")
                basis = Term(slot, f"{x.name} spline", Formula("spline", (x.formula, clamped, -1)))
                yield curve(f"a spline in {x.label}", [x], f"spline {size}", *line, basis)


def _of_factors(plan: Plan, slot: str) -> Iterator[Step]:
    response = plan.response
    for factor in response.factors:
        count, name = len(factor.levels), factor.label
        can_pool = (
            _FEWEST_POOLED <= count <= min(_MOST_GROUPS, factor.values.size / _FEWEST_ROWS_A_GROUP)
        )
        is_pooled = can_pool and (factor.is_grouping or count > _MOST_FIXED_LEVELS)
        if _lacking(slot, factor) and is_pooled and slot != THRESHOLDS:
            effects = Term(slot, f"{name} effects", factor=factor, is_pooled=True)
            yield _step(
                plan, "intercepts", slot, f"an effect for each {name}", [factor], "", effects
            )
        elif _lacking(slot, factor) and count <= _MOST_FIXED_LEVELS:
            yield _step(
                plan,
                "term",
                slot,
                f"the factor {name}",
                [factor],
                "factor",
                *_lacking(slot, factor),
            )
        if slot != MEAN or not (is_pooled or count <= _MOST_FIXED_LEVELS):
            continue
        for x in list(dict.fromkeys([*response.numbers, *filter(None, [response.time])]))[
            :_MOST_MULTIPLIED
        ]:
            means = np.bincount(factor.values, x.values) / np.bincount(factor.values)
            if np.allclose(x.values, means[factor.values]):
                continue
            if not is_pooled:
                product = Term(slot, f"{x.name} by {name}", x.centred, factor)
                words = f"the interaction of {x.label} with {name}"
                yield _step(
                    plan,
                    "product",
                    slot,
                    words,
                    [x, factor],
                    "",
                    *_lacking(slot, x, factor),
                    product,
                )
                continue
            # Groups may fan out from the covariate's zero, or cross near its middle.
            forms = {"centred": x.centred} | (
                {"": x.formula} if abs(x.values.mean()) < 3 * x.values.std() else {}
            )
            for form, column in forms.items():
                slopes = Term(slot, f"{x.name} slopes by {name}", column, factor, is_pooled=True)
                words = f"a slope of {x.label} for each {name}"
                yield _step(
                    plan, "slopes", slot, words, [x, factor], form, *_lacking(slot, x), slopes
                )


def _products(plan: Plan) -> Iterator[Step]:
    for a, b in combinations(plan.response.numbers[:_MOST_MULTIPLIED], 2):
        if varies(a.values * b.values):
            product = Term(MEAN, f"{a.name} by {b.name}", a.centred * b.centred)
            words = f"the product of {a.label} and {b.label}"
            yield _step(plan, "product", MEAN, words, [a, b], "", *_lacking(MEAN, a, b), product)


def _seasons(plan: Plan, scores: Array) -> Iterator[Step]:
    time = plan.response.time
    if time is None or (length := int(time.values.max()) + 1) < _FEWEST_STEPS:
        return
    totals = np.bincount(time.values.astype(int), scores - scores.mean())
    # Differences keep a drift from hiding a season.
    periods = set[float]()
    for series in (totals, np.diff(totals)):
        power = np.abs(fft.rfft(series, 8 * length))[24:]
        found = 8 * length / (24 + int(power.argmax()))
        is_whole = abs(1 / found - 1 / round(found)) < 0.4 / length
        periods |= {round(found), 2 * round(found)} if is_whole else {float(f"{found:.3g}")}
    for period in sorted(p for p in periods if 2 <= p <= length / 3):
        for count in (count for count in _HARMONICS if 2 * count <= period):
            angles = [2 * np.pi * k / period * time.formula for k in range(1, count + 1)]
            waves = [call(f, angle) for angle in angles for f in ("cos", "sin")][
                : int(min(period - 1, 2 * count))
            ]
            term = Term(MEAN, f"season {period:g}", Formula("stack", tuple(waves)))
            step = _step(
                plan,
                "season",
                MEAN,
                f"a season of {period:g} steps along {time.label}",
                [time],
                f"{period:g} {count}",
                term,
            )
            yield replace(step, along=f"{time.label}, every {period:g} steps")
