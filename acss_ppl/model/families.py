"""The table of families: all that the package knows about each distribution.

A family is found from the type of a random variable's operation, by `family_of`, or by PyMC's name
for it, in `FAMILIES`. A distribution that is not in the table can still be tested, from its density
and its draws. Censoring, truncation and mixtures are not families: they wrap one or more.

A family's arguments have three spellings here:

- the *operation's arguments* are those of the node in the graph, such as a gamma's shape and scale;
- the *parameters* are those that a regression models, such as a gamma's mean and shape;
- the *keywords* are those of PyMC's class, such as a gamma's `alpha` and `beta`.

The conversions between them work on graphs.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.multivariate import LKJCorrRV

from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.model import distributions

MEAN = "mean"
SCALE = "scale"
SHAPE = "shape"
SECOND_SHAPE = "second shape"
"""These four are the roles that a family's parameters can have."""

SUPPORTS = {
    "real": (-math.inf, math.inf),
    "positive": (0.0, math.inf),
    "proportion": (0.0, 1.0),
    "angle": (-math.pi, math.pi),
    "joint": (-math.inf, math.inf),  # A vector of real values.
    "series": (-math.inf, math.inf),
    "simplex": (0.0, 1.0),
    "integer": (-math.inf, math.inf),
    "count": (0.0, math.inf),
    "trials": (0.0, math.inf),
    "binary": (0.0, 1.0),
    "ordinal": (0.0, math.inf),
    "categorical": (0.0, math.inf),
    "multinomial": (0.0, math.inf),
}
"""For each kind of data, the bounds on an entry that hold whatever the arguments are."""
_DISCRETE_KINDS = ("integer", "count", "trials", "binary", "ordinal", "categorical", "multinomial")

WIDER_FAMILIES = {
    "real": ("Normal", "StudentT", "SkewNormal", "ContaminatedNormal"),
    "positive": ("LogNormal", "Gamma", "Weibull", "LogLogistic", "LogStudentT"),
    "count": ("NegativeBinomial", "ConwayMaxwellPoisson"),
    "trials": ("BetaBinomial",),
    "multinomial": ("DirichletMultinomial",),
    "joint": ("MvStudentT",),
}
"""For each kind of data, the families that are worth trying when the user's does not fit."""


@dataclass(frozen=True)
class DistributionalParameter:
    """A parameter of a family that regression terms can enter, on the scale of its link."""

    name: str
    """Its keyword in the family's class, unless the family has `to_keywords`."""
    link: str = "log"
    power: float = 1
    """For a scale: the parameter is proportional to the relative spread raised to this power."""
    prior: tuple[float, float] = (0, 1)
    """The mean and standard deviation of a normal prior on the link scale, where it is added."""


@dataclass(frozen=True)
class StanName:
    """One of Stan's distributions, whose arguments are keywords of PyMC's class."""

    name: str
    keywords: tuple[str, ...]
    """PyMC's keywords, in Stan's order."""
    ranks: tuple[int, ...] = ()
    """The number of axes of the variate and of each argument. It is empty if all are scalars."""


def _unchanged(*arguments: Any) -> tuple[Any, ...]:
    return arguments


def first_parameter(mean: Graph, *others: Graph) -> Graph:
    """Return the mean of a family whose first parameter is its mean."""
    return mean


