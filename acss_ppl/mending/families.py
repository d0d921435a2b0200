"""The table of families as `mend` sees it: with formulas for values, and slots that a term can widen."""

from __future__ import annotations

import itertools
import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from acss_ppl.base.arrays import Array
from acss_ppl.mending.formulas import Formula, Scope, call, named
from acss_ppl.model import families

MEAN = families.MEAN
SCALE = families.SCALE
SHAPE_SLOT = families.SHAPE
ZEROS_SLOT = "zeros"
THRESHOLDS = "thresholds"
MEMORY = "memory"
Slots = dict[str, Formula]


@dataclass(frozen=True)
class Slot(families.DistributionalParameter):
    """A distributional parameter, with its link as a formula."""

    def linked(self, value: Formula) -> Formula:
        if self.link == "correlation":
            return call("logit", (value + 1) / 2)
        return value if self.link == "identity" else call(self.link, value)

    def unlinked(self, value: Formula) -> Formula:
        if self.link == "correlation":
            return 2 * call("sigmoid", value) - 1
        return (
            value
            if self.link == "identity"
            else call("exp" if self.link == "log" else "sigmoid", value)
        )

    def shifted(self, value: Formula, by: Formula) -> Formula:
        """With `by` added on the scale of its link."""
        if self.link == "log":
            return call("exp", value.args[0] + by) if value.op == "exp" else value * call("exp", by)
        return self.unlinked(self.linked(value) + by)


@dataclass(frozen=True, eq=False)
class Kin:
    """One family."""

    name: str
    """PyMC's."""
    support: str
    slots: dict[str, Slot]
    arguments: Callable[..., Slots]
    """From its slots to PyMC's arguments."""
    draw: Callable[..., Formula] | None = None
    mean: Callable[..., Array] = families.first_parameter
    of_the_log: str = ""
    """The family that the log of the response has, if it is known by that."""
    bambi: str = ""
    stan: Callable[..., tuple[Any, ...]] | None = None
    """From its slots to Stan's name and arguments."""


def _rng(method: str, *arguments: Formula | float) -> Formula:
    return Formula(
        "rng",
        (method, *(a if isinstance(a, Formula) else Formula("number", (a,)) for a in arguments)),
    )


def _student(mu: Formula, sigma: Formula, nu: Formula) -> Formula:
    return mu + sigma * _rng("standard_t", nu + 0 * mu)


_DRAWS: dict[str, Callable[..., Formula]] = {
    "Normal": partial(_rng, "normal"),
    "StudentT": _student,
    "LogNormal": partial(_rng, "lognormal"),
    "LogStudentT": lambda *slots: call("exp", _student(*slots)),
    "Gamma": lambda mu, alpha: _rng("gamma", alpha, mu / alpha),
    "Poisson": partial(_rng, "poisson"),
    "NegativeBinomial": lambda mu, alpha: _rng("negative_binomial", alpha, alpha / (alpha + mu)),
}
"""The NumPy code that draws one step of an autoregression."""


def _in_stan(family: families.Family, *slots: Formula) -> tuple[Any, ...]:
    """Return the name and the arguments of the Stan distribution with these slots."""
    if family.name == "LogLogistic":  # PyMC has no class whose keywords Stan's could be.
        return "loglogistic", call("exp", slots[0]), 1 / slots[1]
    keywords = family.keywords(*slots, trials=named("trials"))
    stan = next(stan for stan in family.stan if set(stan.keywords) == set(keywords))
    return stan.name, *(keywords[keyword] for keyword in stan.keywords)


def _kin_of(family: families.Family) -> Kin:
    is_in_stan = (family.stan and family.kind != "joint") or family.name == "LogLogistic"
    return Kin(
        family.name,
        family.kind,
        {role: Slot(**vars(parameter)) for role, parameter in family.parameters.items()},
        partial(family.keywords, trials=named("trials")),
        draw=_DRAWS.get(family.name),
        mean=family.mean,
        of_the_log=family.family_of_log,
        bambi=family.bambi,
        stan=partial(_in_stan, family) if is_in_stan else None,
    )


FAMILIES = {
    name: _kin_of(family) for name, family in families.FAMILIES.items() if family.parameters
}
PSI, RHO = Slot("psi", "logit", prior=(0, 1.7)), Slot("rho", "correlation", prior=(0, 1.7))
"""The chance of not being an extra zero, and an autoregression's. The priors are near uniform ones."""


def ordered(count: int, is_probit: bool) -> Kin:
    """Of `count` categories. The first threshold is zero, and each gap after it has a slot."""
    gaps = {f"{THRESHOLDS} {k}": Slot(f"gap_{k}") for k in range(1, count - 1)}
    share = special.ndtr if is_probit else special.expit

    def arguments(eta: Formula, *own: Formula) -> Slots:
        return {"eta": eta, "cutpoints": Formula("stack", (0 * own[0], *itertools.accumulate(own)))}

    def mean(eta: Array, *own: Array) -> Array:
        return np.sum([share(eta - cut) for cut in (0, *itertools.accumulate(own))], axis=0)

    name, slots = (
        "OrderedProbit" if is_probit else "OrderedLogistic",
        {MEAN: Slot("eta", "identity")} | gaps,
    )
    return Kin(
        name, "ordinal", slots, arguments=arguments, mean=mean, bambi=families.FAMILIES[name].bambi
    )


@dataclass(frozen=True, eq=False)
class Declaration:
    """A call of one of PyMC's distributions."""

    name: str
    arguments: Mapping[str, Formula | Declaration | float | str | None]
    is_exponentiated: bool = False

    @property
    def names(self) -> list[str]:
        parts = (
            part for part in self.arguments.values() if isinstance(part, Formula | Declaration)
        )
        return list(dict.fromkeys(name for part in parts for name in part.names))

    def value(self, scope: Scope, name: str | None = None, **options: Any) -> Any:
        """A variable of the model that is open; or with no `name`, a bare distribution."""
        kind = getattr(pm, self.name)
        given = {
            k: v.value(scope) if isinstance(v, Formula | Declaration) else v
            for k, v in self.arguments.items()
        }
        if self.is_exponentiated:
            options["dist"] = partial(_exponentiated, kind, tuple(given))
            make = pm.CustomDist.dist if name is None else partial(pm.CustomDist, name)
            return make(*given.values(), **options)
        if name is not None and self.name.startswith("Ordered"):
            options["compute_p"] = False
        return kind.dist(**given, **options) if name is None else kind(name, **given, **options)

    def text(self, name: str | None = None, *options: str) -> str:
        def written(part: Any) -> str:
            return part.text() if isinstance(part, Formula | Declaration) else repr(part)

        kind, parts = self.name, [f"{k}={written(v)}" for k, v in self.arguments.items()]
        if self.is_exponentiated:
            keys = list(self.arguments)
            inner = f"pm.{kind}.dist({', '.join(f'{k}={k}' for k in keys)}, size=size)"
            function = f"dist=lambda {', '.join(keys)}, size: pm.math.exp({inner})"
            kind, parts = "CustomDist", [*map(written, self.arguments.values()), function]
        start = f"pm.{kind}.dist(" if name is None else f"pm.{kind}({quoted(name)}, "
        return f"{start}{', '.join([*parts, *options])})"


def _exponentiated(kind: Any, keys: tuple[str, ...], *values: Any) -> Any:
    return pt.exp(kind.dist(**dict(zip(keys, values, strict=False)), size=values[-1]))


def quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)
