"""Whether the copies got away from the data. Poor mixing leaves a test valid, but blind."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.base.compat import ess_and_rhat, pareto_k
from acss_ppl.checks.ranks import effective_size, weights_of
from acss_ppl.conditioning.density.simulated import SIMULATED
from acss_ppl.conditioning.samplers.chain import Stats
from acss_ppl.results.display import PlainText

# The limits beyond which a test has lost much of its power. docs/technical/copies.md lists them.
_LEAST_SHARE_OF_VARIANCE = 0.03
_FEWEST_DEGREES = 2.5
"""The default noise alone leaves about 3% of the variance, or two degrees, to data that the fit pins."""
_MOST_AT_DATA = 0.02
"""Each copy equal to the data is a tie, so this share is a floor under the p-value."""
_MOST_AT_HUB = _MOST_REFUSED = 0.25
"""Copies that never moved are all one data set, and add nothing to the others."""
_MOST_RESEMBLANCE = 0.4
"""Copies this like the data carry much of their misfit."""
_MOST_WITH_OUTLIERS = 0.5
"""Of over 200 fresh data sets, none had so large a value."""
_MOST_DIVERGENT = 0.5
"""A divergent step only stays put, so it matters once most paths have one."""
_LEAST_WEIGHT_ESS = 20
_MOST_OWN_WEIGHT = 0.05
"""Beyond either, no p-value below 0.05 is possible."""
_MOST_R_HAT = 1.25
"""The diagnostic chains are short, and reach about 1.15 by chance."""
_BY_CHANCE = 3
"""So many copies may exceed any share, since few copies are noisy."""

KEPT_OUTLIERS = "The chain could not shake off the data's outliers"
_LONGER = "Raise n_rounds (it was {n_rounds}), or raise noise so that the copies have more room."


@dataclass(frozen=True, repr=False)
class Diagnostics(PlainText):
    """How well the copies mixed. Shares are fractions of the copies."""

    sampler: str
    n_copies: int
    stuck_at_data: float
    stuck_at_hub: float
    divergences: int
    """The number of copies with a divergent NUTS step on their way."""
    solver_refused: float
    """The share for which a fresh solve led to another fit."""
    resemblance: float
    """0 if the copies' residuals are as unlike the data's as independent draws are; 1 if they are
    the same.
    """
    freedom: float
    """The share of the fitted model's variance that is left given the fit."""
    weight_ess: float | None = None
    pareto_k: float | None = None
    ess: float | None = None
    """The smallest bulk ESS in the diagnostic chains."""
    r_hat: float | None = None
    """Their largest R-hat."""
    warnings: tuple[str, ...] = ()

    def lines(self) -> list[str]:
        """Return the lines that printing shows: each figure that applies, and then any warnings."""
        shown = {f.name: getattr(self, f.name) for f in fields(self) if f.name != "warnings"}
        return [
            f"{name:<16}{value:.3g}" if isinstance(value, float) else f"{name:<16}{value}"
            for name, value in shown.items()
            if value is not None
        ] + ([f"Warning: {text}" for text in self.warnings] or ["No sign of poor mixing."])


def summarise(
    sampler: str, stats: Stats, freedom: float, n_moving: int, n_rounds: float | None
) -> Diagnostics:
    """Return the diagnostics that the copies themselves show."""
    n_copies = len(stats["at_data"])

    def share(name: str) -> float:
        return float(np.mean(stats.get(name, np.zeros(1)) > 0))

    diagnostics = Diagnostics(
        sampler=sampler,
        n_copies=n_copies,
        stuck_at_data=share("at_data"),
        stuck_at_hub=share("at_hub"),
        divergences=round(n_copies * share("divergences")),
        solver_refused=share("solver_refused"),
        resemblance=max(0.0, round(float(stats["resemblance"].mean()), 9)),
        freedom=freedom,
    )
    if "log_weight" in stats:
        diagnostics = replace(
            diagnostics, weight_ess=effective_size(weights_of(stats["log_weight"]))
        )
    return replace(
        diagnostics,
        warnings=tuple(_problems(diagnostics, stats, n_moving, _LONGER.format(n_rounds=n_rounds))),
    )


def keep_outliers(stats: Stats) -> bool:
    """Tell whether most copies hold a value beyond any in the data sets that were drawn afresh."""
    kept = stats.get("keeps_outliers", np.zeros(1))
    return bool(kept.sum() > _MOST_WITH_OUTLIERS * kept.size + _BY_CHANCE)


