"""Whether group effects follow the groups' means of a covariate (Mundlak 1978, *Econometrica* 46).

The model takes the effects to be unrelated to its covariates. If they are not, the covariate's slope
mixes its effect within groups with the differences between them, and can be far from either.
"""

from __future__ import annotations

from collections.abc import Iterator

from acss_ppl.base.arrays import Array
from acss_ppl.checks import remedies
from acss_ppl.checks.projection import Projection, TestedTerm
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.response import CheckedResponse, ScoreComponent
from acss_ppl.model.design.expansion import Expansion
from acss_ppl.model.design.terms import GROUP_MEAN, Component, Term


class CorrelatedEffects(Projection):
    """The largest z-score of the effects' regression on one covariate's group means."""

    name = "correlated_effects"

    @classmethod
    def applies(cls, response: CheckedResponse) -> bool:
        return bool(response.design.group_means)

    def predictors(self, component: ScoreComponent) -> dict[str, Array]:
        return {f"the mean of {c.name}": c.values for c in self.response.design.group_means}

    def multi_column_terms(self, component: ScoreComponent) -> Iterator[tuple[TestedTerm, Array]]:
        return iter(())

    @property
    def skipped(self) -> list[str]:
        return []

    def covariate_at(self, judged_on: ResponseResiduals) -> str:
        """Return the name of the covariate whose group means the effects follow most."""
        tested = self.worst_term(judged_on)
        position = list(self.predictors(tested.component)).index(tested.names[0])
        return self.response.design.group_means[position].name

    def problem(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        name = self.covariate_at(judged_on)
        effects = f"The group effects {self.response.name!r}"
        return f"{effects} follow each group's mean of {name}, which biases its slope"

    def advice(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        return f"Add each group's mean of {self.covariate_at(judged_on)} to the model."

    def expansions(self, is_high: bool, judged_on: ResponseResiduals) -> list[Expansion]:
        use = self.response.use
        if use is None:
            return []
        group_mean = Component(self.covariate_at(judged_on), GROUP_MEAN, within=use.grouping)
        return remedies.new_terms(self.response, [(Term((group_mean,)),)])
