"""The description of a change to a model: the arguments of one call of `acss.expand`."""

from __future__ import annotations

from dataclasses import dataclass

from acss_ppl.model.design.terms import Term, formulas_of


@dataclass(frozen=True)
class Expansion:
    """A change to one response, or to one vector of group effects."""

    variable: str
    terms: tuple[Term, ...] = ()
    family: str = ""
    """The new family's name, such as "StudentT" or "ZeroInflatedPoisson"; empty to keep the old."""
    link: str = ""

    @property
    def arguments(self) -> list[str]:
        """Its formulas, then its keywords, as a reader is shown them."""
        keywords = {"family": self.family, "link": self.link}
        named = [f'{keyword}="{value}"' for keyword, value in keywords.items() if value]
        return [*formulas_of(self.terms), *named]

    @property
    def formula(self) -> str:
        """Such as `scale ~ log(income)` or `family="StudentT"`."""
        return ", ".join(self.arguments)

    def followed_by(self, later: Expansion) -> Expansion:
        """Return both changes as one. A later family or link takes the place of an earlier."""
        terms = tuple(dict.fromkeys(self.terms + later.terms))
        return Expansion(self.variable, terms, later.family or self.family, later.link or self.link)
