"""Everything that a set of copies consists of, whether just drawn or read from a file."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import numpy as np

from acss_ppl.base.arrays import Array, generic_direction
from acss_ppl.base.progress import progress
from acss_ppl.checks.context import Context
from acss_ppl.checks.given import GivenVariables
from acss_ppl.checks.reference_set import ReferenceSet, batches_of
from acss_ppl.conditioning.density.target import Target
from acss_ppl.conditioning.samplers.chain import Stats
from acss_ppl.conditioning.samplers.resemblance import Residuals, distance
from acss_ppl.conditioning.samplers.run import Run
from acss_ppl.conditioning.samplers.schemes import Batch
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.reading.layout import Layout
from acss_ppl.model.refit.residuals import FittedModel
from acss_ppl.model.residuals.marginals import gaussian_marginals
from acss_ppl.model.structure.structure import Structure, structure_of


@dataclass(frozen=True)
class CopySample:
    """The copies, with what is known of how they were drawn. `Copies` is its public face."""

    layout: Layout
    observed: Array
    values: Array
    """The copies, flat, one a row."""
    sampler: str
    stats: Stats
    """One value for each copy."""
    reference: Array
    """Plain draws from the fitted model."""
    share_of_variance_left: float
    """Of the fitted model's variance, what the copies keep given the fit."""
    n_moving: int
    """The number of entries in which copies may differ from the data."""
    settings: dict[str, Any]
    details: dict[str, Any]
    warnings: tuple[str, ...]
    reference_set: ReferenceSet
    chains: Callable[[], dict[str, Array]]
    """Summaries along diagnostic chains, of shape (chains, draws). Run when first asked for."""
    doubts: Callable[[Array], list[str]] = lambda weights: []
    """Reasons not to trust a test of weightsᵀx. A file does not hold them."""
    columns: GivenVariables = field(default_factory=GivenVariables)
    """Those that the user passed when the copies were made."""
    latent_copies: Callable[[], ReferenceSet | None] = lambda: None
    """Further copies on which to test the latent variables, if these cannot serve. It and the next are
    made when first asked for."""
    for_functions: Callable[[], CopySample | None] = lambda: None
    """A chain's copies, where these have latent values of their own."""
    fitted_model: Callable[[], FittedModel | None] = lambda: None
    """That of the `Target`, from which advice is checked. A file does not hold it."""
    progressbar: bool = False
    """Whether later work on the copies shows its progress, as drawing them did."""

    def context(self) -> Context:
        """Return the fit, with the user's columns."""
        return replace(self.reference_set.context(), columns=self.columns)

    def beside(self, reference_set: ReferenceSet) -> CopySample:
        """Return these copies for a user's functions, and `reference_set` for the built-in statistics."""
        return replace(
            self,
            reference_set=reference_set,
            latent_copies=lambda: None,
            for_functions=lambda: self,
        )


def unmoved(
    layout: Layout,
    observed: Array,
    n_copies: int,
    settings: dict[str, Any],
    failure: str,
    likelihood: Likelihood | None = None,
) -> CopySample:
    """Return the copies after a failed fit. Each is the data, so every p-value is 1."""
    values = np.broadcast_to(observed, (n_copies, observed.size))
    ones = np.ones(n_copies)
    marginals = gaussian_marginals(
        np.full(observed.size, observed.mean()), np.full(observed.size, observed.std() or 1.0)
    )
    structure = Structure() if likelihood is None else structure_of(likelihood)
    context = Context.of(layout, marginals, structure, observed)
    stats = {"at_data": ones > 0, "resemblance": ones}
    return CopySample(
        layout=layout,
        observed=observed,
        values=values,
        sampler="none",
        stats=stats,
        reference=values[:1],
        share_of_variance_left=0.0,
        n_moving=0,
        settings=settings,
        details={},
        warnings=(failure,),
        reference_set=ReferenceSet(
            lambda: context, batches_of(marginals.residual_arrays, observed[None])
        ),
        chains=dict,
    )