def _problems(diagnostics: Diagnostics, stats: Stats, n_moving: int, longer: str) -> list[str]:
    """Return a warning for the first sign that the copies stayed near the data, and one for poor weights.

    `stats` are the sampler's for each copy, `n_moving` counts the entries that may move, and `longer` is a
    sentence on how to run longer. Each limit on a share allows for a few copies by chance.
    """
    if diagnostics.sampler == SIMULATED:
        return []
    problems = []
    few = _BY_CHANCE / diagnostics.n_copies
    share_left = diagnostics.freedom
    n_free = share_left * n_moving
    # For very few entries, the limit on the degrees of freedom falls with their number.
    if share_left < _LEAST_SHARE_OF_VARIANCE or n_free < min(_FEWEST_DEGREES, 0.4 * n_moving + 1):
        problems.append(
            f"The fit leaves the data almost no freedom (about {n_free:.1f} of "
            f"{n_moving} degrees of freedom), so the test can detect very little and a large p-value "
            "is no support for the model. It needs more data for each parameter, or more noise."
        )
    elif diagnostics.solver_refused > _MOST_REFUSED + few:
        problems.append(
            f"For {diagnostics.solver_refused:.0%} of the copies the solver found another fit, so they "
            "could not move and the test may miss misfit. The loss has several minima: order a "
            "mixture's components, give the parameters an initval=, use firmer priors, or with "
            "Trimmed use n_starts=1."
        )
    elif (
        diagnostics.stuck_at_data > _MOST_AT_DATA + few
        or diagnostics.stuck_at_hub > _MOST_AT_HUB + few
        or diagnostics.resemblance > _MOST_RESEMBLANCE + few
    ):
        problems.append(
            f"The copies mix poorly: {diagnostics.stuck_at_data:.0%} equal the data, "
            f"{diagnostics.stuck_at_hub:.0%} never left the hub, and their resemblance to the data is "
            f"{diagnostics.resemblance:.2f}. The p-value may be too large. "
            f"{longer if 'acceptance_rate' in stats else 'Raise the noise.'}"
        )
    elif keep_outliers(stats):
        problems.append(
            f"{KEPT_OUTLIERS}: {stats['keeps_outliers'].mean():.0%} of "
            "the copies still hold some. The misfit is larger than it looks beside them, and the "
            "p-value may be too large."
        )
    elif diagnostics.divergences > _MOST_DIVERGENT * diagnostics.n_copies + _BY_CHANCE:
        problems.append(
            f'NUTS diverged on the way to {diagnostics.divergences} copies. Try sampler="metropolis". '
            f"{longer}"
        )
    if diagnostics.weight_ess is not None:
        own_weight = weights_of(stats["log_weight"])[0]
        if diagnostics.weight_ess < min(
            _LEAST_WEIGHT_ESS, diagnostics.n_copies / 4
        ) or own_weight > max(_MOST_OWN_WEIGHT, 3 * few):
            problems.append(
                f"The weights leave an effective sample size of {diagnostics.weight_ess:.1f}, and no "
                f"p-value below {own_weight:.2g} is possible: the test has little or no power. "
                'Use more copies, a proposal nearer the target, or scheme="hub-and-spoke".'
            )
    return problems


def with_arviz_checks(
    diagnostics: Diagnostics, chains: dict[str, Array], log_weights: Array
) -> Diagnostics:
    """Add the ESS and R-hat of the diagnostic chains, and the Pareto k of any weights."""
    if diagnostics.weight_ess is not None:
        diagnostics = replace(diagnostics, pareto_k=pareto_k(log_weights))
    checks = np.array(
        [
            ess_and_rhat(draws)
            for draws in chains.values()
            if draws.shape[1] >= 4 and np.ptp(draws) > 0
        ]
    ).reshape(-1, 2)
    if not np.isfinite(checks).all(axis=1).any():
        return diagnostics
    ess = float(np.nanmin(checks[:, 0]))
    r_hat = float(np.nanmax(checks[:, 1]))
    poor = [
        f"The diagnostic chains mix poorly (R-hat {r_hat:.2f}, ESS {ess:.0f}), so the test may "
        "miss misfit. Raise n_rounds, or raise noise."
    ] * (r_hat > _MOST_R_HAT and diagnostics.sampler not in ("exact", "weighted", SIMULATED))
    return replace(diagnostics, ess=ess, r_hat=r_hat, warnings=(*diagnostics.warnings, *poor))
