"""Maximum likelihood: θ̂ = argmin −log f(x; θ) + bᵀθ."""

from __future__ import annotations

from dataclasses import dataclass

from acss_ppl.conditioning.estimators.problem import Problem
from acss_ppl.conditioning.estimators.smooth import SmoothProblem
from acss_ppl.model.likelihood.likelihood import Likelihood


@dataclass(frozen=True)
class MLE:
    """The perturbed maximum likelihood estimator. Priors and Potentials are ignored.

    Examples
    --------
    >>> import acss_ppl as acss
    >>> estimator = acss.MLE()  # For estimator= in any call.
    """

    def problem(self, likelihood: Likelihood) -> Problem:
        """Return the smooth problem of the likelihood alone."""
        return SmoothProblem(likelihood, likelihood.loss())
