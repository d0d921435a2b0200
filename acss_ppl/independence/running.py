"""One test of conditional independence, with its checks and remedies. It raises no warnings.

The steps follow the order in which one misfit can pass for another: the mean (`mean_terms`), the
rows (`row_terms`), the spread and the shape (`assumption`), and weak confounders
(`weak_confounders`). A misfit that no remedy removes leaves the result without a p-value.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special, stats

from acss_ppl.base.arrays import Array, stream
from acss_ppl.base.errors import NoVerdict, reasons_for_no_verdict
from acss_ppl.base.tables import Column
from acss_ppl.checks.statistic import Statistic
from acss_ppl.independence.assumption import (
    Misfit,
    assumes_few_confounders,
    find_misfit,
    has_dependent_rows,
    weak_effect_warnings,
)
from acss_ppl.independence.fixed import Fixed
from acss_ppl.independence.inputs import values_for
from acss_ppl.independence.mean_terms import MeanTerms, with_mean_terms
from acss_ppl.independence.model_for_x import DESCRIPTIONS, ModelForX, family_for, from_column
from acss_ppl.independence.options import Options
from acss_ppl.independence.row_terms import with_row_terms
from acss_ppl.independence.statistics import built_in, has_direction, weights_for
from acss_ppl.independence.weak_confounders import safer_pvalue
from acss_ppl.results.display import Status
from acss_ppl.results.result import Result
from acss_ppl.workflow.pipeline import run_test

_MOST_BYTES_OF_COPIES = 1e9
_NEAR_THE_FLOOR = 0.02
"""A sampled p-value this small may be limited by the number of copies."""
_MOST_TERMS_NAMED = 8
FEW_CONFOUNDERS = (
    "With so many columns, the test assumes that the confounders are few, or stand out."
)
DEPENDENT_ROWS = NoVerdict(
    "Neighbouring rows are dependent in what z leaves of both x and y, as in a time series with "
    "serial correlation, a trend, or rows sorted by site. The test needs independent rows, and "
    "can otherwise reject although x and y are unrelated. Add to z the site, the time or the "
    "earlier values of x and y; or give a PyMC model for x with that dependence. crt tries lags and "
    "trends itself only with its own statistic and regression, and with no unlabelled rows."
)

AsGiven = Callable[[], tuple[Any, Any]]
"""Returns y and z as a user's statistic gets them."""


@dataclass(frozen=True, repr=False, eq=False)
class IndependenceResult(Result):
    """The result of `crt`.

    Its `details` add x's `family`, the `columns` of z that were picked, the `remedies` that were applied,
    whether a `misfit` remains, the `names` of x and y, and whether the statistic `is_signed`.
    """

    def _title(self) -> str:
        return "The test of conditional independence"

    def _status(self) -> Status:
        return "neutral"

    def _conclusion(self) -> str:
        names = self.details.get("names", {})
        x, y = (f"{role} ({names[role]!r})" if role in names else role for role in "xy")
        if self._is_rejected:
            return f"Given z, {x} and {y} are dependent"
        return f"There is no clear evidence that {x} and {y} are dependent given z"

    def _explanation(self) -> list[str]:
        """Return what was found, what was done to the test, what it assumes, and what it leaves open."""
        model = DESCRIPTIONS[self.details["family"]]
        if "columns" in self.details:
            model += f" on {len(self.details['columns'])} of the columns of z"
        lines = [
            *self.details.get("remedies", ()),
            f"The test rests on a model for x given z: {model}.",
        ]
        is_signed = self.details.get("is_signed", False)
        if not self._is_rejected:
            untested = (
                'Not tested: a curve or a change in spread. statistic="nonlinear" looks for those.'
            )
            return [*lines, untested] if is_signed else lines
        direction = f"A higher x goes with a {'higher' if self._is_high() else 'lower'} y."
        caution = (
            "This does not show that x causes y: a confounder that z lacks would look the same."
        )
        return [direction if is_signed else "", *lines, caution]


@dataclass(frozen=True, eq=False)
class _Setup:
    """A conditioned model for x, and what was done to reach it."""

    x: Column | None
    """None for a user's model."""
    base: Fixed
    """y and z before the search for splines and products."""
    terms: MeanTerms
    model: ModelForX
    remedies: tuple[str, ...] = ()
    """All but the splines and products."""
    is_serial: bool = False
    """Whether the rows are dependent, so that a standard error must allow for what is left of that."""

    @property
    def fixed(self) -> Fixed:
        """What the test holds fixed: y, and z with the terms that have been added to it."""
        return self.terms.fixed


