"""The one description of an expanded response, from which its ranking and its PyMC model both follow.

The response has *predictors*: its distributional parameters on the scales of their links. An expansion
adds coefficients to some, and brings new predictors for a new family's parameters:

    ηₖ = (the user's own graph, if the parameter is theirs) + Σ coefficient × column.

`Specification.distribution` maps predictors to the new distribution. It applies any new link, and then
moves to any new family with the mean held as it is. With every new coefficient at zero, and no new family
or link, that is the user's distribution.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pytensor.tensor as pt

from acss_ppl.base.errors import listed
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.engine.graphs.graphs import evaluate
from acss_ppl.expansion.distribution import (
    CENSORED,
    CORRELATION,
    HURDLE,
    INFLATED,
    ORDINAL,
    TRUNCATED,
    Distribution,
)
from acss_ppl.expansion.links import LINKS, OF_CHANCES
from acss_ppl.expansion.response import Response
from acss_ppl.model.autoregression import FAMILY_NAMES
from acss_ppl.model.design.terms import (
    AUTOREGRESSION,
    FITTED_MEAN,
    LAG,
    LOG_FITTED_MEAN,
    POINT_MASS,
    THRESHOLDS,
    ZEROS,
    Term,
)
from acss_ppl.model.families import (
    FAMILIES,
    MEAN,
    SCALE,
    SHAPE,
    DistributionalParameter,
    Family,
    first_parameter,
)

PREFIXES = (INFLATED, HURDLE, TRUNCATED, CENSORED)
GAPS = "gaps"
"""The predictor that stretches the gaps between ordinal thresholds."""
ZERO_TERMS = "terms of the new zeros"
_NEW_ZEROS = DistributionalParameter("psi", "logit", prior=(0, 1.7))
_NEW_CORRELATION = DistributionalParameter("rho", "correlation", prior=(0, 1.7))
"""Each of those two is given a uniform prior, which that normal one is close to."""
_CONTINUOUS = ("real", "positive")
_LEAST_MEAN = 1e-4
"""As a share of the data's mean. A linear mean is bent away from zero there, for a positive family."""
_MIN_ROWS_AT_A_LIMIT = 3
_PRINTED_PRECISION = 1e-5
"""Relative. A formula shows six digits of a number."""


def new(role: str) -> str:
    """Return the key of the predictor of a parameter that the user's model lacks."""
    return f"new {role}"


def split_family(name: str) -> tuple[str, str]:
    """Return the prefix and the plain family in a name such as "ZeroInflatedPoisson". Either may be ""."""
    prefix = next((prefix for prefix in PREFIXES if name.startswith(prefix)), "")
    return prefix, name.removeprefix(prefix)


