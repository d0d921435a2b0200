"""A mend as a Bambi formula and family."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import cast

import numpy as np
import pandas as pd

from acss_ppl.checks.response import factor_name
from acss_ppl.mending.blueprint import Blueprint
from acss_ppl.mending.families import FAMILIES, MEAN, THRESHOLDS, quoted
from acss_ppl.mending.formulas import Formula, rounded
from acss_ppl.mending.law import HURDLE, INFLATED
from acss_ppl.mending.plan import Plan, Step
from acss_ppl.mending.response import Covariate
from acss_ppl.model.guards.derived import is_line_in
from acss_ppl.model.reading.source import Source

_PREFIXES = {INFLATED: "zero_inflated_", HURDLE: "hurdle_"}
_OWN_FAMILY = (
    "skewed = bmb.Family(\n"
    '    "skewed",\n'
    '    bmb.Likelihood("SkewNormal", params=["mu", "sigma", "alpha"], parent="mu"),\n'
    '    link={{"mu": "identity", "sigma": "log", "alpha": "identity"}},\n'
    ")\n"
    "priors = {{\n"
    '    "sigma": bmb.Prior("HalfNormal", sigma={spread}),\n'
    '    "alpha": bmb.Prior("Normal", mu=0, sigma=4),\n'
    "}}"
)


def in_bambi(source: Source, blueprints: Sequence[Blueprint]) -> str | None:
    """None where a formula cannot say it."""
    plan, model = blueprints[0].plan, source.bambi
    if (
        len(blueprints) > 1
        or plan is None
        or plan.has_memory
        or any(THRESHOLDS in t.slot for t in plan.terms)
    ):
        return None
    assert source.frame is not None
    left, _, right = (part.strip() for part in model.formula.main.partition("~"))
    sides = {left: _terms_of(right)} | {
        a.strip(): _terms_of(b) for a, _, b in (f.partition("~") for f in model.formula.additionals)
    }
    writer, family = _Writer(source, plan), plan.family
    for step in (step for step in plan.steps if step.terms):
        own = sides.setdefault(left if step.slot == MEAN else plan.slots[step.slot].name, [])
        added, removed = writer.terms(step)
        own[:] = [term for term in dict.fromkeys([*own, *added]) if term not in removed]
    # On the log scale, a formula with an offset or no intercept would be another model.
    if plan.has_a_new_link and any(
        t.startswith("offset(") or t in ("0", "-1") for t in sides[left]
    ):
        return None
    response, options, lines = left, [], writer.lines
    if family.of_the_log and not plan.zeros and family is not plan.response.law.family:
        censored = re.fullmatch(r"censored\(([^,]+),(.*)\)", left)
        response, family = (
            f"censored(log({censored[1]}),{censored[2]})" if censored else f"log({left})",
            FAMILIES[family.of_the_log],
        )
    if plan.zeros == "Truncated":
        response = f"truncated({left}, lb=1)"
    name = _PREFIXES.get(plan.zeros, "") + (family.bambi or family.name.lower())
    if plan.family is plan.response.law.family and plan.zeros == plan.response.law.zeros:
        name, link = model.family.name, model.family.link[model.family.likelihood.parent].name
        if (
            link != family.slots[MEAN].link
            and family.support != "ordinal"
            and any(t.slot == MEAN for t in plan.terms)
        ):
            return None
        options += (
            [f"link={quoted(link)}"]
            if link != "identity"
            and (family.support in ("positive", "ordinal") or link not in ("log", "logit"))
            else []
        )
    elif family.name == "SkewNormal":
        if len(sides) > 1:
            return None
        lines, options = (
            [*lines, _OWN_FAMILY.format(spread=rounded(plan.response.y.std()))],
            ["priors=priors"],
        )
    elif not (family.bambi or plan.zeros):
        return None
    elif family.support == "positive":
        options.append('link="log"' if not family.of_the_log else 'link="identity"')
    formulas = [
        quoted(f"{response if key == left else key} ~ {' + '.join(terms) or 1}")
        for key, terms in sides.items()
    ]
    formula = formulas[0] if len(formulas) == 1 else f"bmb.Formula({', '.join(formulas)})"
    options += (
        ["dropna=True"]
        if len(source.frame) < len(model.data) or getattr(model, "dropna", False)
        else []
    )
    lines.append("# Pass any priors= of your own again.")
    kind = "skewed" if family.name == "SkewNormal" else quoted(name)
    return "\n".join(
        [*lines, f"model = bmb.Model({', '.join([formula, 'data', f'family={kind}', *options])})"]
    )


def _terms_of(side: str) -> list[str]:
    """Split at each plus that is in no bracket."""
    terms, depth = [""], 0
    for character in side:
        depth += (character in "([{") - (character in ")]}")
        if character == "+" and not depth:
            terms.append("")
        else:
            terms[-1] += character
    return [term.strip() for term in terms if term.strip() != "1"]


class _Writer:
    def __init__(self, source: Source, plan: Plan) -> None:
        self._source, self._plan = source, plan
        self.lines: list[str] = []
        """Those that give the frame the columns that it lacks."""

    def _column(self, x: Covariate) -> str:
        frame, label = self._source.frame, x.label
        assert frame is not None
        stem = factor_name([label, label]) if label not in frame else ""
        name = stem if stem and np.isin(x.values, (0, 1)).all() else label
        if (
            x is self._plan.response.time
            and label in frame
            and not is_line_in(
                x.values, pd.to_numeric(frame[label], errors="coerce").to_numpy(float)
            )
        ):
            return self._step(x)
        if name in frame:
            return name if name.isidentifier() else f"`{name}`"
        if any(own == name or own.startswith(f"{name}[") for own in self._source.terms):
            return name
        self._add(f"data = data.assign({x.name}={x.name})  # {self._plan.response.labels[x.name]}")
        return x.name

    def _step(self, time: Covariate) -> str:
        assert self._source.frame is not None
        if time.label not in self._source.frame:
            return self._column(time)
        self._add(
            f'data = data.assign({time.name}=data[{quoted(time.label)}].rank(method="dense") - 1)'
        )
        return time.name

    def _add(self, line: str) -> None:
        if line not in self.lines:
            self.lines.append(line)

    def _term(self, x: Covariate) -> str:
        """A factor whose labels are numbers must be marked as one."""
        name, frame = self._column(x), self._source.frame
        is_text = (
            frame is not None
            and x.label in frame
            and not pd.api.types.is_numeric_dtype(frame[x.label])
        )
        return (
            f"C({name})"
            if x.levels and not (is_text or (x.is_fitted and not x.is_grouping))
            else name
        )

    def terms(self, step: Step) -> tuple[list[str], list[str]]:
        """Those to add, and those that they take the place of."""
        first, last = step.uses[0], step.uses[-1]
        if step.kind == "season":
            period, count = step.form.split()
            waves = [
                f"np.{f}(2 * np.pi * {k} * {self._step(first)} / {period})"
                for k in range(1, int(count) + 1)
                for f in ("cos", "sin")
            ]
            return waves[: len(cast(Formula, step.terms[0].column).args)], []
        x = self._term(first)
        if step.kind == "intercepts":
            return [f"(1|{self._column(first)})"], []
        if step.kind == "slopes":
            is_centred = step.form == "centred" or x != first.label
            along = (
                f"I({cast(Formula, step.terms[-1].column).text('numpy', {first.name: x})})"
                if is_centred and not x.endswith("]")
                else x
            )
            return [x, f"(0 + {along}|{self._column(last)})"], []
        if step.kind == "product":
            return [x, self._term(last), f"{x}:{self._term(last)}"], []
        form, _, size = step.form.partition(" ")
        if form == "spline":
            return [f"bs({x}, df={int(size) - 1})"], [x]
        if form == "factor" and not first.levels:
            return [f"C({x})"], [x]
        return {"log": [f"log({x})"], "square": [x, f"I({x} ** 2)"]}.get(form, [x]), []
