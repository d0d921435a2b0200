"""A step of `mend`: one change, with the names by which its tables and its arguments know it."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from acss_ppl.expansion.distribution import CENSORED, HURDLE, INFLATED, TRUNCATED
from acss_ppl.expansion.response import Response
from acss_ppl.expansion.specification import Specification, split_family
from acss_ppl.model.design.expansion import Expansion
from acss_ppl.model.design.terms import (
    AUTOREGRESSION,
    CURVES,
    FITTED_MEAN,
    GROUP_MEAN,
    INDICATORS,
    LOG_FITTED_MEAN,
    POINT_MASS,
    POWER,
    SEASON,
    SPLINE,
    THRESHOLDS,
    ZEROS,
    Term,
)
from acss_ppl.model.families import FAMILIES, MEAN, SCALE, SHAPE

KINDS = (
    "term", "curve", "product", "intercepts", "slopes", "group_mean", "season", "autoregression",
    "family", "link", "prior",
)  # fmt: skip
"""The kinds of step, as the column `kind` and the argument `exclude` name them."""
_FAMILY_WORDS = {
    "Normal": "normal errors",
    "StudentT": "Student t errors",
    "SkewNormal": "skew-normal errors",
    "ContaminatedNormal": "a small share of much wider errors",
    "MvStudentT": "multivariate Student t errors",
    "LogNormal": "a log-normal distribution",
    "LogStudentT": "a log-t distribution, which keeps the median since it has no mean",
    "LogLogistic": "a log-logistic distribution, which keeps the median since it may have no mean",
    "Gamma": "a gamma distribution",
    "Weibull": "a Weibull distribution",
    "NegativeBinomial": "overdispersion, by a negative binomial",
    "ConwayMaxwellPoisson": "underdispersion, by a Conway-Maxwell-Poisson",
    "BetaBinomial": "overdispersion, by a beta-binomial",
    "DirichletMultinomial": "overdispersion, by a Dirichlet-multinomial",
}
_PREFIX_WORDS = {
    INFLATED: "extra zeros",
    HURDLE: "a chance of zero of its own",
    TRUNCATED: "no zeros, since they are never recorded",
    CENSORED: "censoring at the limit on which the data are piled",
}


@dataclass(frozen=True)
class Step:
    """One change to one variable, or to a prior."""

    change: Expansion
    kind: str
    """One of `KINDS`."""
    parameter: str
    """What it changes: a distributional parameter, or the parameter whose prior it is. The tables call it
    `slot`.
    """
    along: str
    """The variables that it follows, or the new family, link or prior."""
    words: str
    """The change as a phrase for the printed result."""

    @classmethod
    def unnamed(cls, change: Expansion) -> Step:
        """Return a change as a step with no names, which serves to combine it with other steps."""
        return cls(change, kind="", parameter="", along="", words="")

    @property
    def main_term(self) -> Term | None:
        """The term that it is named for. Any before that are its lower-order relatives."""
        return self.change.terms[-1] if self.change.terms else None

    @property
    def variables(self) -> list[str]:
        """The names of the variables and the groupings that its terms read."""
        names = []
        for term in self.change.terms:
            names += [*term.variables, term.group]
            names += [component.within for component in term.components]
        return list(dict.fromkeys(filter(None, names)))

    @property
    def rivalry(self) -> tuple[object, ...]:
        """A key that it shares with the steps that say the same thing in another way.

        All families and links of a response share one. So do the group terms of one parameter and grouping,
        and the lines and curves of one parameter in one variable.
        """
        term = self.main_term
        if self.kind in ("family", "link") or self.change.family:
            return self.change.variable, "distribution"
        if term is not None and term.group:
            return self.change.variable, term.parameter, "effects by", term.group
        if term is None or not term.components or self.kind not in ("term", "curve"):
            return (self,)
        # Thresholds that spread apart are much like a scale that shrinks.
        parameter = SCALE if term.parameter == THRESHOLDS else term.parameter
        return self.change.variable, parameter, term.variables

    def is_a_rival_of(self, other: Step) -> bool:
        """Tell whether two steps say one thing in different ways. The mean may stand for any variable."""
        if other.kind == "link" and self.kind in ("curve", "product"):
            return self.parameter == MEAN and self.change.variable == other.change.variable
        # A key of three is (response, parameter, variables), and a term in the fitted mean has no
        # variables.
        first, second = self.rivalry, other.rivalry
        return first == second or (
            len(first) == 3 and first[:2] == second[:2] and () in (first[2], second[2])
        )

    @property
    def n_parameters(self) -> int:
        """Roughly the number of parameters that it adds."""
        return self.complexity[1]

    @property
    def complexity(self) -> tuple[int, ...]:
        """A sort key that puts first the step that an analyst would rather publish.

        In order, it is: whether the link changes, the number of parameters, whether a curve may not be
        monotone, and whether the step is in the scale.
        """
        change = self.change
        plain = split_family(change.family)[1]
        n_parameters = len(FAMILIES[plain].parameters) if plain else 0
        for term in change.terms:
            number = term.components[0].number if term.components else 0
            if term.group and term.components:
                n_parameters += 2  # Intercepts, and a correlation.
            n_parameters += {SPLINE: int(number), INDICATORS: 3}.get(term.function, 1)
        is_not_monotone = any(term.function in (POWER, SPLINE, INDICATORS) for term in change.terms)
        return bool(change.link), n_parameters, is_not_monotone, self.parameter == SCALE


def step_for(change: Expansion, response: Response, wider: Specification) -> Step:
    """Return a change as a step. `wider` is the response's specification once it has been made."""
    if change.terms:
        step = _step_of_a_term(change, response, wider.mass)
        if change.family:
            of_the_family = _step_of_a_family(change, wider)
            step = replace(step, words=f"{of_the_family.words}, with {step.words}")
    else:
        step = _step_of_a_family(change, wider)
    # It is a vector of group effects, which the step must name.
    if response.y is None:
        return replace(
            step,
            parameter=f"{response.name}: {step.parameter}",
            words=f"for {response.name}, {step.words}",
        )
    return step