def run_crt(
    x: Column | ModelForX,
    fixed: Fixed,
    as_given: AsGiven,
    options: Options,
    seed: int,
    notes: Iterable[str] = (),
    most_copies: int = 0,
) -> IndependenceResult:
    """Test the column `x`, or a user's conditioned model of it, against y.

    `notes` become warnings. A sampled p-value near its floor is taken again with `most_copies`.
    """
    setup = _set_up(x, fixed, options, seed)
    reasons: list[str] = []
    if options.check and has_dependent_rows(setup.model, setup.fixed):
        remedied = _with_independent_rows(setup, options, seed)
        if remedied is None:
            reasons.append(DEPENDENT_ROWS)
        else:
            setup = remedied
            options = replace(options, statistic="studentised")
    reasons += setup.terms.warnings

    result, weights = _test(setup, as_given, options, seed)
    if options.check and not reasons:
        while misfit := find_misfit(setup.model, setup.fixed, result, options, weights):
            remedy = _remedy_for(misfit, setup, options, seed)
            if remedy is None:
                reasons.append(NoVerdict(misfit.message))
                break
            setup, options = remedy
            result, weights = _test(setup, as_given, options, seed)
        reasons += setup.terms.warnings

    # A p-value in closed form has no copies.
    is_sampled = result.null_distribution.size > 0
    is_near_the_floor = is_sampled and result.pvalue <= _NEAR_THE_FLOOR
    if is_near_the_floor and most_copies > options.n_copies and not reasons:
        # To end below any level, either this p-value or the first must be below it: still valid.
        longer = replace(options, n_copies=most_copies, check=False)
        result = _test(setup, as_given, longer, seed)[0]

    if options.check and not reasons and assumes_few_confounders(setup.model, setup.fixed):
        has_safer_test = weights is not None and options.statistic != "nonlinear"
        # `active` is None unless x's columns were drawn from among too many.
        has_safer_test &= setup.model.active is not None
        reasons += weak_effect_warnings(setup.model, setup.fixed, options, has_safer_test)
        if has_safer_test and weights is not None:
            setup, result = _with_safer_test(setup, result, weights, options, seed)
    is_signed = weights is not None and has_direction(result.statistic_name, setup.model, weights)
    result = replace(result, details=result.details | {"is_signed": is_signed})
    return _reported(result, setup, [*notes, *setup.model.warnings, *result.warnings, *reasons])


def _set_up(x: Column | ModelForX, fixed: Fixed, options: Options, seed: int) -> _Setup:
    """Add the splines and products that z needs, and condition x on what its model releases."""
    family = family_for(x, fixed, options) if isinstance(x, Column) else x.family
    # Only then can terms enter x's model. Otherwise they only shape the statistic's weights.
    is_our_mean = isinstance(x, Column) and options.fits_a_linear_mean(family)
    terms = MeanTerms(fixed)
    if options.check:
        values = values_for(x, family) if isinstance(x, Column) and is_our_mean else None
        terms = with_mean_terms(values, family, fixed, options)
    if isinstance(x, ModelForX):
        return _Setup(None, fixed, terms, x)
    model = from_column(x, family, terms.fixed if is_our_mean else fixed, options, seed)
    return _Setup(x, fixed, terms, model)


def _with_independent_rows(setup: _Setup, options: Options, seed: int) -> _Setup | None:
    """Set the test up again with a trend, cycles or lags in z. Return None if that does not help."""
    family = setup.model.family
    if setup.x is None or not options.fits_a_linear_mean(family):
        return None
    # Lags leave some dependence, which only a studentised statistic can allow for.
    if options.statistic not in ("auto", "studentised"):
        return None
    # Groups are written for z as given, and unlabelled rows have no earlier y.
    if options.groups is not None or len(setup.x) > setup.base.n_labelled:
        return None
    rows = with_row_terms(values_for(setup.x, family), family, setup.base)
    if rows is None:
        return None
    remedy = (
        "Neighbouring rows are dependent, so the statistic was studentised by a long-run variance, "
        f"and z was given {_in_words(rows.names)}."
    )
    if rows.n_dropped:
        first = "row is" if rows.n_dropped == 1 else f"{rows.n_dropped} rows are"
        remedy += (
            f" The test is of x and y in the same row, given the rows before; the first {first} "
            "left out."
        )
    x = setup.x.take(slice(rows.n_dropped, None))
    remedied = _set_up(x, rows.fixed, replace(options, family=family), seed)
    if has_dependent_rows(remedied.model, remedied.fixed):
        return None
    return replace(remedied, remedies=(remedy,), is_serial=True)


