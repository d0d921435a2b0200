"""The description of a change to a model: the arguments of one call of `acss.expand`."""

from __future__ import annotations

import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from acss_ppl.model.design.terms import Term, formulas_of


@dataclass(frozen=True)
class Prior:
    """A new prior for one of the user's parameters."""

    parameter: str
    distribution: str
    """The name of PyMC's class."""
    keywords: tuple[tuple[str, Any], ...]
    """Numbers, or tuples of them."""

    @property
    def code(self) -> str:
        """The prior as source code, for one item of `expand`'s dictionary `priors`."""
        keywords = ", ".join(f"{name}={np.array(value).tolist()}" for name, value in self.keywords)
        return f"{json.dumps(self.parameter, ensure_ascii=False)}: pm.{self.distribution}.dist({keywords})"

    def dist(self) -> Any:
        """Return it as `expand` takes it."""
        keywords = {name: np.array(value, float) for name, value in self.keywords}
        return getattr(pm, self.distribution).dist(**keywords)


@dataclass(frozen=True)
class Expansion:
    """A change to one response, or to one vector of group effects."""

    variable: str
    terms: tuple[Term, ...] = ()
    family: str = ""
    """The new family's name, such as "StudentT" or "ZeroInflatedPoisson"; empty to keep the old."""
    link: str = ""
    priors: tuple[Prior, ...] = ()

    @property
    def arguments(self) -> list[str]:
        """Its formulas, then its keywords, as a reader is shown them."""
        keywords = {"family": self.family, "link": self.link}
        named = [f'{keyword}="{value}"' for keyword, value in keywords.items() if value]
        if self.priors:
            named.append("priors={" + ", ".join(prior.code for prior in self.priors) + "}")
        return [*formulas_of(self.terms), *named]

    @property
    def formula(self) -> str:
        """Such as `scale ~ log(income)` or `family="StudentT"`."""
        return ", ".join(self.arguments)

    def followed_by(self, later: Expansion) -> Expansion:
        """Return both changes as one. A later family or link takes the place of an earlier."""
        terms = tuple(dict.fromkeys(self.terms + later.terms))
        priors = {prior.parameter: prior for prior in self.priors + later.priors}
        family = later.family or self.family
        link = later.link or self.link
        return Expansion(self.variable, terms, family, link, tuple(priors.values()))
