"""The data and data sets that are exchangeable with them, as the built-in statistics see them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from acss_ppl.base.arrays import Array, batches, stream
from acss_ppl.checks.context import Context
from acss_ppl.checks.levels import Level, level_name, levels_of
from acss_ppl.conditioning.density.simulated import SimulatedCopies
from acss_ppl.conditioning.density.target import Target
from acss_ppl.conditioning.density.unconditioned import Unconditioned
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.refit.refit import Refit
from acss_ppl.model.refit.stacks import OwnFit, RefittedStacks, levels_at
from acss_ppl.model.residuals.marginals import Marginals, ModelMarginals
from acss_ppl.model.residuals.stack import Stack
from acss_ppl.model.structure.covariates import model_covariates
from acss_ppl.model.structure.hierarchy import Hierarchy

_NUMBERS_A_PIECE = 1 << 18
"""Small enough to stay in the processor's last cache, and to share out among cores."""
_PILOT_NUMBERS, _FEWEST_PILOTS, _MOST_PILOTS = 1_000_000, 40, 100


class Piece:
    """Some data sets, whose residuals are worked out when they are asked for."""

    def __init__(self, count: int, make: Callable[[], Stack]) -> None:
        self.count, self._make = count, make
        self._made: Stack | None = None
        self._summary: Array | None = None

    def __call__(self, keep: bool = False) -> Stack:
        stack = self._make() if self._made is None else self._made
        self._summary = np.zeros((len(stack), 0)) if stack.summary is None else stack.summary
        if keep:
            self._made = stack
        return stack

    @property
    def summary(self) -> Array:
        if self._summary is None:
            self()
        assert self._summary is not None
        return self._summary


def pieces_of(stack_of: Callable[[Array], Stack], x: Array) -> list[Piece]:
    return [
        Piece(part.stop - part.start, partial(stack_of, x[part]))
        for part in batches(len(x), x.shape[1], _NUMBERS_A_PIECE)
    ]


def pieces_in(stack: Stack) -> list[Piece]:
    """Of a stack that was saved, cut as it was when it was made."""
    parts = batches(len(stack) - 1, stack.x.shape[1], _NUMBERS_A_PIECE)
    rows = [slice(0, 1), *(slice(part.start + 1, part.stop + 1) for part in parts)]
    return [Piece(part.stop - part.start, partial(stack.__getitem__, part)) for part in rows]


@dataclass(frozen=True, eq=False)
class Ensemble:
    context: Callable[[], Context]
    pieces: Sequence[Piece]
    """The data alone, then the copies."""
    plain: Piece | None = None
    """Draws from the fitted model that were not refitted. They show what the fit absorbs."""
    has_data: bool = True
    """If not, it holds latent levels only."""
    refitted: Callable[[Array], Stack] | None = None
    """For copies that come one batch at a time. It and the rest need the model, which no file holds."""
    at_the_fit: Callable[[Array], Stack] | None = None
    own_fit: Callable[[], OwnFit] | None = None

    def with_copies(self, x: Array) -> Ensemble:
        assert self.refitted is not None
        return replace(self, pieces=[self.pieces[0], *pieces_of(self.refitted, x)])


def conditioned_ensemble(target: Target) -> Ensemble:
    """As yet with no copies."""

    def at_the_fit(x: Array) -> Stack:
        return target.marginals.stack(x)

    return Ensemble(
        cache(lambda: context_of(target)),
        pieces_of(target.refitted, target.observed[None]),
        Piece(0, lambda: at_the_fit(target.reference)),
        refitted=target.refitted,
        at_the_fit=at_the_fit,
        own_fit=cache(target.own_fit),
    )


def context_of(target: Target) -> Context:
    if isinstance(target, Unconditioned):
        return _context_of_any_model(target)
    if target.likelihood is None:
        no_covariates = np.zeros((target.layout.size, 0))
        return Context(target.layout, target.marginals, no_covariates, observed=target.observed)
    context = context_with(target.marginals, target.likelihood, target.observed)
    problem = target.factored.fit.problem
    return _with_levels(context, problem.hierarchy) if problem.is_a_draw else context


def _context_of_any_model(target: Unconditioned) -> Context:
    levels = []
    for name, values in target.structure.groups.items():
        labels, codes = np.unique(values, return_inverse=True)
        levels.append(Level(name, tuple(map(str, labels)), {}, codes))
    fitted, named = target.covariates.fitted, target.covariates.named
    return Context(
        target.layout,
        target.marginals,
        fitted,
        named,
        observed=target.observed,
        levels=tuple(levels),
    )


