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
        """Tell whether the response is a vector of group effects, with covariates' means for its groups."""
        return bool(response.design.group_means)

    def predictors(self, component: ScoreComponent) -> dict[str, Array]:
        """Return each covariate's mean in each group, under the name "the mean of x"."""
        return {f"the mean of {c.name}": c.values for c in self.response.design.group_means}

    def multi_column_terms(self, component: ScoreComponent) -> Iterator[tuple[TestedTerm, Array]]:
        """Yield no factors or splines, since only lines in the group means are tested."""
        return iter(())

    @property
    def skipped(self) -> list[str]:
        """No covariates, since all the group means are searched."""
        return []

    def covariate_at(self, judged_on: ResponseResiduals) -> str:
        """Return the name of the covariate whose group means the effects follow most."""
        tested = self.worst_term(judged_on)
        position = list(self.predictors(tested.component)).index(tested.names[0])
        return self.response.design.group_means[position].name

    def problem(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Name the covariate whose group means the effects follow most, and say that its slope is biased."""
        name = self.covariate_at(judged_on)
        effects = f"The group effects {self.response.name!r}"
        return f"{effects} follow each group's mean of {name}, which biases its slope"

    def advice(self, is_high: bool, judged_on: ResponseResiduals) -> str:
        """Suggest Mundlak's remedy: the worst covariate's group means as a further predictor."""
        return f"Add each group's mean of {self.covariate_at(judged_on)} to the model."

    def expansions(self, is_high: bool, judged_on: ResponseResiduals) -> list[Expansion]:
        """Propose `group_mean(x, g)` for the worst covariate x, if the effects' grouping g is known."""
        use = self.response.use
        if use is None:
            return []
        group_mean = Component(self.covariate_at(judged_on), GROUP_MEAN, within=use.grouping)
        return remedies.new_terms(self.response, [(Term((group_mean,)),)])