@dataclass(frozen=True, eq=False)
class Specification:
    """A response with a family and a link, and with or without autoregressive errors."""

    response: Response
    family: Family
    prefix: str = ""
    """What wraps the family that did not before, as one of `PREFIXES`."""
    link: str = ""
    """The mean's, if it is not the user's."""
    has_new_autoregression: bool = False
    mass: float | None = None
    """The place of a new point mass that a term `mass(...)` gives to continuous data."""

    @property
    def parent(self) -> Distribution:
        return self.response.distribution

    @property
    def key(self) -> tuple[object, ...]:
        """What tells it from the other specifications of its response."""
        return self.family.name, self.prefix, self.link, self.has_new_autoregression, self.mass

    @property
    def name(self) -> str:
        """That of the whole distribution, such as "ZeroInflatedPoisson"."""
        kept = [kind for kind in (CENSORED, TRUNCATED) if self.parent.bounds(kind)]
        zeros = "" if self.prefix in (INFLATED, HURDLE) else self.parent.zeros
        plain = "Ordered" if self.family is ORDINAL else self.family.name
        return "".join(dict.fromkeys([*kept, self.prefix, zeros, plain]))

    @property
    def changes_the_family(self) -> bool:
        return self.family is not self.parent.family

    @property
    def adds_zeros(self) -> bool:
        """Whether it has a point mass, and the user's distribution has none."""
        has_a_mass = self.prefix in (INFLATED, HURDLE) or self.mass is not None
        return has_a_mass and not self.parent.zeros

    @property
    def keeps_the_mean(self) -> bool:
        """Whether E[y], before the user's own bounds, is the user's function of their parameters."""
        if self.link or self.prefix in (TRUNCATED, CENSORED) or self.mass is not None:
            return False
        if self.prefix == HURDLE and self.family.is_discrete:
            return False
        return not (self.prefix == INFLATED and (self.parent.zeros or self.family.kind == "trials"))

    def keeps(self, role: str) -> bool:
        """Tell whether a parameter of the family is the user's own, or is made from it."""
        old = self.parent.family
        if role not in old.parameters or not self.changes_the_family or role == MEAN:
            return role in old.parameters
        if role == SCALE:
            return old.kind in _CONTINUOUS and self.family.kind in _CONTINUOUS
        return old.parameters[role] == self.family.parameters[role]

    @cached_property
    def new_parameters(self) -> dict[str, DistributionalParameter]:
        """By the key of its predictor, each parameter that the user's model lacks."""
        added = {new(k): v for k, v in self.family.parameters.items() if not self.keeps(k)}
        added |= {new(ZEROS): _NEW_ZEROS} if self.adds_zeros else {}
        return added | ({new(CORRELATION): _NEW_CORRELATION} if self.has_new_autoregression else {})

    def predictor_of(self, term: Term) -> str:
        """Return the key of the predictor that a term enters. Raise `ValueError` if there is none."""
        role = term.parameter
        predictors = self.term_predictors
        if role not in predictors:
            raise ValueError(
                f"The term {term.formula!r} cannot enter the {role} of {self.response.name!r}, because "
                f"{self.name} has only {listed(predictors)}. Choose a family= that has it."
            )
        if term.function not in (FITTED_MEAN, LOG_FITTED_MEAN):
            return predictors[role]
        if role != SCALE or self.response.width or self.response.y is None:
            raise ValueError(
                f"The term {term.formula!r} can enter only the scale of data with one value a row."
            )
        return term.function

    @cached_property
    def term_predictors(self) -> dict[str, str]:
        """For each left side of a formula that it can have, the key of the predictor."""
        if self.family is ORDINAL:
            gaps = {THRESHOLDS: GAPS} if self.response.width > 1 else {}
            return {MEAN: MEAN, SCALE: new(SCALE)} | gaps
        roles = (role for role in self.family.parameters if role in (MEAN, SCALE, SHAPE))
        keys = {role: role if self.keeps(role) else new(role) for role in roles}
        if self.response.y is None:
            del keys[MEAN]
        if self.family.kind == "joint":
            keys[SCALE] = new(SCALE)
        if self.adds_zeros or self.parent.zeros:
            keys[ZEROS] = ZERO_TERMS if self.adds_zeros else ZEROS
        return keys

    @cached_property
    def predictor_widths(self) -> dict[str, int]:
        """Every predictor that `distribution` reads, with its length for a row; 0 for a number."""
        keys = [*self.parent.parameters, *self.new_parameters, *self.term_predictors.values()]
        if (
            SCALE in self.term_predictors
            and not self.response.width
            and self.response.y is not None
        ):
            keys += [FITTED_MEAN, LOG_FITTED_MEAN]
        width = self.response.width
        widths = {THRESHOLDS: width, GAPS: width - 1, MEAN: 0 if self.family is ORDINAL else width}
        return {key: widths.get(key, 0) for key in keys}

    def unit_of(self, predictor: str) -> float:
        """Return the prior standard deviation of a standardised column's coefficient there."""
        response = self.response
        if predictor != MEAN or response.y is None:
            return 1.0
        link = response.links[response.linked_role]
        if link in (*OF_CHANCES, "softmax", "log"):
            return LINKS[link].unit
        if self.parent.family.family_of_log:
            return float(np.log(response.y[response.y > 0]).std())
        return float(response.y.std() * abs(self._on_a_link(link)[1]))

    @cached_property
    def link_factor(self) -> float:
        """What multiplies the user's predictor under a new link for chances, to the nearest hundredth.

        It is the ratio of the two links' slopes at the data's mean. So a coefficient moves the chance
        about as much as it did, and its prior keeps its sense.
        """
        response = self.response
        if self.link not in OF_CHANCES:
            return 1.0
        chance = 0.5
        if self.family is not ORDINAL:
            tape = response.hierarchy.of_theta([pt.as_tensor(self.parent.fixed.get("trials", 1))])
            (trials,) = tape(theta=response.hierarchy.likelihood.start)
            chance = float(np.clip(response.typical_value / np.mean(trials), 0.02, 0.98))
        ends = pt.constant(chance + np.array([-1e-4, 1e-4]))
        names = (self.link, response.links[response.linked_role])
        new_rise, old_rise = (
            np.ptp(each) for each in evaluate([LINKS[k].forward(ends) for k in names])
        )
        return round(float(new_rise / old_rise), 2)

    def _on_a_link(self, link: str) -> tuple[float, float]:
        """Return a link's value and slope at the data's mean."""
        typical = self.response.typical_value
        if link == "identity":
            return typical, 1.0
        if link == "log":
            return float(np.log(abs(typical))), 1 / typical
        power = {"inverse": -1, "sqrt": 0.5, "inverse_squared": -2}[link]
        return abs(typical) ** power, power * abs(typical) ** power / typical

    # From predictors to a distribution. A predictor that is left out counts as zero.

    def own_parameters(self, predictors: Mapping[str, Graph]) -> dict[str, Graph]:
        """Return the parameters of the user's family, with the new terms and the new link."""
        links = self.response.links
        linked_role = self.response.linked_role
        values = dict(predictors)
        if self.family is ORDINAL:
            values[THRESHOLDS] = _moved_thresholds(predictors)
        if self.link and self.link not in OF_CHANCES:
            # The predictor keeps its level and its slope at the data's mean, and so its priors their sense.
            old_level, old_slope = self._on_a_link(links[MEAN])
            level, slope = self._on_a_link(self.link)
            values[MEAN] = level + (values[MEAN] - old_level) * (slope / old_slope)
        elif self.link:
            values[linked_role] = values[linked_role] * self.link_factor
        links = links | ({linked_role: self.link} if self.link else {})
        return {role: LINKS[link].inverse(values[role]) for role, link in links.items()}

    def distribution(
        self, predictors: Mapping[str, Graph], fixed: Mapping[str, Graph]
    ) -> Distribution:
        """Return the expanded distribution. `fixed` has the fixed arguments of the user's."""
        old = replace(self.parent, parameters=self.own_parameters(predictors), fixed=dict(fixed))
        if self.family is ORDINAL:
            return old
        parameters = dict(old.parameters)
        mean = old.family.mean(*(old.parameters[role] for role in old.family.parameters))
        of_the_mean = self._follows_the_mean(predictors, mean)
        if of_the_mean is not None and self.keeps(SCALE):
            parameters[SCALE] = parameters[SCALE] * pt.exp(of_the_mean)
        for key, parameter in self.new_parameters.items():
            predictor = predictors[key]
            if key == new(SCALE) and of_the_mean is not None:
                predictor = predictor + of_the_mean
            if key == new(ZEROS):
                predictor = predictor + predictors.get(ZERO_TERMS, 0)
            parameters[key.removeprefix("new ")] = LINKS[parameter.link].inverse(predictor)
        if self.changes_the_family and self.keeps(SCALE):
            parameters[SCALE] = self._converted_scale(parameters[SCALE])
        if self.changes_the_family or (self.adds_zeros and self.keeps_the_mean):
            parameters[MEAN] = self._location(self._centre(old, mean, predictors), parameters)
        roles = (*self.family.parameters, ZEROS, CORRELATION)
        parameters = {role: parameters[role] for role in roles if role in parameters}
        return self._wrapped(replace(old, family=self.family, parameters=parameters), predictors)

    def _follows_the_mean(self, predictors: Mapping[str, Graph], mean: Graph) -> Graph | None:
        """Return what the terms `mean` and `log(mean)` add to the scale's predictor, if there are any."""
        y = self.response.y
        if y is None:
            return None
        is_a_share = self.family.kind in ("trials", "proportion")
        centre, spread = (0.5, 0.25) if is_a_share else (y.mean(), y.std())
        parts = []
        if FITTED_MEAN in predictors:
            parts.append(predictors[FITTED_MEAN] * (mean - centre) / spread)
        if LOG_FITTED_MEAN in predictors:
            size = centre if is_a_share else np.abs(y).mean()
            # Half the log of the square is log |mean|, as in nlme's power of the fitted value.
            log_ratio = pt.log((mean / size) ** 2 + _LEAST_MEAN**2) / 2
            parts.append(predictors[LOG_FITTED_MEAN] * log_ratio)
        return sum(parts[1:], parts[0]) if parts else None

    def _converted_scale(self, scale: Graph) -> Graph:
        """Return the new family's scale. For positive data that measures the spread relative to the mean."""
        old = self.parent.family
        spread = (
            scale ** (1 / old.parameters[SCALE].power)
            if old.parameters[SCALE].power != 1
            else scale
        )
        if old.kind != self.family.kind:
            typical = self.response.typical_value
            spread = spread / typical if old.kind == "real" else spread * typical
        power = self.family.parameters[SCALE].power
        return spread if power == 1 else spread ** float(power)

    def _centre(self, old: Distribution, mean: Graph, predictors: Mapping[str, Graph]) -> Graph:
        """Return what the new family's mean must be, or its median if it has no mean."""
        centre = mean
        if not self.family.has_a_mean and old.family.median is not None:
            centre = old.family.median(*(old.parameters[role] for role in old.family.parameters))
        link = self.link or self.response.links[MEAN]
        if self.family.kind == "positive" and old.family.kind == "real" and link != "log":
            least = _LEAST_MEAN * self.response.typical_value
            centre = (centre + pt.sqrt(centre**2 + 4 * least**2)) / 2
        if self.adds_zeros and self.mass is None and self.family.kind != "trials":
            centre = centre / pt.sigmoid(predictors[new(ZEROS)])
        return centre

    def _location(self, centre: Graph, parameters: Mapping[str, Graph]) -> Graph:
        """Return the first parameter at which the new family has this mean."""
        family = self.family
        if family.mean is first_parameter:
            return centre
        others = [parameters[role] for role in family.parameters if role != MEAN]
        if family.family_of_log:
            shift = pt.log(family.mean(np.float64(0), *others)) if family.has_a_mean else 0
            return LINKS["log"].forward(centre) - shift
        if family.parameters[MEAN].link == "log":
            return centre / family.mean(np.float64(1), *others)
        return centre - family.mean(np.float64(0), *others)

    def _wrapped(self, distribution: Distribution, predictors: Mapping[str, Graph]) -> Distribution:
        if self.family.kind == "joint" and new(SCALE) in predictors:
            factor = pt.exp(2 * predictors[new(SCALE)])[..., None, None]
            return replace(distribution, fixed={"cov": distribution.fixed["cov"] * factor})
        if self.prefix in (INFLATED, HURDLE):
            distribution = replace(distribution, zeros=self.prefix)
        if self.mass is not None:
            distribution = replace(distribution, zeros=HURDLE)
        is_pymcs_hurdle = distribution.zeros == HURDLE and self.family.with_zeros(HURDLE)
        if self.mass is not None or (distribution.zeros and not is_pymcs_hurdle):
            place = np.int64(0) if self.family.is_discrete else np.float64(self.mass or 0)
            fixed = {"mass": pt.constant(place)} | distribution.fixed
            distribution = replace(distribution, fixed=fixed)
        if self.prefix == TRUNCATED:
            return distribution.with_bounds(TRUNCATED, 1 if self.family.is_discrete else 0.0, None)
        if self.prefix == CENSORED:
            return distribution.with_bounds(CENSORED, *limits_of(self.response))
        return distribution

    @cached_property
    def log_resolution(self) -> float:
        """What the user's density lacks to be compared with this one, where that has new point masses.

        A continuous model gives a recorded value about its density times the data's resolution.
        """
        y = self.response.y
        if y is None or self.family.is_discrete or not (self.adds_zeros or self.prefix == CENSORED):
            return 0.0
        masses = [self.mass or 0.0] if self.adds_zeros else []
        if self.prefix == CENSORED:
            masses += [limit for limit in limits_of(self.response) if limit is not None]
        gaps = np.diff(np.unique(y))
        return float(np.isin(y, masses).sum() * np.log(np.quantile(gaps, 0.05)))


