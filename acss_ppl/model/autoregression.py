"""Rows whose errors follow a first-order autoregression, in any order and with gaps.

On the scale of the family's link, row t has its own location mₜ and the error eₜ = g(yₜ) − mₜ. Given the
row before it in its series, k steps earlier, its location is mₜ + φ·e with φ = ρᵏ. A family that has a
location and a scale also has its scale multiplied by √((1 − φ²) / (1 − ρ²)), so that the errors are a
stationary process whose innovations have the family's scale. For the other families this is an
observation-driven model (Zeger and Qaqish, 1988, *Biometrics* 44).

The density has one term for each row: that of the row given the one before.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.random.op import RandomVariable

from acss_ppl.base.arrays import Array
from acss_ppl.base.compat import register_density
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.model.distributions import filled
from acss_ppl.model.families import FAMILIES, MEAN, Family

_COUNT_OFFSET = 0.5
"""Added to a count and to its mean, so that a zero has an error on the log scale."""
_DRAWS: dict[str, Callable[..., Array]] = {
    "Normal": lambda rng, mu, sigma: rng.normal(mu, sigma),
    "StudentT": lambda rng, mu, sigma, nu: mu + sigma * rng.standard_t(nu),
    "LogNormal": lambda rng, mu, sigma: rng.lognormal(mu, sigma),
    "LogStudentT": lambda rng, mu, sigma, nu: np.exp(mu + sigma * rng.standard_t(nu)),
    "Gamma": lambda rng, mu, alpha: np.maximum(rng.gamma(alpha, mu / alpha), 1e-300),
    "Poisson": lambda rng, mu: rng.poisson(mu),
    "NegativeBinomial": lambda rng, mu, alpha: rng.negative_binomial(alpha, alpha / (alpha + mu)),
}
FAMILY_NAMES = tuple(_DRAWS)
"""The families that can have autoregressive errors."""


def error_of(family: Family, y: Any, location: Any, xp: Any = pt) -> Any:
    """Return e for values y whose family has this first parameter."""
    if family.is_discrete:
        return xp.log((y + _COUNT_OFFSET) / (location + _COUNT_OFFSET))
    if family.parameters[MEAN].link == "log":
        return xp.log(y / location)
    return (xp.log(y) if family.family_of_log else y) - location


def given_the_past(
    family: Family, parameters: Sequence[Any], rho: Any, gap: Any, error: Any, xp: Any = pt
) -> list[Any]:
    """Return a row's parameters given the `error` that came `gap` steps before; 0 steps if none did."""
    location, *others = parameters
    weight = (gap > 0) * rho ** xp.maximum(gap, 1)
    if family.parameters[MEAN].link == "log":
        return [location * xp.exp(weight * error), *others]
    scale = others[0] * xp.sqrt((1 - weight**2) / (1 - rho**2))
    return [location + weight * error, scale, *others[1:]]


class AutoregressiveRV(RandomVariable):
    """Its arguments are the family's parameters, ρ, and three with a value for each row.

    Those are the position of the row before, the steps since then, and an error to start from. A row
    whose position is −1 starts from that error, which is how a forecast follows on from the data.
    """

    __props__ = (*RandomVariable.__props__, "family_name")

    def __init__(self, *arguments: Any, family_name: str, **options: Any) -> None:
        self.family_name = family_name
        self._print_name = (f"Autoregressive{family_name}", f"\\operatorname{{AR{family_name}}}")
        family = FAMILIES[family_name]
        defaults = {
            "name": "autoregressive",
            "signature": ",".join(["()"] * (len(family.parameters) + 4)) + "->()",
            "dtype": "int64" if family.is_discrete else "float64",
        }
        super().__init__(*arguments, **defaults | options)

    @property
    def family(self) -> Family:
        """The family of each row, given the one before."""
        return FAMILIES[self.family_name]

    def rng_fn(self, rng: np.random.Generator, *arguments: Any) -> Array:
        """Simulate the rows, each after the row that precedes it and given that row's error.

        `arguments` are the family's parameters, ρ, each row's previous row (negative if none), the gap in
        time to it, the error before a first row, and PyTensor's `size`.
        """
        *values, size = arguments
        shape = np.broadcast(*values).shape if size is None else tuple(size)
        *parameters, rho, previous, gaps, starts = (np.broadcast_to(v, shape) for v in values)
        previous = previous.reshape(-1, shape[-1])[0].astype(int)
        y = np.zeros(shape, self.dtype)
        errors = np.zeros(shape)
        for rows in _generations(previous):
            at_rows = [parameter[..., rows] for parameter in parameters]
            past = np.where(previous[rows] < 0, starts[..., rows], errors[..., previous[rows]])
            given = given_the_past(
                self.family, at_rows, rho=rho[..., rows], gap=gaps[..., rows], error=past, xp=np
            )
            y[..., rows] = _DRAWS[self.family_name](rng, *given)
            errors[..., rows] = error_of(self.family, y[..., rows], at_rows[0], np)
        return y


def _generations(previous: Array) -> list[Array]:
    """Return the first row of each series, then the second rows, and so on."""
    following = np.full(previous.size, -1)
    following[previous[previous >= 0]] = np.flatnonzero(previous >= 0)
    generations = [np.flatnonzero(previous < 0)]
    while (rows := following[generations[-1]]).max() >= 0:
        generations.append(rows[rows >= 0])
    return generations


def _conditional(op: AutoregressiveRV, value: Graph, arguments: Sequence[Graph]) -> Graph:
    """Return each row's distribution given the error that `value` has in the row before it."""
    *parameters, rho, previous, gaps, starts = arguments
    errors = error_of(op.family, value, parameters[0])
    past = pt.switch(previous < 0, starts, errors[pt.maximum(previous, 0)])
    return op.family.dist(*given_the_past(op.family, parameters, rho, gaps, past))


def _logp(op: AutoregressiveRV, values: Sequence[Graph], *inputs: Graph, **_: Any) -> Graph:
    # The first two inputs are the generator and the size.
    return pm.logp(_conditional(op, values[0], inputs[2:]), values[0], warn_rvs=False)


def _logcdf(op: AutoregressiveRV, value: Graph, *inputs: Graph, **_: Any) -> Graph:
    return pm.logcdf(_conditional(op, value, inputs[2:]), value, warn_rvs=False)


def _centre(op: AutoregressiveRV, rv: Graph, rng: Graph, size: Graph, *arguments: Graph) -> Graph:
    """Return each row's mean with no autoregression, which PyMC takes as a starting value."""
    # The last four arguments are ρ and the three that link the rows.
    return filled(op.family.mean(*arguments[:-4]), size, *arguments)


register_density(AutoregressiveRV, _logp, _logcdf, _centre)
