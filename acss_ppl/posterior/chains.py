"""Chains of posterior draws, and whether they can be trusted."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from acss_ppl.arrays import Array, batches, nan_to_impossible
from acss_ppl.compat import ess_and_rhat
from acss_ppl.likelihood.likelihood import Likelihood
from acss_ppl.structure.hierarchy import Hierarchy
from acss_ppl.tape import Tape

POOR_R_HAT, MANY_DIVERGENCES = 1.1, 0.03
"""Beyond either, part of the posterior is likely unvisited, and a draw is not a true one."""
_GOOD_R_HAT, _FEW_DIVERGENCES, _ENOUGH_ESS = 1.05, 0.01, 25
"""Within these, our own sampling stops. One draw needs convergence, not precision."""
_MOST_DIAGNOSED = 3
_MOST_DRAWS_EVALUATED = 500
_FEWEST_FOR_R_HAT = 8


@dataclass(frozen=True)
class Effort:
    """How work may be done. It changes no result."""

    progressbar: bool = False
    cores: int | None = 1


@dataclass(frozen=True, eq=False)
class Chains:
    theta: Array
    """Of shape (chains, draws, d)."""
    sampler: str
    divergences: float = 0.0
    """As a share of the draws."""
    work: float = 0.0
    """A rough count of the arithmetic that they took, where that is known."""


@dataclass(frozen=True)
class Convergence:
    r_hat: float
    ess: float
    worst: str
    divergences: float

    @property
    def shortfall(self) -> float:
        """At most 1 where sampling may stop."""
        excess = (self.r_hat - 1) / (_GOOD_R_HAT - 1)
        return max(excess, _ENOUGH_ESS / self.ess, self.divergences / _FEW_DIVERGENCES)

    def warnings(self, advice: str) -> list[str]:
        problems = [f"R-hat is {self.r_hat:.2f} for {self.worst}"] * (self.r_hat > POOR_R_HAT)
        problems += [f"{self.divergences:.0%} of its steps were divergent"] * (
            self.divergences > MANY_DIVERGENCES
        )
        if not problems:
            return []
        return [
            f"The posterior has not converged: {' and '.join(problems)}. The test needs a true draw, so "
            f"the p-value may be wrong. {advice}"
        ]


def log_posterior_tape(likelihood: Likelihood, x: Array) -> Tape:
    """A function of θ alone, on the unconstrained scale."""
    every_row = np.ones(likelihood.layout.n_rows, bool)
    return likelihood.log_posterior.bind(x=x, kept=every_row, prior_weight=1.0)


def values_of(tape: Tape, theta: Array) -> Array:
    flat = theta.reshape(-1, theta.shape[-1])
    out = np.empty(len(flat))
    for part in batches(len(flat), tape.width):
        (out[part],) = tape(theta=flat[part])
    return nan_to_impossible(out).reshape(theta.shape[:-1])


def diagnose(chains: Chains, hierarchy: Hierarchy, log_posterior: Tape) -> Convergence:
    """ArviZ's R-hat and bulk ESS, for the log density and the parameters that look worst."""
    theta = chains.theta[:, :: -(-chains.theta.shape[1] // _MOST_DRAWS_EVALUATED)]
    if theta.shape[1] < _FEWEST_FOR_R_HAT:
        return Convergence(1.0, np.inf, "", chains.divergences)
    likelihood = hierarchy.likelihood
    series = {"the log density": values_of(log_posterior, theta)}
    halves = np.concatenate([theta[:, : theta.shape[1] // 2], theta[:, -(theta.shape[1] // 2) :]])
    between = halves.mean(axis=1).var(axis=0) / (theta.var(axis=(0, 1)) + 1e-300)
    # Chains may label a mixture's components differently, and each still be right.
    for entry in () if likelihood.has_labels else np.argsort(-between)[:_MOST_DIAGNOSED]:
        name = next(p.name for p in likelihood.parameters if entry in p.indices)
        series.setdefault(repr(name), theta[:, :, entry])
    checks = {
        name: ess_and_rhat(
            values if len(values) > 1 else values[0, : values.size // 2 * 2].reshape(2, -1)
        )
        for name, values in series.items()
        if np.isfinite(values).all() and np.ptp(values) > 0
    }
    checks = {name: check for name, check in checks.items() if not np.isnan(check).any()}
    if not checks:
        return Convergence(1.0, np.inf, "", chains.divergences)
    worst = max(checks, key=lambda name: checks[name][1])
    return Convergence(
        checks[worst][1], min(ess for ess, _ in checks.values()), worst, chains.divergences
    )