def _moved_thresholds(predictors: Mapping[str, Graph]) -> Graph:
    """Return (thresholds − mean) / scale, with the gaps between the thresholds stretched."""
    thresholds = predictors[THRESHOLDS]
    if GAPS in predictors:
        gaps = thresholds[..., 1:] - thresholds[..., :-1]
        growth = pt.cumsum(gaps * pt.expm1(predictors[GAPS]), axis=-1)
        thresholds = thresholds + pt.concatenate([0 * growth[..., :1], growth], axis=-1)
    if MEAN in predictors:
        thresholds = thresholds - pt.shape_padright(predictors[MEAN])
    if new(SCALE) in predictors:
        thresholds = thresholds * pt.shape_padright(pt.exp(-predictors[new(SCALE)]))
    return thresholds


def limits_of(response: Response) -> tuple[float | None, float | None]:
    """Return the data's least and greatest values, each only if several rows are piled on it."""
    y = response.y
    assert y is not None
    values, counts = np.unique(y, return_counts=True)
    # Counts and rounded values tie anyway, so a pile must outdo its neighbour too.
    neighbours = counts[[1 % values.size, -2 % values.size]]
    is_piled = (counts[[0, -1]] >= _MIN_ROWS_AT_A_LIMIT) & (counts[[0, -1]] > neighbours)
    lowest_possible = response.distribution.family.support[0]
    lower = float(values[0]) if is_piled[0] and values[0] > lowest_possible else None
    return lower, float(values[-1]) if is_piled[1] else None


