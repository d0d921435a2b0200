"""The families that can be read and declared, each by its slots: the arguments that a term can widen."""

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
import pytensor.tensor.random.basic as basic
from pymc.distributions.continuous import SkewNormalRV, WeibullBetaRV
from scipy import special

from acss_ppl.base.arrays import Array
from acss_ppl.base.compat import STUDENT_T
from acss_ppl.mending.formulas import Formula, Scope, call, named

MEAN, SCALE, SHAPE_SLOT, ZEROS_SLOT, THRESHOLDS, MEMORY = (
    "mean",
    "scale",
    "shape",
    "zeros",
    "thresholds",
    "memory",
)
Slots = dict[str, Formula]


@dataclass(frozen=True)
class Slot:
    name: str
    """As the code calls it."""
    link: str = "log"
    power: float = 1
    """Of a scale: it is the relative spread to this power."""
    prior: tuple[float, float] = (0, 1)
    """The mean and the standard deviation of its link, where it is a new parameter."""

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
    op: Any = ()
    read: Callable[..., tuple[Any, ...]] = lambda *values: values
    """From the arguments of its `op` to its slots, then its trials."""
    arguments: Callable[..., Slots] | None = None
    """From its slots to PyMC's arguments, if those differ."""
    draw: Callable[..., Formula] | None = None
    mean: Callable[..., Array] = lambda mean, *others: mean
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


def _located(location: str, scale: str) -> dict[str, Slot]:
    return {MEAN: Slot(location, "identity"), SCALE: Slot(scale)}


def _student(mu: Formula, sigma: Formula, nu: Formula) -> Formula:
    return mu + sigma * _rng("standard_t", nu + 0 * mu)


