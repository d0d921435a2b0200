"""Copies of a model's latent variables. Given a posterior draw, they are exactly a draw from their prior."""

from __future__ import annotations

import numpy as np
import pymc as pm

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import ModelError, listed
from acss_ppl.conditioning.density.target import Target
from acss_ppl.engine.graphs.graphs import read_by
from acss_ppl.model.reading.layout import Block, Layout
from acss_ppl.model.structure.hierarchy import Hierarchy


class LatentTarget(Target):
    """Latent variables, or Deterministics of them, given the rest of a posterior draw."""

    def __init__(
        self, hierarchy: Hierarchy, names: list[str], theta: Array, rng: np.random.Generator
    ) -> None:
        model = hierarchy.likelihood.source.model
        self._hierarchy = hierarchy
        self._theta = theta
        self._drawn = latents_behind(hierarchy, names)
        self._values = hierarchy.of_theta([model[name] for name in names])
        layout = _layout(model, names, [node.shape for node in self._values.outputs])
        super().__init__(layout, self._flat(theta[None])[0], rng)
        self.exact = self.simulate

    def _flat(self, thetas: Array) -> Array:
        """Return the tested variables at each θ, end to end. They play the part of the data."""
        values = self._values.batched(thetas.shape[:1], theta=thetas)
        return np.hstack([part.reshape(len(thetas), -1) for part in values]).astype(float)

    def simulate(self, rng: np.random.Generator, count: int) -> Array:
        """Return the tested variables, with the latent ones behind them drawn anew from their prior."""
        return self._flat(self._hierarchy.redraw(self._drawn, self._theta, rng, count))

    def logp(self, x: Array) -> Array:
        """Raise, since the copies are only drawn."""
        raise self._only_drawn()

    def emit(self) -> pm.Model:
        """Raise, since the copies are only drawn."""
        raise self._only_drawn()

    def _only_drawn(self) -> ValueError:
        """Return the error for any request that needs these copies' density."""
        return ValueError(
            f"Copies of {listed(self.layout.names)} are drawn straight from the model's own prior, given "
            'theta_hat, so there is no other density. Use sampler="auto" and the default scheme.'
        )


def _layout(model: pm.Model, names: list[str], shapes: list[tuple[int, ...]]) -> Layout:
    """Lay the named latent variables end to end in one flat vector, with their dims and coordinates."""
    blocks: list[Block] = []
    for name, shape in zip(names, shapes, strict=True):
        start = sum(block.size for block in blocks)
        is_discrete = "float" not in model[name].dtype
        dims = tuple(model.named_vars_to_dims.get(name, ()))
        blocks.append(Block(name, shape, start, is_discrete, dims=dims))
    used_dims = {dim for block in blocks for dim in block.dims}
    coords = {
        dim: list(labels)
        for dim, labels in model.coords.items()
        if dim in used_dims and labels is not None
    }
    return Layout(tuple(blocks), coords)


def latents_behind(hierarchy: Hierarchy, names: list[str]) -> list[str]:
    """Return the latent variables that must be drawn again to give copies of `names`.

    Raise if a name depends on none, or if they cannot be drawn from their prior.
    """
    model = hierarchy.likelihood.source.model
    sources = hierarchy.likelihood.graphs.sources
    latents: list[str] = []
    for name in names:
        read = read_by([model[name]], model.basic_RVs)
        behind_it = [latent for latent in hierarchy.latents if sources[latent] in read]
        if not behind_it:
            ending = "."
            if hierarchy.latents:
                ending = f"; its latent variables are {listed(hierarchy.latents)}."
            raise ValueError(
                f"var_names names {name!r}, which is neither observed nor latent. The model observes "
                f"{listed(hierarchy.likelihood.layout.names)}{ending}"
            )
        latents += behind_it
    if hierarchy.redrawer(latents) is None:
        raise ModelError(
            f"Cannot draw {listed(names)} from the prior: it is improper, ordered, shaped by a Potential "
            "or dependent on observed data."
        )
    return latents
