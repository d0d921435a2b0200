"""Maximum likelihood."""

from __future__ import annotations

from dataclasses import dataclass

from acss_ppl.conditioning.estimators.problem import Problem
from acss_ppl.conditioning.estimators.smooth import SmoothProblem
from acss_ppl.model.likelihood.likelihood import Likelihood


@dataclass(frozen=True)
class MLE:
    """The perturbed maximum likelihood estimator. Priors and Potentials are ignored."""

    def problem(self, likelihood: Likelihood) -> Problem:
        return SmoothProblem(likelihood, likelihood.loss())