def specify(response: Response, family: str, link: str, terms: tuple[Term, ...]) -> Specification:
    """Return the specification that an expansion asks for, or raise a `ValueError` that says why not."""
    parent = response.distribution
    prefix, plain = split_family(family)
    chosen = _family_named(plain, response) if plain else parent.family
    if any(term.function == LAG for term in terms):
        raise ValueError(
            f"Only a pm.AR can gain a lag(...), and {response.name!r} is none. For errors that depend "
            "on earlier ones, use ar(t)."
        )
    mass = _place_of_the_mass(response, terms)
    has_a_mass = bool(parent.zeros) or mass is not None
    if not prefix and not has_a_mass and any(term.parameter == ZEROS for term in terms):
        prefix = INFLATED if chosen.is_discrete else HURDLE
    if prefix == parent.zeros or (prefix in (TRUNCATED, CENSORED) and parent.bounds(prefix)):
        prefix = ""
    if link and link not in response.possible_links:
        raise ValueError(
            f"link={link!r} is not a link of {response.name!r}, which can have "
            f"{listed(response.possible_links)}."
        )
    link = "" if link == response.links[response.linked_role] else link
    is_autoregressive = any(term.function == AUTOREGRESSION for term in terms)
    specification = Specification(response, chosen, prefix, link, is_autoregressive, mass)
    if reason := _why_impossible(specification):
        raise ValueError(f"{response.name!r} cannot be given {_change(specification)}: {reason}.")
    return specification