@dataclass(frozen=True, eq=False)
class Family:
    """What the package knows about one distribution: its data, its parameters and its names elsewhere."""

    name: str
    """The name of PyMC's class, where it has one."""
    kind: str
    """The kind of data, which is a key of `SUPPORTS`."""
    traits: tuple[str, ...] = ()
    """What the family already allows for, so that advice does not ask for it."""
    parameters: Mapping[str, DistributionalParameter] = field(default_factory=dict)
    """By role: `MEAN`, then `SCALE`, then `SHAPE`. It is empty if no regression is described."""
    to_parameters: Callable[..., tuple[Any, ...]] = _unchanged
    """From the operation's arguments to the parameters, followed by those in `fixed`."""
    fixed: tuple[str, ...] = ()
    """The names of the arguments that no term can enter, such as a number of trials."""
    to_keywords: Callable[..., dict[str, Any]] | None = None
    """From the parameters and the fixed arguments to the keywords. It is None if they are the same."""
    mean: Callable[..., Graph] = first_parameter
    """From the parameters to the mean. For trials it is the mean share."""
    has_a_mean: bool = True
    """If not, at least for some parameters, then `mean` gives the median."""
    median: Callable[..., Graph] | None = None
    """From the parameters to the median, if that has a formula and is not the mean."""
    variance: Callable[..., Graph] | None = None
    """From the mean and the operation's arguments, if dispersion is best judged by Pearson's χ²."""
    has_fixed_variance: bool = False
    """Whether data can be over- or underdispersed, yet the mean decides the variance."""
    location: str = ""
    """The keyword that only shifts the distribution, if there is one."""
    is_on_a_surface: bool = False
    """Whether continuous values fill no open set, as shares that sum to one do not."""
    family_of_log: str = ""
    """The family that the logarithm of the response has, if this one is defined by that."""
    bambi: str = ""
    """The name of Bambi's family, if it has one."""
    stan: tuple[StanName, ...] = ()
    """Stan's distributions that are read as this one."""
    op: type | None = None
    """The type of its operation, if PyMC's class does not name that as its `rv_type`."""

    @property
    def pymc(self) -> Any:
        """The class that declares it: PyMC's, or else this package's."""
        return getattr(pm, self.name, None) or getattr(distributions, self.name)

    @property
    def support(self) -> tuple[float, float]:
        """The bounds on an entry that hold whatever the arguments are."""
        return SUPPORTS[self.kind]

    @property
    def is_discrete(self) -> bool:
        """Whether its values are whole numbers."""
        return self.kind in _DISCRETE_KINDS

    def with_zeros(self, prefix: str) -> Any:
        """Return PyMC's "ZeroInflated" or "Hurdle" form of this family, or None if it has none."""
        return getattr(pm, prefix + self.name, None)

    def keywords(self, *arguments: Any) -> dict[str, Any]:
        """Convert the parameters, in their order, and then the fixed arguments, to PyMC's keywords."""
        if self.to_keywords is not None:
            return self.to_keywords(*arguments)
        names = (*(parameter.name for parameter in self.parameters.values()), *self.fixed)
        return dict(zip(names, arguments, strict=True))

    def dist(self, *arguments: Any, **options: Any) -> Graph:
        """Return the distribution with these parameters and fixed arguments."""
        return self.pymc.dist(**self.keywords(*arguments), **options)


def _location_and_scale(location: str, scale: str) -> dict[str, DistributionalParameter]:
    """Return the parameters of a location-scale family, given their keywords."""
    return {
        MEAN: DistributionalParameter(location, "identity"),
        SCALE: DistributionalParameter(scale),
    }


def _skew_normal_mean(mu: Graph, sigma: Graph, alpha: Graph) -> Graph:
    return mu + sigma * alpha * pt.sqrt(2 / np.pi / (1 + alpha * alpha))


def _shares_and_total(weights: Graph) -> tuple[Graph, Graph]:
    """Return a Dirichlet's mean and concentration, from its weights along the last axis."""
    return weights / weights.sum(axis=-1, keepdims=True), weights.sum(axis=-1)


def _beta_binomial_variance(mean: Graph, trials: Graph, alpha: Graph, beta: Graph) -> Graph:
    """Return the binomial's variance times (n + α + β) / (1 + α + β)."""
    total = alpha + beta
    return mean * beta / total * (trials + total) / (1 + total)


def _multinomial_variance(mean: Graph, trials: Graph, weights: Graph) -> Graph:
    """Return the variance n pₖ (1 − pₖ) of each category's count."""
    return mean * (1 - weights / weights.sum(axis=-1, keepdims=True))


def _dirichlet_multinomial_variance(mean: Graph, trials: Graph, weights: Graph) -> Graph:
    """Return the multinomial's variances times (n + Σa) / (1 + Σa), for weights a."""
    total = weights.sum(axis=-1, keepdims=True)
    return _multinomial_variance(mean, trials, weights) * (trials[..., None] + total) / (1 + total)


_DEGREES_OF_FREEDOM = {SHAPE: DistributionalParameter("nu", prior=(2, 1))}
_CHANCE = DistributionalParameter("p", "logit")
_SHARES = DistributionalParameter("p", "softmax")
_CONCENTRATION = DistributionalParameter("kappa", prior=(2, 2))

