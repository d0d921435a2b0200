"""Terms: functions of variables that enter one distributional parameter.

A term is a product of components, and may have a coefficient for each group. Its formula and its
description are both made from that structure, and neither is ever read back.
"""

from __future__ import annotations

import keyword
from collections.abc import Sequence
from dataclasses import dataclass

from acss_ppl.model.families import MEAN, SCALE, SHAPE

ZEROS = "zeros"
THRESHOLDS = "thresholds"
PARAMETERS = (MEAN, SCALE, SHAPE, ZEROS, THRESHOLDS)
"""What can stand on the left of a formula."""

IDENTITY = "identity"
"""A numeric variable itself, or a factor's indicators."""
INDICATORS = "indicators"
"""Those of the distinct values of a numeric variable."""
LOG = "log"
POWER = "power"
SPLINE = "spline"
SEASON = "season"
GROUP_MEAN = "group mean"
AUTOREGRESSION = "autoregression"
LAG = "lag"
"""An earlier value of a series that is itself an autoregression."""
POINT_MASS = "point mass"
FITTED_MEAN = "fitted mean"
LOG_FITTED_MEAN = "log of the fitted mean"
OTHER = "other"
"""Any other function in the user's model, such as a Gaussian process's basis."""

CURVES = (LOG, POWER, SPLINE, INDICATORS)
WITHOUT_COLUMNS = (AUTOREGRESSION, LAG, POINT_MASS)
"""These change the distribution itself, where other terms add columns to a predictor."""
DEFAULT_HARMONICS = 2
_POWER_NAMES = {2: "square", 3: "cube", 0.5: "square root", -1: "reciprocal"}
_PARAMETER_NAMES = {ZEROS: "share of zeros"}


def quoted(name: str) -> str:
    """Return a variable's name as a formula has it: in backticks, unless it is a plain word."""
    if name.isidentifier() and not keyword.iskeyword(name) and name != "mean":
        return name
    return "`" + name.replace("`", "``") + "`"


@dataclass(frozen=True)
class Component:
    """One function of one variable."""

    variable: str
    function: str = IDENTITY
    number: float = 0
    """A power's exponent, a logarithm's shift, a spline's degrees of freedom, a season's period, a lag,
    or the place of a point mass."""
    within: str = ""
    """The grouping of a group mean or of an autoregression."""
    harmonics: int = DEFAULT_HARMONICS

    @property
    def formula(self) -> str:
        """The component in the formula language of `expand`, such as "bs(x, df=5)"."""
        name = quoted(self.variable)
        within = f", {quoted(self.within)}" if self.within else ""
        harmonics = "" if self.harmonics == DEFAULT_HARMONICS else f", harmonics={self.harmonics}"
        return {
            IDENTITY: name,
            INDICATORS: f"C({name})",
            LOG: f"log({name} + {self.number:g})" if self.number else f"log({name})",
            POWER: f"I({name}**{self.number:g})",
            SPLINE: f"bs({name}, df={self.number:g})",
            SEASON: f"season({name}, {self.number:.10g}{harmonics})",
            GROUP_MEAN: f"group_mean({name}{within})",
            AUTOREGRESSION: f"ar({name}{within})",
            LAG: f"lag({self.number:g})",
            POINT_MASS: f"mass({self.number:g})",
            FITTED_MEAN: "mean",
            LOG_FITTED_MEAN: "log(mean)",
            OTHER: f"f({name})",
        }[self.function]

    @property
    def words(self) -> str:
        """The component as a noun phrase, such as "the logarithm of x"."""
        name = self.variable
        power = _POWER_NAMES.get(self.number, f"power {self.number:g}")
        return {
            IDENTITY: name,
            INDICATORS: f"{name} as a factor",
            LOG: f"the logarithm of {name}" + (f" + {self.number:g}" if self.number else ""),
            POWER: f"the {power} of {name}",
            SPLINE: f"a spline of {name}",
            SEASON: f"a season of period {self.number:g} in {name}",
            GROUP_MEAN: f"the mean of {name} in each {self.within}",
            AUTOREGRESSION: "autoregressive errors"
            + (f" within each {self.within}" if self.within else ""),
            LAG: f"the series' value {self.number:g} steps before",
            POINT_MASS: f"a point mass at {self.number:g}",
            FITTED_MEAN: "the mean",
            LOG_FITTED_MEAN: "a power of the mean",
            OTHER: f"a function of {name}",
        }[self.function]


@dataclass(frozen=True)
class Term:
    """A product of components. With none it is an intercept."""

    components: tuple[Component, ...] = ()
    parameter: str = MEAN
    group: str = ""
    """The grouping by which its coefficient varies, if any."""
    is_correlated: bool = False
    """Whether those slopes come with an effect for each group, and may be correlated with it."""

    @property
    def variables(self) -> tuple[str, ...]:
        """The variables of its components, without any grouping."""
        return tuple(dict.fromkeys(c.variable for c in self.components if c.variable))

    @property
    def function(self) -> str:
        """The function of the term's only component; empty for an intercept or a product."""
        return self.components[0].function if len(self.components) == 1 else ""

    @property
    def formula(self) -> str:
        """Its part of the right side of a formula."""
        product = ":".join(component.formula for component in self.components)
        if not self.group:
            return product or "1"
        if product and not self.is_correlated:
            product = f"0 + {product}"
        return f"({product or 1} | {quoted(self.group)})"

    @property
    def phrase(self) -> str:
        """The term as a noun phrase, without its parameter."""
        phrase = " × ".join(component.words for component in self.components)
        if self.group:
            phrase = f"{f'a slope of {phrase}' if phrase else 'an effect'} for each {self.group}"
        elif len(self.components) > 1:
            phrase = f"the product {phrase}"
        elif self.function == IDENTITY:
            phrase = f"a term in {phrase}" if self.parameter == MEAN else phrase
        return phrase or "a constant"

    @property
    def words(self) -> str:
        """The term as a noun phrase, with its parameter unless that is the mean."""
        if self.parameter == MEAN or self.function == POINT_MASS:
            return self.phrase
        return f"{self.phrase} in the {_PARAMETER_NAMES.get(self.parameter, self.parameter)}"


def term_of(
    variable: str, function: str = IDENTITY, number: float = 0, parameter: str = MEAN
) -> Term:
    """Return the term that has one component."""
    return Term((Component(variable, function, number),), parameter)


def formulas_of(terms: Sequence[Term]) -> list[str]:
    """Return one formula for each distributional parameter that has terms."""
    formulas = []
    for parameter in PARAMETERS:
        of_parameter = list(dict.fromkeys(term for term in terms if term.parameter == parameter))
        if of_parameter:
            formulas.append(f"{parameter} ~ {' + '.join(term.formula for term in of_parameter)}")
    return formulas