def _place_of_the_mass(response: Response, terms: tuple[Term, ...]) -> float | None:
    """Return the value in the data that a term `mass(...)` names, to the six digits that are printed."""
    masses = [term for term in terms if term.function == POINT_MASS]
    if not masses:
        return None
    term = masses[0]
    if len(masses) > 1 or term.parameter != ZEROS or term.group or response.y is None:
        raise ValueError(
            f"The term {term.formula!r} must be the only one of its kind, in a formula for an observed "
            f"variable such as 'zeros ~ {term.components[0].formula}'."
        )
    values, counts = np.unique(response.y, return_counts=True)
    is_named = np.isclose(values, term.components[0].number, rtol=_PRINTED_PRECISION, atol=0)
    if not is_named.any():
        raise ValueError(
            f"The term {term.formula!r} names a value that {response.name!r} never has."
        )
    return float(values[np.argmax(counts * is_named)])


def _change(specification: Specification) -> str:
    changes = [f"the family {specification.name}"]
    changes += [f"the link {specification.link}"] if specification.link else []
    changes += ["autoregressive errors"] if specification.has_new_autoregression else []
    changes += ["a point mass"] if specification.mass is not None else []
    is_same = not (specification.changes_the_family or specification.prefix)
    return " with ".join(changes[1:] if is_same and len(changes) > 1 else changes)


