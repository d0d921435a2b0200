"""Copies that need no chain: plain draws of the data at one posterior draw.

A posterior draw θ* has the same joint distribution with the data as θ itself. So given θ*, the data are
exactly one more draw from f(·; θ*). Regressing each statistic on the data set's own refit, or on its
score, then gives the power that conditioning would.

To test a latent variable u, such as a model's group effects, only the top-level
parameters φ* are kept. Each copy is then a pair, u ~ p(u | φ*) and x ~ f(·; u, φ*), and the draw's own u*
with the real data is one more such pair. See "Simulated copies" in docs/technical/method.md.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property, partial
from typing import NoReturn

import numpy as np
import pymc as pm

from acss_ppl.base.arrays import Array, batches, nan_to_impossible, stream
from acss_ppl.checks.reference_set import Batch, ReferenceSet, batches_in, batches_of
from acss_ppl.conditioning.density.target import Target, n_references
from acss_ppl.engine.tape import Tape
from acss_ppl.engine.tape.stan import PrintedProgram
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.likelihood.simulation import Draw
from acss_ppl.model.reading.layout import Layout
from acss_ppl.model.refit.refit import Refit
from acss_ppl.model.refit.residuals import (
    FittedModel,
    OwnFit,
    RefittedResiduals,
    latent_residuals_at,
)
from acss_ppl.model.residuals.arrays import ResidualArrays
from acss_ppl.model.residuals.marginals import Marginals, ModelMarginals
from acss_ppl.model.structure.hierarchy import Hierarchy
from acss_ppl.model.structure.latent_variables import latent_name
from acss_ppl.model.structure.structure import Structure, structure_of

SIMULATED = "simulated"
_NO_DENSITY = (
    "This model's copies are simulated at one posterior draw, so there is no conditional density "
    'and no chain. Use sampler="auto" and the default scheme.'
)
_PILOT_NUMBERS = 1_000_000
"""So many values are simulated to tune the refit, within the next two limits on the data sets."""
_FEWEST_PILOTS = 40
_MOST_PILOTS = 100


class SimulatedCopies(Target):
    """A target whose copies are plain draws from the fitted model, so that no chain is needed."""

    exact_sampler = SIMULATED
    regressed_on: str
    """What the statistics are regressed on: "fit", "score" or "residuals"."""
    redraws_latents = False
    """Whether each copy has latent values of its own."""

    def __init__(self, layout: Layout, observed: Array, rng: np.random.Generator) -> None:
        super().__init__(layout, observed, rng)
        self.exact = self.simulate

    @cached_property
    def reference_set(self) -> ReferenceSet:
        """The reference set, marked as one of plain draws."""
        return replace(super().reference_set, is_plain=True)

    def require_a_density(self) -> NoReturn:
        """Raise, since there is no conditional density for a chain to follow."""
        raise ValueError(_NO_DENSITY)

    def logp(self, x: Array) -> Array:
        """Raise, since there is no conditional density."""
        self.require_a_density()

    def emit(self) -> pm.Model:
        """Raise, since there is no conditional density."""
        self.require_a_density()

    def to_stan(self) -> PrintedProgram:
        """Raise, since there is no conditional density."""
        self.require_a_density()


class OfADensity(SimulatedCopies):
    """Simulated copies of a model whose density could be read, so that each can be refitted.

    With `renews`, each copy has new values of the tested latent variables, where that is possible. The
    draw's own latent values then go with the data `x`, so nothing that all data sets share may use them.
    The *tested* ones, `hierarchy.tested`, are pooled effects and series, and not spline weights.
    """

    likelihood: Likelihood
    draws_in_threads = True

    def __init__(
        self, hierarchy: Hierarchy, theta: Array, x: Array, rng: np.random.Generator, renews: bool
    ) -> None:
        likelihood = hierarchy.likelihood
        super().__init__(likelihood.layout, x, rng)
        self.likelihood = likelihood
        self.hierarchy = hierarchy
        self.theta = theta
        self.draws_in_a_loop = likelihood.simulator.exists and not likelihood.simulator.is_fast

        pilot = self._pilot_with_new_latents() if renews and hierarchy.tested else None
        self.redraws_latents = pilot is not None
        self._thetas, self.reference, self._marginals = pilot or self._pilot_at_the_draw()
        loss = likelihood.loss(priors=True)
        refit = partial(Refit, hierarchy, loss, self._thetas, self.reference, integrates=True)
        latent_tapes = _residual_tapes(hierarchy) if self.redraws_latents else None
        self._residuals = RefittedResiduals(self._marginals, refit, latent_tapes)

    @cached_property
    def at_the_draw(self) -> Array:
        """Reference data sets that keep the draw's latent values."""
        draw = self.likelihood.simulate_roughly(self.theta)
        return draw(self.private_rng("reference"), n_references(self.layout))

    def _pilot_at_the_draw(self) -> tuple[Array, Array, ModelMarginals]:
        """Return θ for each pilot data set, those data sets, and the marginals, all at the draw."""
        draws = self.at_the_draw
        thetas = np.broadcast_to(self.theta, (len(draws), self.theta.size))
        return thetas, draws, ModelMarginals(self.likelihood, self.theta, draws)

    def _pilot_with_new_latents(self) -> tuple[Array, Array, ModelMarginals] | None:
        """Return the same with new latent values for each data set, or None if that cannot be done.

        The marginals are taken with the latent values at their mean over the pilot.
        """
        hierarchy = self.hierarchy
        likelihood = self.likelihood
        rng = self.private_rng("pilot")
        # Untested data cannot be drawn again, so they must not depend on what is.
        if not likelihood.simulator.exists or hierarchy.reaches_untested_data(hierarchy.tested):
            return None
        count = int(np.clip(_PILOT_NUMBERS // self.layout.size, _FEWEST_PILOTS, _MOST_PILOTS))
        try:
            x, thetas = with_new_values(hierarchy, self.theta, rng, count)
            centre = np.where(np.ptp(thetas, axis=0) > 0, thetas.mean(axis=0), thetas[0])
            centre = np.where(likelihood.is_discrete, thetas[0], centre)
            draws = likelihood.simulator.at(centre)(rng, count)
        except ValueError:
            # Some effects from the prior allow no data, as a negative rate does not.
            return None
        marginals = ModelMarginals(likelihood, centre, draws)
        # Each copy needs residuals at its own θ, which marginals that were learnt from draws cannot give.
        return (thetas, x, marginals) if marginals.follows_any_fit else None

    def independent(self, rng: np.random.Generator, count: int) -> tuple[Array, ...]:
        """Return `count` copies; and then each one's θ, if each has its own latent values."""
        if self.redraws_latents:
            return with_new_values(self.hierarchy, self.theta, rng, count)
        return (self._draw(rng, count),)

    @cached_property
    def _draw(self) -> Draw:
        return self.likelihood.simulator.at(self.theta)

    def simulate(self, rng: np.random.Generator, count: int) -> Array:
        """Return `count` copies."""
        return self.independent(rng, count)[0]

    @property
    def regressed_on(self) -> str:  # type: ignore[override]
        """What the statistics are regressed on: "fit", or "score" where a refit costs too much."""
        return "fit" if self._residuals.refit.moves else "score"

    @cached_property
    def structure(self) -> Structure:
        """The model's covariates and latent variables."""
        return structure_of(self.likelihood, self.hierarchy)

    @property
    def fitted_model(self) -> FittedModel:
        """What a refit minimises, and a start that suits any copy."""
        loss = self.likelihood.loss(priors=True)
        return FittedModel(self.hierarchy, loss, np.array(self._thetas[0]), integrates=True)

    @cached_property
    def marginals(self) -> Marginals:
        """Each entry's distribution at the draw, or with new latent values at their mean."""
        return self._marginals.at_the_fit

    def refitted(self, x: Array, starts: Array | None = None) -> ResidualArrays:
        """Return each data set's residuals at its own refit, which starts from its row of `starts`.

        Without `starts` the data sets are the observed one, or copies that share all of the draw.
        """
        if starts is None and self.redraws_latents:
            starts = self.theta[None]
        return self._residuals(x, self.theta if starts is None else starts)

    def at_the_fit(self, x: Array) -> ResidualArrays:
        """Return the data sets' residuals at the draw, with no refit."""
        return self._residuals.at(self.theta, x) if self.redraws_latents else super().at_the_fit(x)

    def not_refitted(self) -> list[Batch]:
        """Return the residuals of the reference data sets, each at the θ that it was drawn from."""
        if self.redraws_latents:
            return batches_of(
                lambda x, thetas: self._residuals.at(thetas, x), self.reference, self._thetas
            )
        return super().not_refitted()

    def own_fit(self) -> OwnFit:
        """Return the observed data at their best refit."""
        return self._residuals.own_fit(self.observed, self.theta)

    def latent_copies(self, n_copies: int, seed: int) -> ReferenceSet | None:
        """Return copies of the latent values alone, or None if the data's own copies have new ones."""
        if self.redraws_latents:
            return None
        return _latents_alone(self, self.hierarchy, self.theta, n_copies, seed)

    def logp(self, x: Array) -> Array:
        """Return the log-likelihood of each data set at the draw."""
        terms = self.likelihood.rows.batched((len(x),), theta=self.theta, x=x)[0]
        return nan_to_impossible(terms.sum(axis=1))


def with_new_values(
    hierarchy: Hierarchy, theta: Array, rng: np.random.Generator, count: int
) -> tuple[Array, Array]:
    """Return `count` data sets and the θ of each, in which the tested latent variables were drawn anew."""
    likelihood = hierarchy.likelihood
    thetas = hierarchy.redraw(hierarchy.tested, theta, rng, count)
    x = np.empty((count, likelihood.layout.size))
    for part in batches(count, likelihood.layout.size, 1 << 20):
        x[part] = likelihood.simulator.at_each(thetas[part], rng, 1)[:, 0]
    if not np.isfinite(x).all():
        raise ValueError("Some latent values from their prior give infinite data.")
    return x, thetas


def with_new_latents(
    target: Target, model: FittedModel, n_copies: int, seed: int
) -> ReferenceSet | None:
    """Return copies with new latent values, for a target whose own copies keep those of the draw.

    They have new data too where that is possible. Return None if no latent variable is tested.
    """
    if not model.hierarchy.tested:
        return None
    rng = stream(seed, "copies of the levels")
    renewed = OfADensity(model.hierarchy, model.theta, target.observed, rng, renews=True)
    if renewed.redraws_latents:
        x, thetas = renewed.independent(rng, n_copies)
        return renewed.reference_set.with_copies(target.as_recorded(x, rng), thetas)
    return _latents_alone(target, model.hierarchy, model.theta, n_copies, seed)


def _latents_alone(
    target: Target, hierarchy: Hierarchy, theta: Array, n_copies: int, seed: int
) -> ReferenceSet | None:
    """Return a reference set of the draw's latent values and of new ones from their prior, with no data."""
    if not hierarchy.tested:
        return None
    copies = hierarchy.redraw(hierarchy.tested, theta, stream(seed, "latent copies"), n_copies)
    nothing = np.zeros((1 + n_copies, 0))
    latent_residuals = latent_residuals_at(_residual_tapes(hierarchy), np.vstack([theta, copies]))
    batches = batches_in(ResidualArrays(nothing, nothing, latent_residuals=latent_residuals))
    return ReferenceSet(target.reference_set.context, batches, has_data=False, is_plain=True)


def _residual_tapes(hierarchy: Hierarchy) -> dict[str, Tape]:
    return {latent_name(hierarchy, name): tape for name, tape in hierarchy.residuals.items()}