_REAL = (
    Family(
        "Normal",
        "real",
        parameters=_location_and_scale("mu", "sigma"),
        variance=lambda mean, mu, sigma: sigma**2,
        location="mu",
        bambi="gaussian",
        stan=(StanName("normal", ("mu", "sigma")),),
    ),
    Family(
        "StudentT",
        "real",
        traits=("heavy-tailed",),
        parameters=_location_and_scale("mu", "sigma") | _DEGREES_OF_FREEDOM,
        to_parameters=lambda nu, mu, sigma: (mu, sigma, nu),
        location="mu",
        bambi="t",
        stan=(StanName("student_t", ("nu", "mu", "sigma")),),
    ),
    Family(
        "SkewNormal",
        "real",
        parameters=_location_and_scale("mu", "sigma")
        | {SHAPE: DistributionalParameter("alpha", "identity", prior=(0, 4))},
        mean=_skew_normal_mean,
        location="mu",
        stan=(StanName("skew_normal", ("mu", "sigma", "alpha")),),
    ),
    Family(
        "Logistic",
        "real",
        parameters=_location_and_scale("mu", "s"),
        location="mu",
        stan=(StanName("logistic", ("mu", "s")),),
    ),
    Family(
        "Laplace",
        "real",
        parameters=_location_and_scale("mu", "b"),
        location="mu",
        bambi="laplace",
        stan=(StanName("double_exponential", ("mu", "b")),),
    ),
    Family(
        "Cauchy",
        "real",
        traits=("heavy-tailed",),
        parameters=_location_and_scale("alpha", "beta"),
        has_a_mean=False,
        location="alpha",
        stan=(StanName("cauchy", ("alpha", "beta")),),
    ),
    Family(
        "ContaminatedNormal",
        "real",
        traits=("heavy-tailed",),
        parameters=_location_and_scale("mu", "sigma")
        | {
            SHAPE: DistributionalParameter("share", "logit", prior=(-2.5, 1)),
            SECOND_SHAPE: DistributionalParameter("excess", prior=(2, 1.5)),
        },
        location="mu",
    ),
    Family(
        "Gumbel",
        "real",
        parameters=_location_and_scale("mu", "beta"),
        mean=lambda mu, beta: mu + np.euler_gamma * beta,
        location="mu",
        stan=(StanName("gumbel", ("mu", "beta")),),
    ),
    Family(
        "ExGaussian",
        "real",
        parameters=_location_and_scale("mu", "sigma") | {SHAPE: DistributionalParameter("nu")},
        mean=lambda mu, sigma, nu: mu + nu,
        location="mu",
        # Stan's last argument is the reciprocal of `nu`, and the reader of programs inverts it.
        stan=(StanName("exp_mod_normal", ("mu", "sigma", "nu")),),
    ),
    Family("Uniform", "real", stan=(StanName("uniform", ("lower", "upper")),)),
)