_NU = {SHAPE_SLOT: Slot("nu", prior=(2, 1))}
_TRIALS = named("trials")
_ALL = (
    Kin(
        "Normal", "real", _located("mu", "sigma"), basic.NormalRV, bambi="gaussian",
        draw=partial(_rng, "normal"), stan=lambda *own: ("normal", *own),
    ),
    Kin(
        "StudentT", "real", _located("mu", "sigma") | _NU, STUDENT_T, lambda nu, mu, sigma: (mu, sigma, nu),
        bambi="t", draw=_student, stan=lambda mu, sigma, nu: ("student_t", nu, mu, sigma),
    ),
    Kin(
        "SkewNormal", "real", _located("mu", "sigma") | {SHAPE_SLOT: Slot("alpha", "identity", prior=(0, 4))},
        SkewNormalRV, mean=lambda mu, sigma, a: mu + sigma * a * np.sqrt(2 / np.pi / (1 + a * a)),
        stan=lambda *own: ("skew_normal", *own),
    ),
    Kin("Logistic", "real", _located("mu", "s"), basic.LogisticRV, stan=lambda *own: ("logistic", *own)),
    Kin("Laplace", "real", _located("mu", "b"), basic.LaplaceRV, bambi="laplace"),
    Kin("Cauchy", "real", _located("alpha", "beta"), basic.CauchyRV, stan=lambda *own: ("cauchy", *own)),
    Kin(
        "LogNormal", "positive", _located("mu", "sigma"), basic.LogNormalRV, of_the_log="Normal",
        mean=lambda mu, sigma: np.exp(mu + sigma**2 / 2), draw=partial(_rng, "lognormal"),
        stan=lambda *own: ("lognormal", *own),
    ),
    # These two have no finite mean, so that of a log-normal with the same scale stands in.
    Kin(
        "LogStudentT", "positive", _located("mu", "sigma") | _NU, of_the_log="StudentT",
        mean=lambda mu, sigma, nu: np.exp(mu + sigma**2 / 2), draw=lambda *own: call("exp", _student(*own)),
    ),
    Kin(
        "LogLogistic", "positive", _located("mu", "s"), of_the_log="Logistic",
        mean=lambda mu, s: np.exp(mu + (np.pi * s) ** 2 / 6),
        stan=lambda mu, s: ("loglogistic", call("exp", mu), 1 / s),
    ),
    Kin(
        "Gamma", "positive", {MEAN: Slot("mu"), SCALE: Slot("alpha", power=-2)}, basic.GammaRV,
        lambda alpha, scale: (alpha * scale, alpha), lambda mu, alpha: {"alpha": alpha, "beta": alpha / mu},
        lambda mu, alpha: _rng("gamma", alpha, mu / alpha), bambi="gamma",
        stan=lambda mu, alpha: ("gamma", alpha, alpha / mu),
    ),
    Kin(
        "Weibull", "positive", {MEAN: Slot("beta"), SCALE: Slot("alpha", power=-1)}, WeibullBetaRV,
        lambda alpha, beta: (beta, alpha), mean=lambda beta, alpha: beta * special.gamma(1 + 1 / alpha),
        bambi="weibull", stan=lambda beta, alpha: ("weibull", alpha, beta),
    ),
    Kin(
        "Exponential", "positive", {MEAN: Slot("mu")}, basic.ExponentialRV,
        arguments=lambda mu: {"lam": 1 / mu}, bambi="exponential", stan=lambda mu: ("exponential", 1 / mu),
    ),
    Kin(
        "Beta", "proportion", {MEAN: Slot("mu", "logit"), SCALE: Slot("kappa")}, basic.BetaRV,
        lambda a, b: (a / (a + b), a + b), lambda mu, kappa: {"mu": mu, "nu": kappa}, bambi="beta",
        stan=lambda *own: ("beta_proportion", *own),
    ),
    Kin(
        "Poisson", "count", {MEAN: Slot("mu")}, basic.PoissonRV, bambi="poisson",
        draw=partial(_rng, "poisson"), stan=lambda mu: ("poisson", mu),
    ),
    Kin(
        "NegativeBinomial", "count", {MEAN: Slot("mu"), SCALE: Slot("alpha", prior=(1, 2))},
        basic.NegBinomialRV, lambda n, p: (n * (1 - p) / p, n), bambi="negativebinomial",
        draw=lambda mu, alpha: _rng("negative_binomial", alpha, alpha / (alpha + mu)),
        stan=lambda *own: ("neg_binomial_2", *own),
    ),
    Kin(
        "Binomial", "trials", {MEAN: Slot("p", "logit")}, basic.BinomialRV, lambda n, p: (p, n),
        lambda p: {"n": _TRIALS, "p": p}, bambi="binomial", stan=lambda p: ("binomial", _TRIALS, p),
    ),
    Kin(
        "BetaBinomial", "trials", {MEAN: Slot("p", "logit"), SCALE: Slot("kappa", prior=(2, 2))},
        basic.BetaBinomialRV, lambda n, a, b: (a / (a + b), a + b, n),
        lambda p, kappa: {"n": _TRIALS, "alpha": p * kappa, "beta": (1 - p) * kappa}, bambi="beta_binomial",
        stan=lambda p, kappa: ("beta_binomial", _TRIALS, p * kappa, (1 - p) * kappa),
    ),
    Kin(
        "Bernoulli", "binary", {MEAN: Slot("p", "logit")}, basic.BernoulliRV, bambi="bernoulli",
        stan=lambda p: ("bernoulli", p),
    ),
    Kin(
        "MvNormal", "joint", {MEAN: Slot("mu", "identity"), SCALE: Slot("cov", "identity")},
        basic.MvNormalRV,
    ),
)  # fmt: skip
FAMILIES = {family.name: family for family in _ALL}
WIDER = {
    "real": ("Normal", "StudentT", "SkewNormal"),
    "positive": ("LogNormal", "LogStudentT", "LogLogistic", "Gamma", "Weibull"),
    "count": ("NegativeBinomial",),
    "trials": ("BetaBinomial",),
}
"""Those that are tried for data of each support."""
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
    return Kin(name, "ordinal", slots, arguments=arguments, mean=mean, bambi="cumulative")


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
