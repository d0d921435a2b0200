"""Random-walk Metropolis for a few parameters with no useful gradient: change points, bounds, labels.

NUTS cannot cross a jump. Many Metropolis chains cost little more than one, since they share each call
of the log posterior. A sweep moves the labels, then every other entry alone, and then those entries
together along the difference of two earlier draws, as in differential evolution (ter Braak and Vrugt,
2008, *Statistics and Computing* 18). Only the warm-up adapts anything.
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
_LOG_STEP_SD = 1.2
"""Step sizes vary at random by so much. The long steps cross between a change point's modes."""
_FIRST_DISCRETE_SCALE = 3.0
_FIRST_CONTINUOUS_SCALE = 0.5
_LONGEST_JOINT_STEP = 2.5
"""Over √d, as a multiple of the difference between two draws."""


@dataclass(frozen=True, eq=False)
class ByWalks:
    """The sampler, for one model."""

    is_discrete: Array
    """Shape (d,)."""
    labels: Sequence[Labels]
    n_chains = 16

    def __call__(self, attempt: Attempt, starts: Array, rng: np.random.Generator) -> Chains:
        """Run one chain from each start."""
        n_draws = attempt.n_draws // 2  # There are many more chains than NUTS has.
        n_chains, size = starts.shape
        walkers = _Walkers(attempt, self.is_discrete, starts, rng)
        scales = np.where(
            self.is_discrete, _FIRST_DISCRETE_SCALE, _FIRST_CONTINUOUS_SCALE * attempt.units
        )
        is_label = np.zeros(size, bool)
        for vector in self.labels:
            is_label[vector.places] = True
        history = np.empty((n_chains, 2 * n_draws, size))

        for sweep in range(2 * n_draws):
            stop_if_cancelled()
            steps = rng.normal(size=starts.shape)
            steps *= np.exp(_LOG_STEP_SD * rng.normal(size=starts.shape))
            for vector in self.labels:
                walkers.relabel(vector, steps[:, vector.places])
                walkers.relabel(vector, rng.choice([-1.0, 1.0], (n_chains, vector.places.size)))
            for entry in np.flatnonzero(~is_label):
                acceptance = walkers.move(steps * scales * (np.arange(size) == entry))
                if sweep < n_draws:
                    scales[entry] *= np.exp(acceptance - _TARGET_ACCEPTANCE)
            scales = np.where(self.is_discrete, np.maximum(scales, 1), scales)
            history[:, sweep] = walkers.theta
            warm_up = history[:, : min(sweep + 1, n_draws)]
            walkers.move(_joint_steps(warm_up, ~is_label, rng))
            if sweep == n_draws // 2:
                walkers.restart_the_worse_half()
        return Chains(history[:, n_draws:], "metropolis")


def _joint_steps(warm_up: Array, is_moved: Array, rng: np.random.Generator) -> Array:
    """Return differences between late warm-up draws, which have the posterior's correlations."""
    n_chains, length, _ = warm_up.shape
    chains = rng.integers(n_chains, size=(2, n_chains))
    positions = rng.integers((length - 1) // 2, length, (2, n_chains))
    first, second = warm_up[chains, positions]
    longest = _LONGEST_JOINT_STEP / np.sqrt(max(is_moved.sum(), 1))
    return (first - second) * is_moved * rng.uniform(0, longest, (n_chains, 1))


class _Walkers:
    """The chains' current states, of shape (chains, d), with their log posteriors."""

    def __init__(
        self, attempt: Attempt, is_discrete: Array, starts: Array, rng: np.random.Generator
    ) -> None:
        self.theta = starts.copy()
        self._attempt = attempt
        self._is_discrete = is_discrete
        self._rng = rng
        self._current = values_of(attempt.log_posterior, starts)

    def move(self, steps: Array) -> float:
        """Accept or reject each chain's symmetric step, and return the share that was accepted."""
        proposal = self.theta + np.where(self._is_discrete, whole(steps), steps)
        proposed = values_of(self._attempt.log_posterior, proposal)
        accepted = proposed + self._rng.exponential(size=len(steps)) > self._current
        self.theta[accepted] = proposal[accepted]
        self._current[accepted] = proposed[accepted]
        return float(accepted.mean())

    def relabel(self, labels: Labels, steps: Array) -> None:
        """Accept or reject each label's step by itself, as their independence allows."""
        steps = whole(steps)
        proposal = self.theta.copy()
        proposal[:, labels.places] += steps
        proposed = labels.log_densities(proposal, self._attempt.x)
        current = labels.log_densities(self.theta, self._attempt.x)
        accepted = proposed + self._rng.exponential(size=steps.shape) > current
        self.theta[:, labels.places] += accepted * steps
        self._current = values_of(self._attempt.log_posterior, self.theta)

    def restart_the_worse_half(self) -> None:
        """Move the lower half of the chains onto the upper, to free any that are in a poor mode."""
        worse, better = np.split(np.argsort(self._current), [len(self.theta) // 2])
        self.theta[worse] = self.theta[better]
        self._current[worse] = self._current[better]
