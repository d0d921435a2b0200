"""A mended Bambi model as a Bambi formula, where that has been built and found to be the same model."""

from __future__ import annotations

import json
import sys
from typing import Any

import numpy as np
import pandas as pd

from acss_ppl.base.compat import bambi_parameters
from acss_ppl.base.errors import quietly
from acss_ppl.expansion.coefficients import has_group_effects, is_in_the_model
from acss_ppl.expansion.distribution import HURDLE, INFLATED
from acss_ppl.mending.code import statement
from acss_ppl.mending.evidence import Mode, mode_of, theta_near
from acss_ppl.mending.numeric import NumericExpansion
from acss_ppl.model.adapters.counted import chosen_priors
from acss_ppl.model.adapters.dispatch import WithDensity, read
from acss_ppl.model.design.terms import (
    IDENTITY,
    INDICATORS,
    LOG,
    POWER,
    SPLINE,
    ZEROS,
    Component,
    Term,
    quoted,
    term_of,
)
from acss_ppl.model.families import MEAN
from acss_ppl.model.reading.source import Source

_MAX_GAP = 0.4
"""The largest difference between the two models' log-likelihoods at their best fits. Only their priors may
differ.
"""
_MAX_GAP_OF_A_ROW = 0.2
"""The same for any one row."""
_PREFIXES = {INFLATED: "zero_inflated_", HURDLE: "hurdle_"}
"""Bambi's prefixes for families with a mass at zero."""


def bambi_code(source: Source, numeric: NumericExpansion, mode: Mode | None) -> str | None:
    """Return the line that declares the mended model in Bambi, or None if Bambi cannot say it."""
    model = source.bambi
    # The line would not reproduce a table of counts, Potentials, or priors that the user chose.
    is_plain = model is not None and source.counts is None and not model.potentials
    if not is_plain or mode is None or chosen_priors(model):
        return None
    try:
        formulas, options = _declaration(model, numeric)
        with quietly():
            is_same = _is_the_same_model(model, formulas, options, mode)
    # Bambi and formulae refuse what they cannot build in ways of their own.
    except Exception:
        return None
    texts = [json.dumps(formula, ensure_ascii=False) for formula in formulas]
    formula = texts[0] if len(texts) == 1 else f"bmb.Formula({', '.join(texts)})"
    keywords = [f"{name}={_literal(value)}" for name, value in options.items()]
    return statement("model = bmb.Model", [formula, "data", *keywords]) if is_same else None


def _literal(value: Any) -> str:
    """Return a keyword's value as Python source, with text in double quotes."""
    return repr(value) if isinstance(value, bool) else json.dumps(value, ensure_ascii=False)


def _declaration(model: Any, numeric: NumericExpansion) -> tuple[list[str], dict[str, Any]]:
    """Return the formulas and the keywords. Raise `NotImplementedError` where Bambi has no words."""
    specification = numeric.specification
    response = specification.response
    family = specification.family
    name = model.family.name
    if specification.mass is not None:
        raise NotImplementedError
    if specification.changes_the_family or specification.prefix:
        zeros = specification.prefix or specification.parent.zeros
        if not family.bambi or zeros not in ("", *_PREFIXES):
            raise NotImplementedError
        name = _PREFIXES.get(zeros, "") + family.bambi
    # Bambi's name for the parameter that the main formula models.
    parent = model.family.likelihood.parent
    usual = sys.modules["bambi"].defaults.get_builtin_family(name)
    formulas = {parent: model.formula.main}
    formulas |= {text.partition("~")[0].strip(): text for text in model.formula.additionals}
    for term in numeric.expansion.terms:
        key = parent
        if term.parameter != MEAN:
            # `psi` is Bambi's name for the chance of not being an extra zero.
            key = "psi" if term.parameter == ZEROS else family.parameters[term.parameter].name
        text = _term(term, numeric)
        formulas[key] = f"{formulas[key]} + {text}" if key in formulas else f"{key} ~ {text}"
    options: dict[str, Any] = {} if name == "gaussian" else {"family": name}
    link = specification.link or model.family.link[parent].name
    if family.family_of_log and specification.changes_the_family:
        # Bambi's log-normal links the mean of the logarithm. Any other link raises, and so gives no code.
        link = {"log": "identity"}[link]
    if link != usual.link[usual.likelihood.parent].name:
        options["link"] = link
    if categorical := _coded_as_numbers(model.data, response.design.by_name):
        options["categorical"] = categorical
    return list(formulas.values()), options | ({"dropna": True} if model.dropna else {})


