"""Conditioning on one draw from the posterior, and on its noisy score.

    θ* ~ p(θ | X),    b ~ N(0, Σ(θ*)),    ĝ = −∇ log f(X; θ*) + b

A posterior draw has the same joint distribution with X as θ itself. So given θ* and ĝ the data have
the density f(x; θ*) · N(ĝ + ∇ log f(x; θ*); 0, Σ) exactly, on average over the prior. This is not in
the paper; docs/technical/method.md gives the argument, and `score_noise.py` chooses Σ.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

import numpy as np

from acss_ppl.base.aliases import PosteriorDraws
from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import ModelError, listed
from acss_ppl.conditioning.estimators.fit import Fit
from acss_ppl.conditioning.estimators.noise import BASE_NOISE, NoiseSetting
from acss_ppl.conditioning.estimators.problem import Problem, Solution
from acss_ppl.conditioning.estimators.score_noise import ScoreNoise
from acss_ppl.conditioning.estimators.solvers.face import Stationary
from acss_ppl.conditioning.estimators.solvers.objective import Objective
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.likelihood.simulation import Draw
from acss_ppl.model.posterior.chains import Drawn, RunOptions
from acss_ppl.model.posterior.given import one_draw
from acss_ppl.model.posterior.named import cmdstanpy_files, groups_of
from acss_ppl.model.posterior.own import OwnSampler
from acss_ppl.model.structure.hierarchy import Hierarchy
from acss_ppl.model.structure.latents import ASKING_FOR_A_MODE

_TOO_MANY_FOR_A_MODE = 1000
"""A mode costs d × d decompositions for each copy, and a draw costs none."""


@dataclass(frozen=True, eq=False, repr=False)
class Posterior:
    """One draw from the posterior. It needs no mode, and is exact on average over the prior.

    It is the default for models with latent variables, discrete parameters, change points, kinks or
    a support that moves, and works on any other.

    Parameters
    ----------
    idata
        What `pm.sample`, nutpie or Bambi's `fit` returned for this model and these data. The seed
        picks one of its draws. By default a posterior is sampled.

    Examples
    --------
    >>> import acss_ppl as acss
    >>> estimator = acss.Posterior()  # Or acss.Posterior(pm.sample()).
    """

    idata: PosteriorDraws | None = None

    def __post_init__(self) -> None:
        is_cmdstans = isinstance(self.idata, str | PathLike | list) or cmdstanpy_files(self.idata)
        if self.idata is not None and not is_cmdstans:
            groups_of(self.idata)

    def __repr__(self) -> str:
        return "Posterior()" if self.idata is None else "Posterior(idata)"

    def problem(self, likelihood: Likelihood) -> Problem:
        """Return the problem whose fit is one posterior draw."""
        return PosteriorProblem(Hierarchy(likelihood), self.idata)


class PosteriorProblem(Problem):
    """Releases one draw and its noisy score. The draw comes from `idata`, or else from our sampler."""

    tolerates = ("hinge", "kink", "jump", "support", "discrete")
    is_canonical = False
    is_a_draw = True

    def __init__(self, hierarchy: Hierarchy, idata: Any) -> None:
        super().__init__(hierarchy.likelihood, hierarchy.likelihood.loss())
        self.hierarchy = hierarchy
        self.idata = idata
        self.noise = ScoreNoise(hierarchy)
        self._sampler = OwnSampler(hierarchy)

    def solve(self, objective: Objective) -> Solution:
        """Raise, since a draw minimises nothing."""
        raise TypeError("A posterior draw solves no objective.")

    def draw(self, x: Array, rng: np.random.Generator, run_options: RunOptions) -> Drawn:
        """Return one θ from the posterior given `x`, with the sampler's details and warnings."""
        return one_draw(self._sampler, self.idata, x, rng, run_options)

    def release(
        self, x: Array, setting: NoiseSetting, rng: np.random.Generator, run_options: RunOptions
    ) -> Fit:
        """Draw θ* from the posterior given `x`, and return the fit at it."""
        theta, details, warnings = self.draw(x, rng, run_options)
        fit = self.release_at(theta, x, setting, rng)
        solution = replace(fit.solution, details=details)
        return replace(fit, solution=solution, warnings=tuple(warnings))

    def release_at(
        self, theta: Array, x: Array, setting: NoiseSetting, rng: np.random.Generator
    ) -> Fit:
        """Return the fit at a given draw. Entries of the score that get no noise are not released."""
        value, score = self.loss.value_and_score(theta[None], x[None])
        if not (np.isfinite(theta).all() and np.isfinite(value[0])):
            raise ModelError(
                f"The likelihood of {listed(self.likelihood.layout.names)} or its gradient is not finite "
                "at the posterior draw, so the model cannot be evaluated there."
            )
        setting = NoiseSetting(BASE_NOISE) if setting == NoiseSetting() else setting
        noise, whitener = self.noise.draw(theta, setting, rng)
        released = np.where(whitener.any(axis=0), score[0] + noise, 0.0)
        # A draw does not move with the data, so there is no determinant and no fresh solve.
        no_directions = np.zeros((theta.size, 0))
        no_curvature = np.broadcast_to(0.0, (theta.size, theta.size))
        point = Stationary(theta, no_directions, no_curvature)
        return Fit(
            problem=self,
            solution=Solution(point),
            gradient=released,
            whitener=whitener,
            goal=None,
            setting=setting,
        )

    @property
    def base_noise(self) -> float:
        """The default τ. The test is exact for any, so it need not shrink with d."""
        return BASE_NOISE

    def simulator_like(self, x: Array, rng: np.random.Generator) -> Draw:
        """Return a function that draws data at one posterior draw, with new tested latent values."""
        likelihood = self.likelihood
        hierarchy = self.hierarchy
        theta = one_draw(self._sampler, self.idata, x, rng, RunOptions()).point
        # `tested` names the latent variables that are pooled effects or series. `held` is the log density
        # of the untested data, which cannot be drawn again to match new latent values.
        if not hierarchy.tested or likelihood.held.depends_on("theta"):
            return likelihood.simulator.at(theta)
        return lambda rng, count: likelihood.simulator.at_each(
            hierarchy.redraw(hierarchy.tested, theta, rng, count), rng, 1
        )[:, 0]


def needs_a_draw(hierarchy: Hierarchy) -> bool:
    """Return whether the model's structure leaves a joint mode missing, misleading or out of reach."""
    likelihood = hierarchy.likelihood
    # A vector with a Laplace or a flat prior keeps its mode: one asks for the lasso, and the other has no
    # posterior to speak of.
    is_huge = likelihood.start.size >= _TOO_MANY_FOR_A_MODE and not any(
        isinstance(rv.owner.op, ASKING_FOR_A_MODE) and likelihood.parameter(name).indices.size > 1
        for name, rv in likelihood.graphs.sources.items()
    )
    return bool(hierarchy.latents) or likelihood.irregularity is not None or is_huge