_BOUNDED = (
    Family(
        "LogNormal",
        "positive",
        parameters=_location_and_scale("mu", "sigma"),
        mean=lambda mu, sigma: pt.exp(mu + sigma**2 / 2),
        median=lambda mu, sigma: pt.exp(mu),
        family_of_log="Normal",
        bambi="lognormal",
        stan=(StanName("lognormal", ("mu", "sigma")),),
    ),
    Family(
        "LogStudentT",
        "positive",
        parameters=_location_and_scale("mu", "sigma") | _DEGREES_OF_FREEDOM,
        traits=("heavy-tailed",),
        mean=lambda mu, sigma, nu: pt.exp(mu),
        has_a_mean=False,
        family_of_log="StudentT",
    ),
    Family(
        "LogLogistic",
        "positive",
        parameters=_location_and_scale("mu", "s"),
        mean=lambda mu, s: pt.exp(mu),
        has_a_mean=False,
        family_of_log="Logistic",
    ),
    Family(
        "Gamma",
        "positive",
        parameters={
            MEAN: DistributionalParameter("mu"),
            SCALE: DistributionalParameter("alpha", power=-2),
        },
        to_parameters=lambda alpha, scale: (alpha * scale, alpha),
        to_keywords=lambda mu, alpha: {"alpha": alpha, "beta": alpha / mu},
        bambi="gamma",
        stan=(StanName("gamma", ("alpha", "beta")),),
    ),
    Family(
        "Weibull",
        "positive",
        parameters={
            MEAN: DistributionalParameter("beta"),
            SCALE: DistributionalParameter("alpha", power=-1),
        },
        to_parameters=lambda alpha, beta: (beta, alpha),
        mean=lambda beta, alpha: beta * pt.exp(pt.gammaln(1 + 1 / alpha)),
        median=lambda beta, alpha: beta * np.log(2) ** (1 / alpha),
        bambi="weibull",
        stan=(StanName("weibull", ("alpha", "beta")),),
    ),
    Family(
        "Exponential",
        "positive",
        parameters={MEAN: DistributionalParameter("mu")},
        to_keywords=lambda mu: {"lam": 1 / mu},
        median=lambda mu: mu * np.log(2),
        bambi="exponential",
        stan=(StanName("exponential", ("lam",)),),
    ),
    Family(
        "Wald",
        "positive",
        parameters={
            MEAN: DistributionalParameter("mu"),
            SCALE: DistributionalParameter("lam", power=-2),
        },
        fixed=("alpha",),
        bambi="wald",
    ),
    Family("InverseGamma", "positive", stan=(StanName("inv_gamma", ("alpha", "beta")),)),
    Family("Pareto", "positive", stan=(StanName("pareto", ("m", "alpha")),)),
    Family(
        "Beta",
        "proportion",
        parameters={
            MEAN: DistributionalParameter("mu", "logit"),
            SCALE: DistributionalParameter("kappa"),
        },
        to_parameters=lambda alpha, beta: (alpha / (alpha + beta), alpha + beta),
        to_keywords=lambda mu, kappa: {"mu": mu, "nu": kappa},
        bambi="beta",
        stan=(StanName("beta", ("alpha", "beta")), StanName("beta_proportion", ("mu", "nu"))),
    ),
    Family("VonMises", "angle", bambi="vonmises", stan=(StanName("von_mises", ("mu", "kappa")),)),
)

_DISCRETE = (
    Family(
        "Poisson",
        "count",
        parameters={MEAN: DistributionalParameter("mu")},
        variance=lambda mean, mu: mean,
        has_fixed_variance=True,
        bambi="poisson",
        stan=(StanName("poisson", ("mu",)),),
    ),
    Family(
        "NegativeBinomial",
        "count",
        traits=("overdispersed",),
        parameters={
            MEAN: DistributionalParameter("mu"),
            SCALE: DistributionalParameter("alpha", prior=(1, 2)),
        },
        to_parameters=lambda n, p: (n * (1 - p) / p, n),
        variance=lambda mean, n, p: mean / p,
        bambi="negativebinomial",
        stan=(StanName("neg_binomial_2", ("mu", "alpha")),),
    ),
    Family(
        "ConwayMaxwellPoisson",
        "count",
        traits=("underdispersed",),
        parameters={
            MEAN: DistributionalParameter("mu"),
            SCALE: DistributionalParameter("excess", prior=(-0.5, 1.2)),
        },
    ),
    Family(
        "Binomial",
        "trials",
        parameters={MEAN: _CHANCE},
        fixed=("trials",),
        to_parameters=lambda trials, p: (p, trials),
        to_keywords=lambda p, trials: {"n": trials, "p": p},
        variance=lambda mean, trials, p: mean * (1 - p),
        has_fixed_variance=True,
        bambi="binomial",
        stan=(StanName("binomial", ("n", "p")),),
    ),
    Family(
        "BetaBinomial",
        "trials",
        traits=("overdispersed",),
        parameters={
            MEAN: _CHANCE,
            SCALE: _CONCENTRATION,
        },
        fixed=("trials",),
        to_parameters=lambda trials, alpha, beta: (alpha / (alpha + beta), alpha + beta, trials),
        to_keywords=lambda p, kappa, trials: {
            "n": trials,
            "alpha": p * kappa,
            "beta": (1 - p) * kappa,
        },
        variance=_beta_binomial_variance,
        bambi="beta_binomial",
        stan=(StanName("beta_binomial", ("n", "alpha", "beta")),),
    ),
    Family(
        "Bernoulli",
        "binary",
        parameters={MEAN: _CHANCE},
        variance=lambda mean, p: mean * (1 - p),
        bambi="bernoulli",
        stan=(StanName("bernoulli", ("p",)),),
    ),
    Family("DiscreteUniform", "integer", stan=(StanName("discrete_range", ("lower", "upper")),)),
    Family(
        "Categorical",
        "categorical",
        parameters={MEAN: _SHARES},
        bambi="categorical",
        stan=(StanName("categorical", ("p",), (0, 1)),),
    ),
    # In a graph the next two are a Categorical, whose shares come from a link's steps.
    Family(
        "OrderedLogistic",
        "ordinal",
        bambi="cumulative",
        stan=(StanName("ordered_logistic", ("eta", "cutpoints"), (0, 0, 1)),),
    ),
    Family(
        "OrderedProbit",
        "ordinal",
        bambi="cumulative",
        stan=(StanName("ordered_probit", ("eta", "cutpoints"), (0, 0, 1)),),
    ),
    Family(
        "Multinomial",
        "multinomial",
        parameters={MEAN: _SHARES},
        fixed=("n",),
        to_parameters=lambda trials, p: (p, trials),
        variance=_multinomial_variance,
        bambi="multinomial",
        stan=(StanName("multinomial", ("p", "n"), (1, 1, 0)),),
    ),
    Family(
        "DirichletMultinomial",
        "multinomial",
        traits=("overdispersed",),
        parameters={MEAN: _SHARES, SCALE: _CONCENTRATION},
        fixed=("n",),
        to_parameters=lambda trials, a: (*_shares_and_total(a), trials),
        to_keywords=lambda p, kappa, trials: {"n": trials, "a": p * pt.shape_padright(kappa)},
        variance=_dirichlet_multinomial_variance,
        bambi="dirichlet_multinomial",
        stan=(StanName("dirichlet_multinomial", ("a", "n"), (1, 1, 0)),),
    ),
    # It is the point mass inside a zero-inflated or a hurdle distribution.
    Family("DiracDelta", "real", traits=("inflated",)),
)