def _coded_as_numbers(frame: pd.DataFrame, names: Any) -> list[str]:
    """Return the factors whose labels are numbers, which the user's own frame may hold as such."""
    factors = (k for k in names if k in frame and isinstance(frame[k].dtype, pd.CategoricalDtype))
    return [k for k in factors if pd.api.types.is_numeric_dtype(frame[k].cat.categories)]


def _term(term: Term, numeric: NumericExpansion) -> str:
    """Return a term as Bambi's formulas write it."""
    response = numeric.user_predictors.response
    product = ":".join(_component(component, term, numeric) for component in term.components)
    if not term.group:
        return product or "1"
    effects = Term(parameter=term.parameter, group=term.group)
    has_effects = has_group_effects(response, effects) or effects in numeric.expansion.terms
    if product and (has_effects or not term.is_correlated):
        product = f"0 + {product}"
    return f"({product or 1}|{quoted(term.group)})"


def _component(component: Component, term: Term, numeric: NumericExpansion) -> str:
    """Return one factor of a term in Bambi's notation. Raise `NotImplementedError` if it has none."""
    response = numeric.user_predictors.response
    variable = response.design.by_name[component.variable]
    name = quoted(variable.name)
    line = term_of(variable.name, parameter=term.parameter)
    has_a_line = is_in_the_model(response, line) or line in numeric.expansion.terms
    function = component.function
    number = component.number
    if function == IDENTITY:
        frame = response.hierarchy.likelihood.source.frame
        is_a_code = (
            variable.is_factor
            and frame is not None
            and pd.api.types.is_numeric_dtype(frame[variable.name])
        )
        return f"C({name})" if is_a_code else name
    if function == LOG:
        return f"np.log({name} + {number:g})" if number else f"np.log({name})"
    if function == POWER:
        # Bambi's default priors could not hold the square of a year against its line.
        centre = float(f"{variable.values.mean():.4g}") if has_a_line and number == 2 else 0
        base = f"({name} {'-' if centre > 0 else '+'} {abs(centre):g})" if centre else name
        return f"I({base}**{number:g})"
    if function in (SPLINE, INDICATORS):
        basis = f"bs({name}, df={number:g})" if function == SPLINE else f"C({name})"
        # The basis spans the line, which is dropped to keep the rank full.
        return f"{basis} - {name}" if has_a_line else basis
    raise NotImplementedError


def _has_full_rank(design: Any) -> bool:
    """Tell whether the columns of a Bambi design's common terms are linearly independent."""
    if design.common is None:
        return True
    matrix = np.asarray(design.common.design_matrix, float)
    if not matrix.size:
        return True
    return bool(np.linalg.matrix_rank(matrix / np.abs(matrix).max(axis=0)) == matrix.shape[1])


def _is_the_same_model(old: Any, formulas: list[str], options: dict[str, Any], mode: Mode) -> bool:
    """Tell whether Bambi builds a model of full rank whose best fit gives each row the same density."""
    formula = type(old.formula)(*formulas)
    model = type(old)(formula, old.data, extra_namespace={"np": np}, **options)
    designs = [part.design for part in bambi_parameters(model).values() if hasattr(part, "design")]
    if not all(map(_has_full_rank, designs)):
        return False
    reading = read(model)
    if not isinstance(reading, WithDensity):
        return False
    bambi_mode = mode_of(reading.hierarchy, theta_near(reading.hierarchy, mode.values))
    if bambi_mode is None:
        return False
    rows = [
        m.hierarchy.likelihood.rows(theta=m.theta, x=m.hierarchy.likelihood.observed)[0]
        for m in (bambi_mode, mode)
    ]
    if rows[0].shape != rows[1].shape:
        return False
    gaps = rows[0] - rows[1]
    return bool(abs(gaps.sum()) < _MAX_GAP and np.abs(gaps).max() < _MAX_GAP_OF_A_ROW)
