"""Whether chains of posterior draws can be trusted."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from acss_ppl.base.arrays import Array, batches
from acss_ppl.base.compat import ess_and_rhat
from acss_ppl.base.errors import listed
from acss_ppl.engine.tape import Tape
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.posterior.chains import Chains, values_of
from acss_ppl.model.posterior.labels import symmetries
from acss_ppl.model.structure.hierarchy import Hierarchy

POOR_R_HAT, MANY_DIVERGENCES = 1.1, 0.03
"""Beyond either, part of the posterior is likely unvisited, and a draw is not a true one."""
_GOOD_R_HAT, _FEW_DIVERGENCES, _ENOUGH_ESS = 1.05, 0.01, 25
"""Within these, our own sampling stops. One draw needs convergence, not precision."""
_MOST_DIAGNOSED = 3
_MOST_DRAWS_EVALUATED, _MOST_ROWS = 500, 500
FEWEST_FOR_R_HAT = 8


@dataclass(frozen=True)
class Convergence:
    divergences: float
    r_hat: float = np.nan
    """NaN where there is none."""
    ess: float = np.inf
    worst: str = ""
    obstacle: str = ""
    """Why it could not be checked."""

    @property
    def shortfall(self) -> float:
        """At most 1 where sampling may stop."""
        excess = np.inf if self.obstacle else (self.r_hat - 1) / (_GOOD_R_HAT - 1)
        return np.nanmax([excess, _ENOUGH_ESS / self.ess, self.divergences / _FEW_DIVERGENCES])

    @property
    def has_failed(self) -> bool:
        return bool(self.warnings(""))

    def details(self, sampler: str, place: list[int]) -> dict[str, Any]:
        """What a result says of its draw, whose chain and position are `place`."""
        return {
            "posterior_sampler": sampler,
            "posterior_draw": place,
            "posterior_r_hat": self.r_hat,
            "posterior_divergences": self.divergences,
        }

    def warnings(self, advice: str) -> list[str]:
        problems = []
        if self.r_hat > POOR_R_HAT:
            problems.append(f"R-hat is {self.r_hat:.2f} for {self.worst}")
        if self.divergences > MANY_DIVERGENCES:
            problems.append(f"{self.divergences:.0%} of its steps were divergent")
        verdict = "has not converged" if problems else "could not be checked for convergence"
        if self.obstacle:
            problems.append(self.obstacle)
        if not problems:
            return []
        return [
            f"The posterior {verdict}: {' and '.join(problems)}. The test needs a true draw, so "
            f"the p-value may be wrong. {advice}"
        ]


def diagnose(
    chains: Chains, hierarchy: Hierarchy, log_posterior: Tape, x: Array | None = None
) -> Convergence:
    """ArviZ's R-hat and bulk ESS, for the log density and the parameters that look worst."""
    theta = chains.theta[:, :: -(-chains.theta.shape[1] // _MOST_DRAWS_EVALUATED)]
    likelihood, divergences = hierarchy.likelihood, chains.divergences
    if theta.shape[1] < FEWEST_FOR_R_HAT:
        return Convergence(divergences, obstacle=f"a chain has only {theta.shape[1]} draw(s)")
    densities = values_of(log_posterior, theta)
    if not np.isfinite(densities).all():
        return Convergence(divergences, obstacle="some of its draws are impossible under the model")
    if (is_stuck := ~np.ptp(theta, axis=(0, 1)).astype(bool) & ~likelihood.is_discrete).any():
        return Convergence(
            divergences, obstacle=f"{likelihood.names_of(1.0 * is_stuck)} never moved"
        )
    series = {"the log density": densities} | _least_settled(theta, likelihood)
    found = _judged(series, divergences)
    if found.r_hat > _GOOD_R_HAT and not hierarchy.latents and x is not None:
        # Chains may differ in a way that no row can tell, as angles that are 2π apart do.
        of_rows = _judged(_rows_least_settled(theta, likelihood, x), divergences)
        return of_rows if of_rows.r_hat <= _GOOD_R_HAT else found
    return found


def _rows_least_settled(theta: Array, likelihood: Likelihood, x: Array) -> dict[str, Array]:
    tape, flat = likelihood.rows.bind(x=x), theta.reshape(-1, theta.shape[-1])
    every, totals, some = -(-likelihood.layout.n_rows // _MOST_ROWS), [], []
    for part in batches(len(flat), tape.width):
        (terms,) = tape.batched((part.stop - part.start,), theta=flat[part])
        totals.append(terms.sum(axis=1))
        some.append(terms[:, ::every].copy())
    rows = np.concatenate(some).reshape(*theta.shape[:2], -1)
    worst = np.argsort(-_between_halves(rows))[:_MOST_DIAGNOSED]
    series = {f"the likelihood of row {every * k}": rows[:, :, k] for k in worst}
    return series | {"the likelihood": np.concatenate(totals).reshape(theta.shape[:2])}


def diagnose_by_name(values: Mapping[str, Array], divergences: float) -> Convergence:
    """Of draws whose density is not known. Labels, constants and what is not finite are passed over."""
    count = min((draws.shape[1] for draws in values.values()), default=FEWEST_FOR_R_HAT)
    if count < FEWEST_FOR_R_HAT:
        return Convergence(divergences, obstacle=f"a chain has only {count} draw(s)")
    found = []
    for name, draws in values.items():
        if draws.dtype.kind == "f" and draws.size:
            flat = draws.reshape(*draws.shape[:2], -1)[:, :: -(-count // _MOST_DRAWS_EVALUATED)]
            with np.errstate(invalid="ignore"):
                between = np.nan_to_num(_between_halves(flat))
            found.append((between.max(), repr(name), flat[:, :, between.argmax()]))
    worst = sorted(found, key=lambda each: -each[0])[:_MOST_DIAGNOSED]
    return _judged({name: v for _, name, v in worst if np.isfinite(v).all()}, divergences)


def _between_halves(theta: Array) -> Array:
    halves = np.concatenate([theta[:, : theta.shape[1] // 2], theta[:, -(theta.shape[1] // 2) :]])
    return halves.mean(axis=1).var(axis=0) / (theta.var(axis=(0, 1)) + 1e-300)


def _judged(series: dict[str, Array], divergences: float) -> Convergence:
    checks = {name: _ess_and_rhat(values) for name, values in series.items() if np.ptp(values) > 0}
    if not checks:  # The data leave one value for each parameter, and all are discrete.
        return Convergence(divergences)
    worst = max(checks, key=lambda name: checks[name][1])
    return Convergence(divergences, checks[worst][1], min(ess for ess, _ in checks.values()), worst)


def _least_settled(theta: Array, likelihood: Likelihood) -> dict[str, Array]:
    """Chains may label a mixture's components differently and each be right, so those are sorted."""
    labelled, exchangeable = symmetries(likelihood)
    names = {p.name: [p.name] for p in likelihood.parameters}
    theta = theta.copy()
    for parameter in labelled:
        theta[:, :, parameter.indices] = 0
    for alike in exchangeable:
        places = np.concatenate([parameter.indices for parameter in alike])
        theta[:, :, places] = np.sort(theta[:, :, places], axis=-1)
        names |= {parameter.name: [p.name for p in alike] for parameter in alike}
    series: dict[str, Array] = {}
    for entry in np.argsort(-_between_halves(theta))[:_MOST_DIAGNOSED]:
        name = next(p.name for p in likelihood.parameters if entry in p.indices)
        series.setdefault(listed(names[name]), theta[:, :, entry])
    return series


def _ess_and_rhat(values: Array) -> tuple[float, float]:
    """Of values that vary. ArviZ has none only if they never do within half a chain: the worst case."""
    chains = values if len(values) > 1 else values[0, : values.size // 2 * 2].reshape(2, -1)
    ess, r_hat = ess_and_rhat(chains)
    return (1.0, np.inf) if np.isnan([ess, r_hat]).any() and np.ptp(chains) else (ess, r_hat)


def effective_draws(values: Array) -> float:
    """Of one quantity, whose axes are chains and draws."""
    return _ess_and_rhat(values)[0] if np.ptp(values) else np.inf
