"""Samples a posterior by Stan's NUTS. The log posterior is printed as Stan, and stanli interprets it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.engine.tape import Tape
from acss_ppl.engine.tape.analysis import within_bounds
from acss_ppl.engine.tape.builder import Builder
from acss_ppl.engine.tape.condensing import condensed
from acss_ppl.engine.tape.stan import NotPrintable, print_log_density
from acss_ppl.engine.tape.stanli_runtime import StanUnavailable, fewest_threads, load, model_of
from acss_ppl.model.posterior.chains import Attempt, Chains, seed_from, values_of
from acss_ppl.model.posterior.noncentring import Parameterization

FEWEST_DRAWS = 200
"""The length of a short run."""
_MAX_BRANCHES = 6000
"""With more, compiling the model for PyMC is quicker."""
_LARGEST_DENSE_METRIC = 15
"""A short warm-up can learn every correlation among so few parameters."""
_MAX_DEPTH = 10
"""Stan's own limit on a tree's depth."""
_MAX_DEPTH_OF_A_SHORT_RUN = 8
_MAX_DEPTH_OF_A_LARGE_SHORT_RUN = 6
"""Among many parameters every tree reaches its limit, until their scales are learned."""
_MANY_PARAMETERS = 500
_N_DRAWS_VERIFIED = 3
"""At so many draws of each chain, Stan's log density is compared with ours."""


@dataclass(frozen=True)
class ByStan:
    """Stan's NUTS, in one parameterisation."""

    parameterization: Parameterization
    n_chains = 2

    def __call__(self, attempt: Attempt, starts: Array, rng: np.random.Generator) -> Chains:
        """Run one chain from each start. Raise `StanUnavailable` if Stan cannot run the density."""
        columns = load()[0].SAMPLER_COLUMNS
        target, to_theta = self._tapes(attempt)
        inits = self.parameterization.to_z(starts, attempt.units)
        fit = self._sample(target, inits, attempt, seed_from(rng))
        stats = dict(zip(columns, np.moveaxis(fit.sampler_stats, -1, 0), strict=True))
        z = fit.draws()
        theta, log_jacobians = to_theta.batched(z.shape[:2], z=z)

        last = np.s_[:, -_N_DRAWS_VERIFIED:]
        expected = values_of(attempt.log_posterior, theta[last]) + log_jacobians[last]
        if not np.allclose(stats["lp__"][last], expected, rtol=1e-6, atol=1e-4):
            raise StanUnavailable("Stan's log density disagrees with PyTensor's")
        return Chains(
            theta,
            "stan",
            divergences=float(stats["divergent__"].mean()),
            work=float(stats["n_leapfrog__"].sum()) * target.cost,
        )

    def _tapes(self, attempt: Attempt) -> tuple[Tape, Tape]:
        """Return two functions of z: its log posterior, and θ with the log Jacobian."""
        build = Builder()
        theta, log_jacobian = self.parameterization.theta_nodes(build, attempt.units)
        unbounded = np.full(self.parameterization.size, np.inf)
        # This drops the branches that no finite θ takes, which Stan would run entry by entry.
        log_posterior = within_bounds(attempt.log_posterior, -unbounded, unbounded)
        (at_theta,) = log_posterior.feed(build, theta=theta).outputs
        target = Tape([build.elementwise("add", at_theta, log_jacobian)])
        return condensed(target), Tape([theta, log_jacobian])

    def _sample(self, target: Tape, inits: Array, attempt: Attempt, seed: int) -> Any:
        """Print the log density `target` as Stan, and run NUTS from `inits`, of shape (chains, d).

        Warm-up is as long as sampling, and short runs get shallower trees. It returns stanli's fit, or
        raises `StanUnavailable`.
        """
        n_chains, size = inits.shape
        if attempt.n_draws > FEWEST_DRAWS:
            max_depth = _MAX_DEPTH
        elif size > _MANY_PARAMETERS:
            max_depth = _MAX_DEPTH_OF_A_LARGE_SHORT_RUN
        else:
            max_depth = _MAX_DEPTH_OF_A_SHORT_RUN
        try:
            return model_of(print_log_density(target, size, _MAX_BRANCHES)).sample(
                chains=n_chains,
                inits=inits,
                seed=seed,
                warmup=attempt.n_draws,
                samples=attempt.n_draws,
                delta=attempt.acceptance,
                metric="dense_e" if size <= _LARGEST_DENSE_METRIC else "diag_e",
                parallel_chains=max(min(attempt.cores, n_chains), fewest_threads()),
                max_depth=max_depth,
                refresh=0,
            )
        except (NotPrintable, RuntimeError) as error:
            raise StanUnavailable(str(error)) from error
