"""The mended model's changes as the user would type them: in PyMC, as a Bambi formula, or in Stan."""

from __future__ import annotations

from collections.abc import Sequence

import pymc as pm

from acss_ppl.engine.graphs.graphs import evaluate
from acss_ppl.mending.bambi_code import in_bambi
from acss_ppl.mending.blueprint import Blueprint, NewParameter, draw_given_the_past
from acss_ppl.mending.families import quoted
from acss_ppl.mending.formulas import Formula, Identifiers
from acss_ppl.mending.plan import Plan
from acss_ppl.mending.stan_code import in_stan
from acss_ppl.model.reading.source import Source


def code_of(source: Source, blueprints: Sequence[Blueprint]) -> str:
    if not blueprints:
        return ""
    if source.bambi is not None and (text := in_bambi(source, blueprints)):
        return text
    if source.program is not None and (text := in_stan(source, blueprints)):
        return text
    lines = [line for blueprint in blueprints for line in _in_pymc(blueprint, source.model)]
    if source.bambi is not None or source.program is not None:
        language = "Bambi" if source.bambi is not None else "Stan"
        lines.insert(
            0,
            f"# These changes cannot be printed for {language}. The result's .model has them; in PyMC:",
        )
    if any("BSpline(" in line for line in lines):
        lines.insert(0, "from scipy.interpolate import BSpline\n")
    return "\n".join(lines)


def _in_pymc(blueprint: Blueprint, model: pm.Model) -> list[str]:
    plan, name = blueprint.plan, blueprint.variable
    own = ["mu", "sigma"] if plan is None else list(plan.response.law.values)
    lines = [
        f"# In place of the line that declares {name!r}. Its arguments are here called {', '.join(own)}."
    ]
    if plan is not None:
        labels = plan.response.labels
        meanings = {slot.name: slot.meaning for slot in plan.response.law.family.slots.values()}
        lines += [f"# {key}: {meanings[key]}" for key in own if meanings.get(key)]
        lines += [
            f"# {key}: {labels[key]}" for key in blueprint.columns if labels[key] != repr(key)
        ]
    lines += [_declared(new) for new in blueprint.parameters]
    dims = model.named_vars_to_dims.get(name)
    options = [f"dims={tuple(dims)!r}"] if dims and all(dims) else []
    if plan is None:
        shape = tuple(map(int, evaluate([model[name].shape])[0]))
        return [
            *lines,
            f"{Identifiers(()).new(name)} = "
            f"{blueprint.declaration.text(name, *options or [f'shape={shape}'])}",
        ]
    if not plan.has_memory:
        return [*lines, blueprint.declaration.text(name, "observed=y", *options)]
    return [*lines, *_autoregression(plan, blueprint, options)]


def _declared(new: NewParameter) -> str:
    if isinstance(new.prior, Formula):
        return f"{new.name} = pm.Deterministic({quoted(new.name)}, {new.prior.text()})"
    return f"{new.name} = {new.prior.text(new.name, *([f'shape={new.size}'] if new.size else []))}"


def _autoregression(plan: Plan, blueprint: Blueprint, options: list[str]) -> list[str]:
    assert plan.response.series is not None
    names = ", ".join(slot.name for slot in plan.slots.values())
    previous, follows, _ = plan.response.series
    arguments = [
        quoted(blueprint.variable),
        *(formula.text() for formula in blueprint.slots.values()),
        "logp=lambda y, *rest: pm.logp(conditional(y, *rest), y)",
        "logcdf=lambda y, *rest, **_: pm.logcdf(conditional(y, *rest), y)",
        "random=random",
        *(['dtype="int64"'] if plan.response.block.is_discrete else []),
        "observed=y",
        *options,
    ]
    return [
        f"\ndef conditional(y, {names}):",
        f"    return {blueprint.declaration.text()}\n",
        f"def random({names}, rng, size):",
        f"    y, rows = np.ones(size), {follows.name} == 0",
        "    while rows.any():",
        f"        y[rows] = ({draw_given_the_past(plan).text('numpy')})[rows]",
        f"        rows = rows[{previous.name}] & ({follows.name} == 1)",
        "    return y\n",
        "pm.CustomDist(",
        *(f"    {argument}," for argument in arguments),
        ")",
    ]
