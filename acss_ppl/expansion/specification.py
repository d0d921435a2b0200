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
from acss_ppl.model.design.terms import (
    FITTED_MEAN,
    LOG_FITTED_MEAN,
    THRESHOLDS,
    ZEROS,
    Term,
)
from acss_ppl.model.families import (
    MEAN,
    SCALE,
    SHAPE,
    DistributionalParameter,
    Family,
    first_parameter,
)

PREFIXES = (INFLATED, HURDLE, TRUNCATED, CENSORED)
"""What a family's name may start with, to wrap it in a point mass or in bounds."""
GAPS = "gaps"
"""The predictor that stretches the gaps between ordinal thresholds."""
ZERO_TERMS = "terms of the new zeros"
"""The predictor that holds the terms of a new point mass, apart from its constant."""
_NEW_ZEROS = DistributionalParameter("psi", "logit", prior=(0, 1.7))
_NEW_CORRELATION = DistributionalParameter("rho", "correlation", prior=(0, 1.7))
"""This and `_NEW_ZEROS` are built with uniform priors, which that normal one is close to."""
CONTINUOUS_KINDS = ("real", "positive")
"""The kinds of data whose families can stand in for one another."""
_LEAST_MEAN = 1e-4
"""A share of the data's mean. Below it a linear mean curves away from zero, for a positive family."""
_MIN_ROWS_AT_A_LIMIT = 3
"""The fewest rows on the least or the greatest value that are taken as censored."""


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
    """Its `y` is None for group effects. Its `width` is the length of a row's vector of means, shares or
    thresholds, and 0 if each entry has a number."""
    family: Family
    prefix: str = ""
    """What wraps the family that did not before, as one of `PREFIXES`."""
    link: str = ""
    """The mean's, if it is not the user's."""
    has_new_autoregression: bool = False
    mass: float | None = None
    """The location of a new point mass that a term `mass(...)` gives to continuous data."""

    @property
    def parent(self) -> Distribution:
        """The user's distribution, which it expands."""
        return self.response.distribution

    @property
    def key(self) -> tuple[object, ...]:
        """What tells it from the other specifications of its response."""
        return self.family.name, self.prefix, self.link, self.has_new_autoregression, self.mass

    @property
    def name(self) -> str:
        """The name of the whole distribution, such as "ZeroInflatedPoisson"."""
        kept = [kind for kind in (CENSORED, TRUNCATED) if self.parent.bounds(kind)]
        zeros = "" if self.prefix in (INFLATED, HURDLE) else self.parent.zeros
        plain = "Ordered" if self.family is ORDINAL else self.family.name
        return "".join(dict.fromkeys([*kept, self.prefix, zeros, plain]))

    @property
    def changes_the_family(self) -> bool:
        """Whether its plain family is not the user's."""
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
            return old.kind in CONTINUOUS_KINDS and self.family.kind in CONTINUOUS_KINDS
        return old.parameters[role] == self.family.parameters[role]

    @cached_property
    def new_parameters(self) -> dict[str, DistributionalParameter]:
        """By the key of its predictor, each parameter that the user's model lacks."""
        added = {new(k): v for k, v in self.family.parameters.items() if not self.keeps(k)}
        if self.adds_zeros:
            added[new(ZEROS)] = _NEW_ZEROS
        if self.has_new_autoregression:
            added[new(CORRELATION)] = _NEW_CORRELATION
        return added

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
        """Return the prior standard deviation of a standardised column's coefficient in a predictor."""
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
        old_link = response.links[response.linked_role]
        new_ends, old_ends = evaluate([LINKS[name].forward(ends) for name in (self.link, old_link)])
        new_rise = np.ptp(new_ends)
        old_rise = np.ptp(old_ends)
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

    def user_parameters(self, predictors: Mapping[str, Graph]) -> dict[str, Graph]:
        """Return the parameters of the user's family, with the new terms and the new link."""
        links = self.response.links
        linked_role = self.response.linked_role
        values = dict(predictors)
        if self.family is ORDINAL:
            values[THRESHOLDS] = _moved_thresholds(predictors)
        if self.link and self.link not in OF_CHANCES:
            # The predictor keeps its value and its slope at the data's mean, and so its priors their sense.
            old_value, old_slope = self._on_a_link(links[MEAN])
            value, slope = self._on_a_link(self.link)
            values[MEAN] = value + (values[MEAN] - old_value) * (slope / old_slope)
            if self.link != "log" and self.parent.family.parameters[MEAN].link == "log":
                values[MEAN] = _bent_away_from_zero(values[MEAN], _LEAST_MEAN * value)
        elif self.link:
            values[linked_role] = values[linked_role] * self.link_factor
        links = links | ({linked_role: self.link} if self.link else {})
        return {role: LINKS[link].inverse(values[role]) for role, link in links.items()}

    def distribution(
        self, predictors: Mapping[str, Graph], fixed: Mapping[str, Graph]
    ) -> Distribution:
        """Return the expanded distribution. `fixed` has the fixed arguments of the user's."""
        old = replace(self.parent, parameters=self.user_parameters(predictors), fixed=dict(fixed))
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
        """Return the new family's scale parameter, with about the spread that the user's `scale` gives.

        For positive data the spread is relative to the mean, so it is converted at the data's mean.
        """
        old = self.parent.family
        # A scale parameter is proportional to the spread raised to its `power`.
        old_power = old.parameters[SCALE].power
        spread = scale if old_power == 1 else scale ** (1 / old_power)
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
            centre = _bent_away_from_zero(centre, _LEAST_MEAN * self.response.typical_value)
        if self.adds_zeros and self.mass is None and self.family.kind != "trials":
            # Only a share ψ of the rows is off the new mass at zero, so their mean must be larger by 1 / ψ.
            centre = centre / pt.sigmoid(predictors[new(ZEROS)])
        return centre

    def _location(self, centre: Graph, parameters: Mapping[str, Graph]) -> Graph:
        """Return the first parameter at which the new family has this mean."""
        family = self.family
        if family.mean is first_parameter:
            return centre
        others = [parameters[role] for role in family.parameters if role != MEAN]
        if family.family_of_log:  # As for a LogNormal, the first parameter locates log y.
            shift = pt.log(family.mean(np.float64(0), *others)) if family.has_a_mean else 0
            return LINKS["log"].forward(centre) - shift
        if family.parameters[MEAN].link == "log":
            return centre / family.mean(np.float64(1), *others)
        return centre - family.mean(np.float64(0), *others)

    def _wrapped(self, distribution: Distribution, predictors: Mapping[str, Graph]) -> Distribution:
        """Return a distribution with the new point mass or bounds, or a joint one with its new scale."""
        if self.family.kind == "joint" and new(SCALE) in predictors:
            factor = pt.exp(2 * predictors[new(SCALE)])[..., None, None]
            return replace(distribution, fixed={"cov": distribution.fixed["cov"] * factor})
        if self.prefix in (INFLATED, HURDLE):
            distribution = replace(distribution, zeros=self.prefix)
        if self.mass is not None:
            distribution = replace(distribution, zeros=HURDLE)
        is_pymcs_hurdle = distribution.zeros == HURDLE and self.family.with_zeros(HURDLE)
        if self.mass is not None or (distribution.zeros and not is_pymcs_hurdle):
            location = np.int64(0) if self.family.is_discrete else np.float64(self.mass or 0)
            fixed = {"mass": pt.constant(location)} | distribution.fixed
            distribution = replace(distribution, fixed=fixed)
        if self.prefix == TRUNCATED:
            return distribution.with_bounds(TRUNCATED, 1 if self.family.is_discrete else 0.0, None)
        if self.prefix == CENSORED:
            return distribution.with_bounds(CENSORED, *limits_of(self.response))
        return distribution

    @cached_property
    def log_resolution(self) -> float:
        """The term that the user's log density lacks to be compared with one that has new point masses.

        A continuous model gives a recorded value a chance of about its density times the data's resolution
        δ. So this is log δ for each row on a new mass, where δ is the 5% quantile of the gaps between
        values.
        """
        y = self.response.y
        if y is None or self.family.is_discrete or not (self.adds_zeros or self.prefix == CENSORED):
            return 0.0
        masses = [self.mass or 0.0] if self.adds_zeros else []
        if self.prefix == CENSORED:
            masses += [limit for limit in limits_of(self.response) if limit is not None]
        gaps = np.diff(np.unique(y))
        return float(np.isin(y, masses).sum() * np.log(np.quantile(gaps, 0.05)))


def _bent_away_from_zero(x: Graph, least: float) -> Graph:
    """Return (x + √(x² + 4 least²)) / 2, which is positive and smooth, and is x where x ≫ least."""
    return (x + pt.sqrt(x**2 + 4 * least**2)) / 2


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
    upper = float(values[-1]) if is_piled[1] else None
    return lower, upper