def step_for_a_lag(change: Expansion) -> Step:
    """Return a further lag of an autoregression as a step."""
    (term,) = change.terms
    return Step(
        change,
        kind="autoregression",
        parameter=MEAN,
        along=f"lag {term.components[0].number:g}",
        words=term.words,
    )


def _step_of_a_term(change: Expansion, response: Response, mass: float | None) -> Step:
    """Return a change that adds terms as a step, which is named for the last of them.

    `mass` is where a term `mass(...)` has put the response's point mass, if one has.
    """
    term = change.terms[-1]
    if term.function == SEASON and len(term.components) == 1 and not term.group:
        return _step_of_a_season(change, response)
    kind, along = _kind_and_along(term)
    words = " and ".join(_in_words(added, mass) for added in change.terms)
    return Step(change, kind=kind, parameter=term.parameter, along=along, words=words)


def _in_words(term: Term, mass: float | None) -> str:
    """Return a term as a noun phrase, which speaks of zeros only if the point mass is at zero."""
    if mass and term.parameter == ZEROS and term.function != POINT_MASS:
        return f"{term.phrase} in the share of rows at {mass:g}"
    return term.words


def _kind_and_along(term: Term) -> tuple[str, str]:
    """Return the `kind` and the `along` of a term that is no plain season."""
    variables = " × ".join(term.variables)
    if term.group and variables:
        return "slopes", f"{variables} by {term.group}"
    if term.group:
        return "intercepts", term.group
    if len(term.components) > 1:
        return "product", variables
    kind = "curve" if term.function in CURVES else "term"
    if not term.components:
        return kind, "1"
    within = term.components[0].within
    if term.function in (FITTED_MEAN, LOG_FITTED_MEAN):
        return kind, "the mean"
    if term.function == POINT_MASS:
        return "family", term.formula
    if term.function == GROUP_MEAN:
        return "group_mean", f"{variables} by {within}"
    if term.function == AUTOREGRESSION:
        return "autoregression", f"{variables} by {within}" if within else variables
    return kind, variables


def _step_of_a_season(change: Expansion, response: Response) -> Step:
    """Return a season as a step, with its period in the units of the data's time."""
    term = change.terms[-1]
    period = term.components[0].number
    time = response.design.time
    duration = f"{period:g}" if time is None else time.duration_in_words(period)
    along = f"{' × '.join(term.variables)}, every {duration}"
    return Step(
        change,
        kind="season",
        parameter=term.parameter,
        along=along,
        words=f"a season of {duration}",
    )


def _step_of_a_family(change: Expansion, wider: Specification) -> Step:
    """Return a new family or link as a step. `wider` is the specification that it leads to."""
    prefix, plain = split_family(change.family)
    parts = []
    if prefix:
        parts.append(_PREFIX_WORDS[prefix])
    if plain:
        parts.append(_FAMILY_WORDS.get(plain, f"a {plain} distribution"))
    if change.link:
        parts.append(f"the {change.link} link")
    words = ", and ".join(parts)
    if not change.family:
        return Step(change, kind="link", parameter=MEAN, along=change.link, words=words)
    if prefix:
        name = prefix if prefix in (TRUNCATED, CENSORED) else prefix + wider.family.name
        return Step(
            change,
            kind="family",
            parameter=SHAPE if prefix == CENSORED else ZEROS,
            along=name,
            words=words,
        )
    is_a_new_scale = SCALE in wider.family.parameters and not wider.keeps(SCALE)
    return Step(
        change,
        kind="family",
        parameter=SCALE if is_a_new_scale else SHAPE,
        along=plain,
        words=words,
    )


def followed_by(steps: Sequence[Step], later: Step) -> list[Step]:
    """Return the steps with one more, and without those that it replaces.

    It replaces a step with no terms if it sets again all that the step set: its family, link or priors.
    """

    def parts_set(step: Step) -> set[str]:
        """Return which of the prefix, the family, the link and the priors a step sets."""
        prefix, plain = split_family(step.change.family)
        parts = {"prefix": prefix, "family": plain, "link": step.change.link}
        priors = {prior.parameter for prior in step.change.priors}
        return {part for part, value in parts.items() if value} | priors

    def is_replaced(step: Step) -> bool:
        is_same_variable = step.change.variable == later.change.variable
        return is_same_variable and not step.change.terms and parts_set(step) <= parts_set(later)

    return [*(step for step in steps if not is_replaced(step)), later]


def expansion_of(variable: str, steps: Iterable[Step]) -> Expansion:
    """Return all the steps' changes to one variable as one. Priors belong to the variable ""."""
    whole = Expansion(variable)
    for change in (step.change for step in steps if step.change.variable == variable):
        old_prefix, old_plain = split_family(whole.family)
        new_prefix, new_plain = split_family(change.family)
        family = (new_prefix or old_prefix) + (new_plain or old_plain)
        whole = replace(whole.followed_by(change), family=family)
    return whole
