"""A step of `mend`: one change, with the names by which its tables and its arguments know it."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

from acss_ppl.base.errors import listed
from acss_ppl.expansion.distribution import CENSORED, HURDLE, INFLATED, TRUNCATED
from acss_ppl.expansion.formulas import parse_formula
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
    slot: str
    """What it changes: a distributional parameter, or the parameter whose prior it is."""
    along: str
    """The variables that it follows, or the new family, link or prior."""
    words: str

    @property
    def main_term(self) -> Term | None:
        """The term that it is named for. Any before that are its lower-order relatives."""
        return self.change.terms[-1] if self.change.terms else None

    @property
    def variables(self) -> list[str]:
        """All that its terms read."""
        names = (
            name
            for term in self.change.terms
            for name in (*term.variables, term.group, *(c.within for c in term.components))
        )
        return list(dict.fromkeys(filter(None, names)))

    @property
    def rivalry(self) -> tuple[object, ...]:
        """What it shares with the steps that say the same thing in another way."""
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
            return self.slot == MEAN and self.change.variable == other.change.variable
        first, second = self.rivalry, other.rivalry
        return first == second or (
            len(first) == 3 and first[:2] == second[:2] and () in (first[2], second[2])
        )

    @property
    def n_parameters(self) -> int:
        """Roughly how many it adds."""
        return self.complexity[1]

    @property
    def complexity(self) -> tuple[int, ...]:
        """It sorts the step first that an analyst would rather publish."""
        change = self.change
        plain = split_family(change.family)[1]
        n_parameters = len(FAMILIES[plain].parameters) if plain else 0
        for term in change.terms:
            number = term.components[0].number if term.components else 0
            n_parameters += 2 * bool(
                term.group and term.components
            )  # Intercepts, and a correlation.
            n_parameters += {SPLINE: int(number), INDICATORS: 3}.get(term.function, 1)
        turns_back = any(term.function in (POWER, SPLINE, INDICATORS) for term in change.terms)
        return bool(change.link), n_parameters, turns_back, self.slot == SCALE


def step_for(change: Expansion, response: Response, wider: Specification) -> Step:
    """Return a change as a step. `wider` is the response's specification once it has been made."""
    step = _step_of_a_term(change, response) if change.terms else _step_of_a_family(change, wider)
    if change.terms and change.family:
        step = replace(step, words=f"{_step_of_a_family(change, wider).words}, with {step.words}")
    if response.y is None:
        return replace(
            step, slot=f"{response.name}: {step.slot}", words=f"for {response.name}, {step.words}"
        )
    return step


def step_for_a_lag(change: Expansion) -> Step:
    """Return a further lag of an autoregression as a step."""
    (term,) = change.terms
    return Step(change, "autoregression", MEAN, f"lag {term.components[0].number:g}", term.words)


def _step_of_a_term(change: Expansion, response: Response) -> Step:
    term = change.terms[-1]
    along = " × ".join(term.variables)
    component = term.components[0] if term.components else None
    kind = "curve" if term.function in CURVES else "term"
    if term.group:
        kind, along = (
            ("slopes", f"{along} by {term.group}") if along else ("intercepts", term.group)
        )
    elif len(term.components) > 1:
        kind = "product"
    elif component is None:
        along = "1"
    elif term.function in (FITTED_MEAN, LOG_FITTED_MEAN):
        along = "the mean"
    elif term.function == POINT_MASS:
        kind, along = "family", term.formula
    elif term.function == GROUP_MEAN:
        kind, along = "group_mean", f"{along} by {component.within}"
    elif term.function == AUTOREGRESSION:
        kind, along = (
            "autoregression",
            f"{along} by {component.within}" if component.within else along,
        )
    elif term.function == SEASON:
        time = response.design.time
        duration = (
            f"{component.number:g}" if time is None else time.duration_in_words(component.number)
        )
        return Step(
            change,
            "season",
            term.parameter,
            f"{along}, every {duration}",
            f"a season of {duration}",
        )
    return Step(change, kind, term.parameter, along, " and ".join(t.words for t in change.terms))


