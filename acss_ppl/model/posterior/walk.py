"""The posterior of a few parameters with no useful gradient: change points, moving bounds, labels.

NUTS cannot cross a jump. Many Metropolis chains cost little more than one, since they share each call.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from acss_ppl.base.arrays import Array, whole
from acss_ppl.base.parallel import stop_if_cancelled
from acss_ppl.model.posterior.chains import Attempt, Chains, values_of
from acss_ppl.model.posterior.labels import Labels

_TARGET_ACCEPTANCE = 0.35
_STEP_SPREAD = 1.2
"""Of the log step size. The long steps cross between a change point's modes."""


@dataclass(frozen=True, eq=False)
class ByWalks:
    """Each sweep moves the labels, every other entry alone, then those together. Only warm-up adapts."""

    is_discrete: Array
    labels: Sequence[Labels]
    n_chains = 16

    def __call__(self, attempt: Attempt, starts: Array, rng: np.random.Generator) -> Chains:
        is_discrete, labels = self.is_discrete, self.labels
        log_posterior, x = attempt.log_posterior, attempt.x
        n_draws = attempt.n_draws // 2  # There are many more chains than NUTS has.
        theta, current = starts.copy(), values_of(log_posterior, starts)
        count, size = theta.shape
        scale, history = (
            np.where(is_discrete, 3.0, 0.5 * attempt.units),
            np.empty((count, 2 * n_draws, size)),
        )

        is_alone = np.ones(size, bool)
        for some in labels:
            is_alone[some.places] = False

        def relabel(some: Labels, steps: Array) -> None:
            proposal = theta.copy()
            proposal[:, some.places] += whole(steps)
            proposed, own = some.log_densities(proposal, x), some.log_densities(theta, x)
            accepted = proposed + rng.exponential(size=steps.shape) > own
            theta[:, some.places] += accepted * whole(steps)
            current[:] = values_of(log_posterior, theta)

        def move(steps: Array) -> float:
            proposal = theta + np.where(is_discrete, whole(steps), steps)
            proposed = values_of(log_posterior, proposal)
            accepted = proposed + rng.exponential(size=count) > current
            theta[accepted], current[accepted] = proposal[accepted], proposed[accepted]
            return float(accepted.mean())

        for sweep in range(2 * n_draws):
            stop_if_cancelled()
            steps = rng.normal(size=(count, size)) * np.exp(
                _STEP_SPREAD * rng.normal(size=(count, size))
            )
            for some in labels:
                relabel(some, steps[:, some.places])
                relabel(some, rng.choice([-1.0, 1.0], (count, some.places.size)))
            for entry in np.flatnonzero(is_alone):
                rate = move(steps * scale * (np.arange(size) == entry))
                if sweep < n_draws:
                    scale[entry] *= np.exp(rate - _TARGET_ACCEPTANCE)
            scale = np.where(is_discrete, np.maximum(scale, 1), scale)
            history[:, sweep] = theta
            # The difference of two warm-up points has the posterior's correlations.
            last = min(sweep, n_draws - 1)
            a, b = history[
                rng.integers(count, size=(2, count)), rng.integers(last // 2, last + 1, (2, count))
            ]
            move(
                (a - b)
                * is_alone
                * rng.uniform(0, 2.5 / np.sqrt(max(is_alone.sum(), 1)), (count, 1))
            )
            # Chains caught in a far poorer mode start again from the better half.
            if sweep == n_draws // 2:
                order = np.argsort(current)
                theta[order[: count // 2]] = theta[order[count // 2 :]]
                current[order[: count // 2]] = current[order[count // 2 :]]
        return Chains(history[:, n_draws:], "metropolis")