_MULTIVARIATE = (
    Family(
        "MvNormal",
        "joint",
        parameters={MEAN: DistributionalParameter("mu", "identity")},
        fixed=("cov",),
        stan=(
            StanName("multi_normal", ("mu", "cov"), (1, 1, 2)),
            StanName("multi_normal_prec", ("mu", "tau"), (1, 1, 2)),
            StanName("multi_normal_cholesky", ("mu", "chol"), (1, 1, 2)),
        ),
    ),
    Family(
        "MvStudentT",
        "joint",
        traits=("heavy-tailed",),
        parameters={MEAN: DistributionalParameter("mu", "identity")} | _DEGREES_OF_FREEDOM,
        fixed=("cov",),
        to_parameters=lambda nu, mu, scale: (mu, nu, scale),
        to_keywords=lambda mu, nu, cov: {"nu": nu, "mu": mu, "scale": cov},
        stan=(
            StanName("multi_student_t", ("nu", "mu", "scale"), (1, 0, 1, 2)),
            StanName("multi_student_t_cholesky", ("nu", "mu", "chol"), (1, 0, 1, 2)),
        ),
    ),
    Family(
        "Dirichlet",
        "simplex",
        parameters={MEAN: _SHARES, SCALE: _CONCENTRATION},
        to_parameters=_shares_and_total,
        to_keywords=lambda p, kappa: {"a": p * pt.shape_padright(kappa)},
        is_on_a_surface=True,
        stan=(StanName("dirichlet", ("a",), (1, 1)),),
    ),
    Family("ZeroSumNormal", "real", is_on_a_surface=True),
    Family("Wishart", "real", is_on_a_surface=True),
    Family("LKJCorr", "real", is_on_a_surface=True, op=LKJCorrRV),
    Family("AR", "series"),
    Family("GARCH11", "series", traits=("volatile",)),
    Family("EulerMaruyama", "series"),
    Family("RandomWalk", "series"),
)

FAMILIES = {family.name: family for family in (*_REAL, *_BOUNDED, *_DISCRETE, *_MULTIVARIATE)}
UNKNOWN_FAMILY = Family("", "")
"""It stands for any operation that is not in the table. It has no kind, and so no support."""

_BY_OPERATION = {
    family.op or family.pymc.rv_type: family
    for family in FAMILIES.values()
    if family.kind != "ordinal"
}


def family_of(op: Any) -> Family:
    """Return the family of a random variable's operation, or `UNKNOWN_FAMILY`."""
    known = (_BY_OPERATION[base] for base in type(op).__mro__ if base in _BY_OPERATION)
    return next(known, UNKNOWN_FAMILY)


def is_series(op: Any) -> bool:
    """Tell whether the operation draws one of PyMC's time series."""
    return family_of(op).kind == "series"
