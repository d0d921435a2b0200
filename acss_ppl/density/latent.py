"""Copies of a model's latent variables. Given a posterior draw, they are exactly a draw from their prior."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import product

import numpy as np
import pymc as pm

from acss_ppl.arrays import Array, batches
from acss_ppl.density.target import Target
from acss_ppl.errors import ModelError, listed
from acss_ppl.estimators.posterior import DrawnFit
from acss_ppl.estimators.score_noise import GroupNoise
from acss_ppl.graphs.graphs import array_of, read_by
from acss_ppl.reading.layout import Block, Layout
from acss_ppl.statistics.levels import Level
from acss_ppl.structure.hierarchy import Hierarchy


def latent_levels(fit: DrawnFit, n_copies: int, rng: np.random.Generator) -> tuple[Level, ...]:
    """Each level's residuals use the draw and its noisy score alone. The data's copies are drawn given
    those, so the two ranks are independent, and pairing the copies off gives one exact joint test.
    """
    hierarchy, residuals = fit.problem.hierarchy, {}
    if hierarchy.tested:
        thetas = hierarchy.redraw(hierarchy.tested, fit.theta, rng, n_copies)
        try:
            sharpened = dict(_sharpened(fit, thetas, rng))
        except (
            ValueError
        ):  # Some effects from the prior allow no data, as a negative rate does not.
            sharpened = {}
        for name, tape in hierarchy.residuals.items():
            points = sharpened.get(name, np.vstack([fit.theta, thetas]))
            residuals[name] = _standardised(tape.batched(points.shape[:1], theta=points)[0])
    names = [name for name in hierarchy.latents if name in residuals or name in hierarchy.groupings]
    return tuple(level for name in names if (level := _level(hierarchy, name, residuals.get(name))))


def group_levels(hierarchy: Hierarchy) -> tuple[Level, ...]:
    """The levels with their groups alone, which needs no copies."""
    return tuple(level for name in hierarchy.groupings if (level := _level(hierarchy, name, None)))


def _sharpened(
    fit: DrawnFit, thetas: Array, rng: np.random.Generator
) -> Iterator[tuple[str, Array]]:
    """θ with each group's effect moved towards its conditional mean, for the data and then each copy.

    That removes the draw's own noise. Each copy gets data and a noisy score of its own.
    """
    problem = fit.problem
    hierarchy, likelihood = problem.hierarchy, problem.likelihood
    names = [
        name
        for name in fit.group_noise
        if name in hierarchy.tested and not hierarchy.latents[name].is_series
    ]
    if not names or likelihood.held.depends_on("theta"):  # Untested data cannot be drawn again.
        return
    scores = np.empty(thetas.shape)
    for part in batches(len(thetas), likelihood.layout.size, 1 << 20):
        x = likelihood.simulator.at_each(thetas[part], rng, 1)[:, 0]
        scores[part] = problem.loss.value_and_score(thetas[part], x)[1]
    for name in names:
        places = problem.noise.grouped[name].places
        noise = problem.noise.for_groups(name, thetas, fit.setting, rng)
        released = scores[:, places] + np.sqrt(noise.variance) * rng.normal(
            size=noise.variance.shape
        )
        own = _newton_step(
            hierarchy, places, fit.theta[None], fit.gradient[None, places], fit.group_noise[name]
        )
        yield name, np.vstack([own, _newton_step(hierarchy, places, thetas, released, noise)])


def _newton_step(
    hierarchy: Hierarchy, places: Array, thetas: Array, released: Array, noise: GroupNoise
) -> Array:
    (pull,) = hierarchy.prior_gradient.batched(thetas.shape[:1], theta=thetas)
    slopes = np.nan_to_num(
        pull[:, places] - np.where(noise.variance > 0, released, 0), posinf=0, neginf=0
    )
    curvature = noise.information + noise.precision[..., None] * np.eye(places.shape[1])
    inverse = (
        np.linalg.pinv(curvature, hermitian=True)
        if places.shape[1] > 1
        else (curvature > 0) / (curvature + 1e-300)
    )
    moved = thetas.copy()
    moved[:, places] += (inverse @ slopes[..., None])[..., 0]
    return moved


def _standardised(residuals: Array) -> Array:
    """Entry by entry, since small groups are shrunk more. It treats the data and the copies alike."""
    residuals = np.nan_to_num(residuals, posinf=0.0, neginf=0.0)
    spread = np.abs(residuals - np.median(residuals, axis=0)).mean(axis=0) * np.sqrt(np.pi / 2)
    # Each entry's own spread is noisy, so it counts only as far as the spreads differ beyond that noise.
    noise = (np.pi / 2 - 1) / len(residuals) * np.mean(spread**2)
    trust = max(0.0, 1 - noise / max(spread.var(), 1e-300))
    return residuals / np.maximum(trust * spread + (1 - trust) * spread.mean(), 1e-300)


def _level(hierarchy: Hierarchy, name: str, residuals: Array | None) -> Level | None:
    likelihood, latent, grouping = (
        hierarchy.likelihood,
        hierarchy.latents[name],
        hierarchy.groupings.get(name),
    )
    shape = latent.parameter.shape if residuals is None else residuals.shape[1:]
    groups = None
    # A walk's steps, unlike its values, belong to no one row.
    names_groups = not (latent.parameter.is_discrete or latent.is_imputed)
    if grouping is not None and shape == latent.parameter.shape and names_groups:
        rows = grouping.group_of_row
        groups = np.where(rows >= 0, grouping.places[rows, 0] - latent.parameter.start, -1)
        groups = groups[likelihood.layout.row_of_entry]
    if residuals is None and groups is None:
        return None
    # Bambi's users know `1|g`, and never see the `1|g_offset` that it is made from.
    stem = name.removesuffix("_offset")
    is_bambis = likelihood.source.frame is not None and stem in likelihood.source.model.named_vars
    return Level(
        stem if is_bambis else name,
        _labels(likelihood.source.model, name, shape),
        None if residuals is None else residuals.reshape(len(residuals), -1),
        {} if latent.is_series else _covariates(likelihood.source.model, name, shape),
        groups,
        latent.is_series,
    )


def _labels(model: pm.Model, name: str, shape: tuple[int, ...]) -> tuple[str, ...]:
    dims, axes = model.named_vars_to_dims.get(name, ()), []
    for axis, length in enumerate(shape):
        coords = model.coords.get(dims[axis]) if axis < len(dims) else None
        # A walk has one step fewer than values, and each is named for where it ends.
        labels = range(length) if coords is None or len(coords) < length else coords[-length:]
        if length > 1:
            axes.append(list(map(str, labels)))
    return tuple(map(", ".join, product(*axes)))


def _covariates(model: pm.Model, name: str, shape: tuple[int, ...]) -> dict[str, Array]:
    """The model's constants with one value for each entry."""
    found: dict[str, Array] = {}
    for variable in read_by(model.observed_RVs) if len(shape) == 1 else ():
        values = array_of(variable)
        if (
            values is None
            or values.shape[:1] != shape
            or values.dtype.kind != "f"
            or values.size >= shape[0] ** 2
        ):
            continue
        columns = values.reshape(shape[0], -1).T
        for k, column in enumerate(columns):
            if np.isfinite(column).all() and np.ptp(column) > 0:
                label = variable.name or f"covariate {len(found) + 1} of {name}"
                found[f"{label}[{k}]" if variable.name and len(columns) > 1 else label] = column
    return found