def context_with(marginals: Marginals, likelihood: Likelihood, observed: Array) -> Context:
    covariates = model_covariates(likelihood)
    # A transform to a simplex, or to a zero sum, drops one entry.
    lengths = {n + k for p in likelihood.parameters for n in p.shape for k in (0, 1)}
    source, blocks = likelihood.source, likelihood.layout.blocks
    return Context(
        likelihood.layout,
        marginals,
        covariates.fitted,
        covariates.named,
        source.frame,
        tuple(sorted(lengths)),
        {block.name: source.labels_of(block.name) for block in blocks if block.missing},
        observed,
    )


def _with_levels(context: Context, hierarchy: Hierarchy) -> Context:
    has_effects = any(not latent.parameter.is_discrete for latent in hierarchy.latents.values())
    return replace(context, levels=levels_of(hierarchy), has_fitted_effects=has_effects)


def simulated_ensemble(target: Target, n_copies: int, seed: int) -> Ensemble | None:
    """With new values of the tested latent levels in each copy; None if there are no such levels.

    The draw's own latent values go with the data, so nothing that all data sets share may use them.
    """
    fit = target.factored and target.factored.fit
    if not (fit and fit.problem.is_a_draw and fit.problem.hierarchy.tested):
        return None
    hierarchy, theta, observed = fit.problem.hierarchy, fit.theta, target.observed
    likelihood, copies = hierarchy.likelihood, SimulatedCopies(hierarchy, theta, hierarchy.tested)
    levels = {level_name(hierarchy, name): tape for name, tape in hierarchy.residuals.items()}
    pilot = _pilot(copies, likelihood, stream(seed, "pilot of the simulated copies"))
    if pilot is None or not pilot[2].follows_any_fit:
        thetas = np.vstack([theta, copies.thetas(stream(seed, "latent copies"), n_copies)])
        nothing = np.zeros((len(thetas), 0))
        stack = Stack(nothing, nothing, levels=levels_at(levels, thetas))
        return Ensemble(cache(lambda: context_of(target)), pieces_in(stack), has_data=False)
    pilot_thetas, pilot_x, marginals = pilot
    loss = likelihood.loss(priors=True)
    stacks = RefittedStacks(
        marginals, partial(Refit, hierarchy, loss, pilot_thetas, pilot_x, integrates=True), levels
    )

    def piece(part: slice) -> Stack:
        rng = stream(seed, f"simulated copies from {part.start}")
        thetas, x = copies.pairs(rng, part.stop - part.start)
        return stacks(x, thetas)

    parts = batches(n_copies, observed.size, _NUMBERS_A_PIECE)
    return Ensemble(
        cache(
            lambda: _with_levels(
                context_with(marginals.at_the_fit, likelihood, observed), hierarchy
            )
        ),
        [
            Piece(1, lambda: stacks(observed[None], theta[None])),
            *(Piece(part.stop - part.start, partial(piece, part)) for part in parts),
        ],
        Piece(len(pilot_x), lambda: stacks.at(pilot_thetas, pilot_x)),
        at_the_fit=partial(stacks.at, theta),
        own_fit=cache(partial(stacks.own_fit, observed, theta)),
    )


def _pilot(
    copies: SimulatedCopies, likelihood: Likelihood, rng: np.random.Generator
) -> tuple[Array, Array, ModelMarginals] | None:
    """Pairs of θ and data, and the model with its latent values at their mean. None if it has no data."""
    if not copies.has_data:
        return None
    count = int(np.clip(_PILOT_NUMBERS // likelihood.layout.size, _FEWEST_PILOTS, _MOST_PILOTS))
    try:
        thetas, x = copies.pairs(rng, count)
        centre = np.where(np.ptp(thetas, axis=0) > 0, thetas.mean(axis=0), thetas[0])
        for parameter in (p for p in likelihood.parameters if p.is_discrete):
            centre[parameter.indices] = thetas[0, parameter.indices]
        draws = likelihood.simulator.at(centre)(rng, count)
    except ValueError:  # Some effects from the prior allow no data, as a negative rate does not.
        return None
    return thetas, x, ModelMarginals(likelihood, centre, draws)