def _remedy_for(
    misfit: Misfit, setup: _Setup, options: Options, seed: int
) -> tuple[_Setup, Options] | None:
    """Return the test with the misfit allowed for, or None. Each remedy can be applied only once."""
    if misfit.kind == "unequal_variance" and options.statistic == "auto":
        remedy = f"The statistic was studentised, since {misfit.fault}."
        studentised = replace(options, statistic="studentised")
        return replace(setup, remedies=(*setup.remedies, remedy)), studentised
    # An increasing function of x is independent of y given z just when x is.
    is_ours = setup.model.family == "continuous" and options.may_draw and options.x_scale is None
    if setup.x is None or not is_ours or callable(options.statistic):
        return None
    if misfit.kind == "unequal_variance" and options.statistic != "nonlinear":
        return None  # The user chose a statistic that is not studentised.
    values = values_for(setup.x, "continuous")
    scores = special.ndtri((stats.rankdata(values) - 0.5) / values.size)
    # It has been replaced already.
    if np.array_equal(scores, values):
        return None
    # A plain numeric column: `declared` would be its categories.
    x = replace(setup.x, cells=scores, declared=None, is_ordered=False)
    remedy = f"x was replaced by the normal scores of its ranks, since {misfit.fault}."
    options = replace(options, family="continuous")
    transformed = _set_up(x, setup.base, options, seed)
    if has_dependent_rows(transformed.model, transformed.fixed):
        return None
    remedies = (*setup.remedies, remedy)
    return replace(transformed, remedies=remedies, is_serial=setup.is_serial), options


def _test(
    setup: _Setup, as_given: AsGiven, options: Options, seed: int
) -> tuple[Result, Array | None]:
    """Return the result with no check, and the weights of a built-in statistic.

    The weights have shape (n, k), and are None for a user's statistic.
    """
    model = setup.model
    fixed = setup.fixed
    weights = None
    if callable(function := options.statistic):
        y, z = as_given()
        statistic = Statistic(lambda x: function(x[: fixed.n_labelled], y, z), options.alternative)
        statistic.name = Statistic(function, None).name
    else:
        name = "projected" if function == "auto" else function
        weights = weights_for(name, model, fixed)
        statistic = built_in(
            name, model, weights, alternative=options.alternative, is_serial=setup.is_serial
        )
        statistic.name = name
    # `target` is None after a failed fit, and `exact` is None unless it has independent draws.
    is_redrawn = model.conditioned.target is not None and model.conditioned.target.exact
    result = run_test(
        model.conditioned,
        statistic,
        options=options.sampling,
        seed=seed,
        progressbar=options.progressbar,
        # The check needs the copies, unless it can draw its own.
        max_memory=_MOST_BYTES_OF_COPIES if is_redrawn or not options.check else float("inf"),
    )
    return result, weights


def _with_safer_test(
    setup: _Setup, result: Result, weights: Array, options: Options, seed: int
) -> tuple[_Setup, Result]:
    """Report the larger of the two p-values, where x and y may share many weak effects."""
    is_signed = has_direction(result.statistic_name, setup.model, weights)
    alternative = options.alternative if is_signed else "two-sided"
    pvalue = safer_pvalue(setup.model, setup.fixed, alternative, stream(seed, "columns of y"))
    # It is None if nothing suggests shared weak effects.
    if pvalue is None or not pvalue > result.pvalue:
        return setup, result
    remedy = (
        "x and y may share many weak effects of z, so the p-value is that of a safer test, which "
        f"allows for them. On the picked columns alone it is {result.pvalue:.3g}."
    )
    safer = replace(result, pvalue=pvalue, monte_carlo_error=0.0)
    return replace(setup, remedies=(*setup.remedies, remedy)), safer


def _reported(result: Result, setup: _Setup, warnings: list[str]) -> IndependenceResult:
    """Return the result with its warnings, and with details of the model for x and of the remedies."""
    model = setup.model
    fixed = setup.fixed
    remedies = list(setup.remedies)
    if setup.terms.names:
        terms = _in_words(setup.terms.names)
        remedies.insert(0, f"x or y seems not to be linear in z, so z was given {terms}.")
    details: dict[str, Any] = result.details | {
        "family": model.family,
        "misfit": bool(reasons_for_no_verdict(warnings)),
        "remedies": remedies,
    }
    if model.active is not None and model.columns is not None:
        names = fixed.covariates.table.names
        details["columns"] = [names[k] for k in sorted(set(model.columns.sources))]
    if assumes_few_confounders(model, fixed):
        details["notes"] = [*details.get("notes", ()), FEW_CONFOUNDERS]
    reported = replace(result, details=details, warnings=tuple(dict.fromkeys(warnings)))
    return IndependenceResult(**vars(reported))


def _in_words(terms: tuple[str, ...]) -> str:
    named = "; ".join(terms[:_MOST_TERMS_NAMED])
    n_more = len(terms) - _MOST_TERMS_NAMED
    return f"{named}; and {n_more} more" if n_more > 0 else named