def collect(
    target: Target,
    run: Run,
    n_copies: int,
    settings: dict[str, Any],
    keep: bool,
    on_batch: Callable[[Batch, Array], None],
    progressbar: bool,
) -> CopySample:
    """Consume a run. Without `keep`, `on_batch` is the only one to see the copies.

    It gets each batch, and its copies rounded as the data were.
    """
    residuals = Residuals(target)
    size = target.layout.size
    of_the_data = residuals(target.unrounded)
    rounding_rng = target.private_rng("rounding")
    contrast = generic_direction(of_the_data.size)

    def summaries(z: Array) -> Stats:
        return {
            "residual_spread": np.mean(z**2, axis=1),
            "residual_contrast": z @ contrast,
            "residual_skew": np.mean(z * z * z, axis=1),
        }

    values = np.empty((n_copies * keep, size))
    parts = []
    first = []
    done = 0
    starts = []
    for batch in run.batches:
        recorded = target.as_recorded(batch.x, rounding_rng)
        on_batch(batch, recorded)
        if keep:
            starts.append(batch.starts)
            values[done : done + len(batch.x)] = recorded
        z = residuals(batch.x)
        # With no pilot the copies are independent draws, and the first few give their variance.
        if done < 32:
            first.append(z)
        parts.append(
            batch.stats
            | summaries(z)
            | {"largest": np.abs(z).max(axis=1)}
            | {
                "at_data": (batch.x == target.unrounded).all(axis=1),
                "resemblance": distance(z, of_the_data),
            }
        )
        done += len(batch.x)
    stats = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    of_copies = {name: stats.pop(name) for name in summaries(of_the_data[None])}

    unrelated = np.concatenate(first) if run.pilot is None else residuals(run.pilot)
    baseline = (
        stats["resemblance"].mean()
        if run.pilot is None
        else distance(unrelated, of_the_data).mean()
    )
    # Until here it held distances from the data. Now 1 is the data, and 0 as far as unrelated draws are.
    stats["resemblance"] = 1 - stats["resemblance"] / max(baseline, 1e-300)
    reference = (
        target.reference if target.knows_the_fitted_model or run.pilot is None else run.pilot
    )
    plain = residuals(reference).var(axis=0, ddof=1).mean()
    share_of_variance_left = (
        min(1.0, float(unrelated.var(axis=0, ddof=1).mean() / max(plain, 1e-300)))
        if len(unrelated) > 7
        else 1.0
    )

    largest = stats.pop("largest")
    if run.pilot is not None:
        # The pilot's draws are of the same distribution, and owe nothing to the data.
        usual = np.abs(residuals(np.vstack([run.pilot, reference]))).max()
        stats["keeps_outliers"] = largest > usual

    @cache
    def chains() -> dict[str, Array]:
        # No chain was run, so the copies themselves are cut into four.
        if run.diagnostic_chains is None:
            return {
                name: draws[: n_copies // 4 * 4].reshape(4, -1) for name, draws in of_copies.items()
            }
        with progress("Running the diagnostic chains", progressbar):
            steps = [summaries(residuals(x)) for x in run.diagnostic_chains()]
        return {name: np.stack([step[name] for step in steps], axis=1) for name in steps[0]}

    return CopySample(
        layout=target.layout,
        observed=target.observed,
        values=values,
        sampler=run.sampler,
        stats=stats,
        reference=reference,
        share_of_variance_left=share_of_variance_left,
        n_moving=int(target.moving.sum()),
        settings=settings | run.settings,
        details=target.details,
        warnings=tuple(target.warnings),
        reference_set=target.reference_set.with_copies(
            values, *map(np.concatenate, zip(*starts, strict=True))
        ),
        chains=chains,
        doubts=target.doubts,
        fitted_model=lambda: target.fitted_model,
        progressbar=progressbar,
    )