class LatentTarget(Target):
    """Latent variables, or Deterministics of them, given the rest of a posterior draw."""

    def __init__(
        self, hierarchy: Hierarchy, names: list[str], theta: Array, rng: np.random.Generator
    ) -> None:
        model = hierarchy.likelihood.source.model
        self._hierarchy, self._theta = hierarchy, theta
        self._drawn = latents_behind(hierarchy, names)
        self._values = hierarchy.of_theta([model[name] for name in names])
        blocks: list[Block] = []
        for name, node in zip(names, self._values.outputs, strict=True):
            start, dims = (
                sum(block.size for block in blocks),
                tuple(model.named_vars_to_dims.get(name, ())),
            )
            blocks.append(
                Block(name, node.shape, start, "float" not in model[name].dtype, dims=dims)
            )
        used = {dim for block in blocks for dim in block.dims}
        coords = {
            dim: list(labels)
            for dim, labels in model.coords.items()
            if dim in used and labels is not None
        }
        super().__init__(Layout(tuple(blocks), coords), self._flat(theta[None])[0], rng)
        self.exact = self.simulate

    def _flat(self, thetas: Array) -> Array:
        values = self._values.batched(thetas.shape[:1], theta=thetas)
        return np.hstack([part.reshape(len(thetas), -1) for part in values]).astype(float)

    def simulate(self, rng: np.random.Generator, count: int) -> Array:
        return self._flat(self._hierarchy.redraw(self._drawn, self._theta, rng, count))

    def logp(self, x: Array) -> Array:
        raise self._only_drawn()

    def emit(self) -> pm.Model:
        raise self._only_drawn()

    def _only_drawn(self) -> ValueError:
        return ValueError(
            f"Copies of {listed(self.layout.names)} are drawn straight from the model's own prior, given "
            'theta_hat, so there is no other density. Use sampler="auto" and the default scheme.'
        )


def latents_behind(hierarchy: Hierarchy, names: list[str]) -> list[str]:
    """The latent variables that must be drawn again to give copies of `names`."""
    model, sources = hierarchy.likelihood.source.model, hierarchy.likelihood.graphs.sources
    found: list[str] = []
    for name in names:
        read = read_by([model[name]], model.basic_RVs)
        own = [latent for latent in hierarchy.latents if sources[latent] in read]
        if not own:
            raise ValueError(
                f"var_names names {name!r}, which is neither observed nor latent. The model observes "
                f"{listed(hierarchy.likelihood.layout.names)}"
                + (
                    f"; its latent variables are {listed(hierarchy.latents)}."
                    if hierarchy.latents
                    else "."
                )
            )
        found += own
    if hierarchy.redrawer(found) is None:
        raise ModelError(
            f"Cannot draw {listed(names)} from the prior: it is improper, ordered, shaped by a Potential "
            "or dependent on observed data."
        )
    return found
