"""Faults that would make a p-value silently wrong, for showing that the tests of validity can fail.

Each alters the fit, patches the library's code, or misuses the posterior's draws.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any
from unittest import mock

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.checks import ranks, residualizing
from acss_ppl.conditioning.density.factors import Factors
from acss_ppl.conditioning.estimators.fit import Fit
from acss_ppl.conditioning.samplers import chain, schemes, sweep
from acss_ppl.engine.tape import Tape
from acss_ppl.engine.tape.builder import Builder
from acss_ppl.model.likelihood.simulation import Simulator
from acss_ppl.model.posterior.labels import Labels
from acss_ppl.model.refit.refit import Refit, Refitted
from acss_ppl.model.structure.hierarchy import Hierarchy


@dataclass(frozen=True)
class Sabotage:
    """One fault, as three hooks that a test of validity calls. By default they change nothing."""

    of_fit: Callable[[Fit], Fit] = lambda fit: fit
    """What the density is built from, in place of the fit."""
    of_code: Callable[[], AbstractContextManager[Any]] = nullcontext
    """In force while the draw and the copies are made, and while they are ranked."""
    of_draws: Callable[[Array, np.random.Generator], Array] = lambda draws, rng: rng.choice(draws)
    """What is taken from a posterior's draws."""


def _patched(owner: Any, name: str, new: Any) -> Sabotage:
    return Sabotage(of_code=partial(mock.patch.object, owner, name, new))


def _with_solution(fit: Fit, **changes: Any) -> Fit:
    return replace(fit, solution=replace(fit.solution, **changes))


def _with_point(fit: Fit, **changes: Any) -> Fit:
    return _with_solution(fit, point=replace(fit.solution.point, **changes))


def _without_bounds(fit: Fit) -> Fit:
    return replace(_with_solution(fit, lower=None, upper=None, row_floor=None), goal=None)


def _without_thinning(fit: Fit) -> Fit:
    problem = copy.copy(fit.problem)
    vars(problem)["_thinned"] = None
    return replace(fit, problem=problem)


# The intact functions, which the faulty ones call while they stand in for them.
_guide = Factors._guide
_pvalues_of_all = ranks.pvalues_of_all


def _guide_without_likelihood(factors: Factors, residual: Any) -> Any:
    flat = copy.copy(factors)
    flat.log_likelihood = Tape([Builder().constant(0.0)])
    return _guide(flat, residual)


def _frozen_kernel(
    path: chain.Path, x: Array, rng: np.random.Generator
) -> tuple[Array, chain.Stats]:
    return x, {"acceptance_rate": np.ones(len(x))}


def _spokes_from_the_data(
    kernel: chain.Kernel, observed: Array, n_copies: int, rng: np.random.Generator, mapper: Any
) -> Iterator[schemes.Batch]:
    """Start each spoke at the data: its distribution is right, but the data lie in the middle."""
    yield schemes.Batch(*kernel(np.tile(observed, (n_copies, 1)), rng))


def _without_ties(values: Array, weights: Array, alternative: str) -> Array:
    if alternative == "two-sided":
        return _pvalues_of_all(values, weights, alternative)
    signed = values if alternative == "greater" else -values
    return weights + (signed > signed[:, None]) @ weights


def _labels_without_prior(labels: Labels, theta: Array, x: Array) -> Array:
    (prior,) = labels.prior.batched(theta.shape[:1], theta=theta)
    return _log_densities(labels, theta, x) - np.nan_to_num(prior, neginf=0.0)


def _refit_favouring_the_first(refit: Refit, x: Array, starts: Array) -> Refitted:
    """Refit as if the data alone were taken all the way to their optimum."""
    refitted = _refit(refit, x, starts)
    is_copy = np.arange(len(x)) > 0
    return replace(
        refitted,
        loss=refitted.loss * (1 + 0.01 * is_copy),
        summary=refitted.summary + 0.05 * is_copy[:, None],
    )


def _prediction_from_the_copies(terms: Array, centred: Array) -> Array:
    return terms @ (terms[1:].T @ centred[1:])


def _narrow_redraw(
    hierarchy: Hierarchy, names: Any, theta: Array, rng: Any, count: int, anchored: bool = True
) -> Array:
    thetas = _redraw(hierarchy, names, theta, rng, count, anchored)
    return (thetas + 2 * thetas.mean(axis=0)) / 3 if anchored else thetas


def _data_of_other_latents(simulator: Simulator, thetas: Array, *others: Any) -> Array:
    return _at_each(simulator, np.roll(thetas, 1, axis=0), *others)


_log_densities = Labels.log_densities
_refit = Refit.__call__
_redraw = Hierarchy.redraw
_at_each = Simulator.at_each

SABOTAGES = {
    "nothing": Sabotage(),
    "no likelihood": _patched(Factors, "_guide", _guide_without_likelihood),
    "no gradient factor": Sabotage(
        lambda fit: replace(fit, whitener=1e-6 * fit.whitener, goal=None)
    ),
    "no determinant": Sabotage(lambda fit: _with_point(fit, basis=np.zeros((fit.theta.size, 0)))),
    "wrong U": Sabotage(lambda fit: _with_point(fit, basis=np.eye(fit.theta.size))),
    "no C": Sabotage(lambda fit: _with_point(fit, curvature=0 * fit.solution.point.curvature)),
    "no bounds": Sabotage(_without_bounds),
    "no fresh solve": Sabotage(lambda fit: replace(fit, goal=None)),
    "fresh solves from another start": Sabotage(_without_thinning),
    "frozen kernel": _patched(chain.Path, "__call__", _frozen_kernel),
    "spokes that do not reverse a path": _patched(schemes, "hub_and_spoke", _spokes_from_the_data),
    "sweeps in one direction": _patched(sweep, "directions", lambda _, n: np.zeros(n, bool)),
    "ties not extreme": _patched(ranks, "pvalues_of_all", _without_ties),
    "posterior mean": Sabotage(of_draws=lambda draws, rng: draws.mean(axis=0)),
    "labels without their prior": _patched(Labels, "log_densities", _labels_without_prior),
    "the first of a batch is refitted longer": _patched(
        Refit, "__call__", _refit_favouring_the_first
    ),
    "a regression on the copies alone": _patched(
        residualizing, "_prediction", _prediction_from_the_copies
    ),
    "levels drawn too narrow": _patched(Hierarchy, "redraw", _narrow_redraw),
    "levels drawn without their data": _patched(Simulator, "at_each", _data_of_other_latents),
}