def possible_families(response: Response) -> list[Family]:
    """Return the plain families that describe the same kind of data."""
    kind = response.distribution.family.kind
    kinds = _CONTINUOUS if kind in _CONTINUOUS and response.y is not None else (kind,)
    own = response.distribution.family
    return [
        family
        for family in FAMILIES.values()
        if family.kind in kinds
        and family.parameters
        and (family.fixed == own.fixed or not family.fixed)
    ]


def _family_named(name: str, response: Response) -> Family:
    families = possible_families(response)
    for family in families:
        if name.lower() in (family.name.lower(), family.bambi or None):
            return family
    names = listed(family.name for family in families) or "no other family"
    raise ValueError(
        f"family={name!r} is no family for {response.name!r}, which can have {names}. A name may "
        f"start with one of {listed(PREFIXES)}."
    )


def _why_impossible(specification: Specification) -> str:
    response, family, prefix = specification.response, specification.family, specification.prefix
    parent, y = response.distribution, response.y
    zeros = prefix if prefix in (INFLATED, HURDLE) else parent.zeros
    has_bounds = parent.bounds(CENSORED) or parent.bounds(TRUNCATED)
    if y is None:
        return (
            "group effects take only another family"
            if prefix or specification.has_new_autoregression
            else ""
        )
    if specification.mass is not None:
        if reason := _why_no_mass(specification):
            return reason
        zeros = HURDLE
        y = y[y != specification.mass]
    if specification.has_new_autoregression or CORRELATION in parent.parameters:
        if family.name not in FAMILY_NAMES or zeros or prefix or has_bounds:
            return f"autoregressive errors need a plain {listed(FAMILY_NAMES)}"
        if specification.has_new_autoregression and CORRELATION in parent.parameters:
            return "it has autoregressive errors already"
        if response.block.missing or len(response.block.shape) != 1:
            return "they need a vector of data with no missing values"
    if prefix and (response.width or family.kind == "binary"):
        return "its data can have no point mass and no bounds"
    if prefix in (INFLATED, HURDLE) and has_bounds:
        return "it is censored or truncated"
    if zeros == HURDLE and family.is_discrete and family.with_zeros(HURDLE) is None:
        return "a hurdle for counts needs a Poisson or a NegativeBinomial"
    if zeros == INFLATED and not family.is_discrete:
        return "continuous data with a mass at zero need a Hurdle"
    if prefix == HURDLE and "mass" in parent.fixed and evaluate([parent.fixed["mass"]])[0].any():
        return "its point mass is not at zero"
    place = evaluate([parent.fixed["mass"]])[0] if "mass" in parent.fixed else 0
    off_the_mass = y[~np.isin(y, place)] if zeros and specification.mass is None else y
    least = off_the_mass.min(initial=np.inf)
    if family.kind == "positive" and (least < 0 or (least == 0 and not has_bounds)):
        return f"its smallest value is {least:g}"
    if prefix == TRUNCATED and (y.min() <= 0 or zeros):
        return "that rules out the values of zero or less that it has"
    has_a_mass_at_zero = zeros and specification.mass is None
    if prefix == CENSORED and (has_a_mass_at_zero or limits_of(response) == (None, None)):
        return "no rows are piled on its least or its greatest value"
    if (
        specification.link
        and specification.link not in OF_CHANCES
        and not response.typical_value > 0
    ):
        return "its mean is not positive"
    if (
        family.kind == "joint"
        and len(response.block.shape) < 2
        and specification.changes_the_family
    ):
        return "it is a single vector"
    return ""


def _why_no_mass(specification: Specification) -> str:
    response, parent = specification.response, specification.parent
    if specification.family.kind not in (*_CONTINUOUS, "proportion"):
        return "mass(...) is for continuous data with one value a row"
    if parent.zeros or specification.prefix in (INFLATED, HURDLE):
        return "it has a point mass already"
    if parent.bounds(TRUNCATED):
        return "it is truncated"
    if specification.prefix == CENSORED and specification.mass in limits_of(response):
        return "it is censored at that value"
    return ""
