"""What a model says of its rows."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from acss_ppl.base.arrays import Array
from acss_ppl.model.design.design import Design, stacked
from acss_ppl.model.design.reading import read_design
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.structure.hierarchy import Hierarchy
from acss_ppl.model.structure.latent_variables import (
    LatentVariable,
    latent_name,
    latent_variables_of,
)


@dataclass(frozen=True, eq=False)
class Structure:
    """The model's own design, its latent variables, and the labels of its rows."""

    design: Design | None = None
    """For all tested entries. It is None if the model cannot say."""
    groups: dict[str, Array] = field(default_factory=dict)
    """By name, a whole number for each entry. They are groups whose effects cannot be tested."""
    latent_names: tuple[str, ...] = ()
    """As a report would name their rows."""
    warnings: tuple[str, ...] = ()
    """Doubts that reading the model raised. A `NoVerdict` among them voids the test."""
    frame: pd.DataFrame | None = None
    """The rows of the user's data frame, if the model came with one. It may hold only their index."""
    latent_variables: tuple[LatentVariable, ...] = ()
    latent_sizes: tuple[int, ...] = ()
    """The lengths that a latent variable could have. A table of such a length may describe its entries."""
    complete_labels: dict[str, pd.Index | None] = field(default_factory=dict)
    """For each variable with missing values, the labels of all its entries. Its tested part has no dims."""
    has_fitted_effects: bool = False
    """Whether the model has continuous latent variables, such as group effects."""
    counts: Array | None = None
    """If the data came as a `Counted` table: for each entry, how often the row that it repeats occurs.

    A covariate that follows these counts was made from the response, and is left out.
    """

    @property
    def all_latent_variables(self) -> tuple[LatentVariable, ...]:
        """The latent variables, and a stand-in for each grouping whose effects cannot be tested.

        A stand-in has only its groups' labels and each row's group, so the checks of groups still run.
        """
        distinct = {k: np.unique(v, return_inverse=True) for k, v in self.groups.items()}
        return self.latent_variables + tuple(
            LatentVariable(name, tuple(map(str, labels)), covariates={}, group_of_entry=codes)
            for name, (labels, codes) in distinct.items()
        )


def structure_of(likelihood: Likelihood, hierarchy: Hierarchy | None = None) -> Structure:
    """Read a model's design, latent variables and row labels.

    Without the `hierarchy`, latent values count as parameters.
    """
    source = likelihood.source
    blocks = likelihood.layout.blocks
    # A transform to a simplex, or to a zero sum, drops one entry.
    lengths = {n + k for p in likelihood.parameters for n in p.shape for k in (0, 1)}
    if hierarchy is None:
        designs = [read_design(source, likelihood.layout, block).design for block in blocks]
    else:
        designs = [read.design for read in hierarchy.designs.values()]
    structure = Structure(
        # Groupings come with the latent variables, which know their names.
        replace(stacked(designs), groupings=()),
        frame=source.frame,
        counts=None
        if source.counts is None
        else source.counts.repeat(blocks[0].size // source.counts.size),
        latent_sizes=tuple(sorted(lengths)),
        complete_labels={b.name: source.labels_of(b.name) for b in blocks if b.missing},
    )
    if hierarchy is None:
        return structure
    latents = hierarchy.latents
    return replace(
        structure,
        latent_names=tuple(latent_name(hierarchy, k) for k in latents if not latents[k].is_imputed),
        latent_variables=latent_variables_of(hierarchy),
        has_fitted_effects=any(not latent.parameter.is_discrete for latent in latents.values()),
    )