def _step_of_a_family(change: Expansion, wider: Specification) -> Step:
    prefix, plain = split_family(change.family)
    parts = [_PREFIX_WORDS[prefix]] if prefix else []
    parts += [_FAMILY_WORDS.get(plain, f"a {plain} distribution")] if plain else []
    parts += [f"the {change.link} link"] if change.link else []
    words = ", and ".join(parts)
    if not change.family:
        return Step(change, "link", MEAN, change.link, words)
    if prefix:
        name = prefix if prefix in (TRUNCATED, CENSORED) else prefix + wider.family.name
        return Step(change, "family", SHAPE if prefix == CENSORED else ZEROS, name, words)
    is_a_new_scale = SCALE in wider.family.parameters and not wider.keeps(SCALE)
    return Step(change, "family", SCALE if is_a_new_scale else SHAPE, plain, words)


def followed_by(steps: Sequence[Step], later: Step) -> list[Step]:
    """Return the steps with one more, and without those that it takes the place of."""

    def parts_set(step: Step) -> set[str]:
        prefix, plain = split_family(step.change.family)
        parts = {"prefix": prefix, "family": plain, "link": step.change.link}
        return {part for part, value in parts.items() if value} | {
            p.parameter for p in step.change.priors
        }

    def is_replaced(step: Step) -> bool:
        is_same_variable = step.change.variable == later.change.variable
        return is_same_variable and not step.change.terms and parts_set(step) <= parts_set(later)

    return [*(step for step in steps if not is_replaced(step)), later]


def expansion_of(variable: str, steps: Iterable[Step]) -> Expansion:
    """Return all the steps' changes to one variable as one. Priors belong to the variable ""."""
    whole = Expansion(variable)
    for change in (step.change for step in steps if step.change.variable == variable):
        old, new = split_family(whole.family), split_family(change.family)
        family = (new[0] or old[0]) + (new[1] or old[1])
        whole = replace(whole.followed_by(change), family=family)
    return whole


class Exclusions:
    """The steps that `exclude=` rules out. Each item is a kind, a family, a variable or a formula."""

    def __init__(
        self, items: str | Sequence[str] | None, responses: Mapping[str, Response]
    ) -> None:
        self._words: set[str] = set()
        self._terms: set[tuple[object, ...]] = set()
        variables = {
            k: v for response in responses.values() for k, v in response.design.by_name.items()
        }
        for item in [items] if isinstance(items, str) else items or ():
            if not isinstance(item, str):
                raise TypeError(f"exclude holds names and formulas in quotes; got {item!r}.")
            name = (
                item.removeprefix("family=").removeprefix("link=").strip("\"'")
                if "=" in item
                else item
            )
            prefix, plain = split_family(name)
            is_a_family = bool(name) and (plain in FAMILIES or (prefix and not plain))
            if item in (*KINDS, *variables, *responses) or is_a_family or item.startswith("link="):
                self._words.add(item if item in variables else name)
            elif "~" in item:
                self._terms.update(map(identity_of, parse_formula(item, variables, {})))
            else:
                raise ValueError(
                    f"exclude holds {item!r}, which is no kind of change, family, variable or formula. "
                    f"The kinds are {', '.join(KINDS)}; the variables are {listed(variables) or 'none'}."
                )

    def __contains__(self, step: Step) -> bool:
        change = step.change
        names = {
            step.kind,
            change.variable,
            change.family,
            change.link,
            *split_family(change.family),
        }
        names |= {*step.variables, *(prior.parameter for prior in change.priors)}
        names |= {"family"} if change.family else set()
        names |= {step.along} if step.kind == "family" else set()
        names |= {"link"} if change.link else set()
        return bool(names & self._words) or any(
            identity_of(term) in self._terms for term in change.terms
        )


def identity_of(term: Term) -> tuple[object, ...]:
    """Return what makes two terms the same change: not a product's order, nor a spline's size."""
    parts = frozenset(
        (c.variable, c.function, 0 if c.function == SPLINE else c.number) for c in term.components
    )
    return term.parameter, parts, term.group
