"""A variable that can be expanded: its distribution, its link, its data and its design."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.checks.designs import axis_groupings, combined_design
from acss_ppl.checks.given import GivenVariables
from acss_ppl.checks.latent import latent_design
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.engine.graphs.graphs import shape_of
from acss_ppl.expansion.distribution import CORRELATION, ORDINAL, Distribution, read_distribution
from acss_ppl.expansion.links import LINKS, OF_AMOUNTS, OF_CHANCES, link_in_use
from acss_ppl.model.design.design import Design
from acss_ppl.model.design.expressions import Composed, Expression, Value
from acss_ppl.model.design.matching import Dictionary
from acss_ppl.model.design.reading import DataArray
from acss_ppl.model.design.terms import THRESHOLDS, ZEROS
from acss_ppl.model.design.variables import Covariate, unused_name
from acss_ppl.model.families import MEAN
from acss_ppl.model.reading.declaration import tested_variables
from acss_ppl.model.reading.layout import Block
from acss_ppl.model.structure.hierarchy import Hierarchy
from acss_ppl.model.structure.latent_variables import (
    LatentVariable,
    latent_name,
    latent_variables_of,
)


@dataclass(frozen=True, eq=False)
class Response:
    """An observed variable, or a vector of group effects. Its graphs are those of the user's model."""

    hierarchy: Hierarchy
    block: Block
    rv: Graph
    distribution: Distribution
    """Its distribution; of the entries that have values, if some are missing."""
    design: Design
    y: Array | None
    """Its data, one number an entry; None for group effects."""
    arrays: tuple[DataArray, ...] = ()
    """The user's data arrays, as functions of `variables`."""
    hidden: Mapping[str, Covariate] = field(default_factory=dict)
    """Variables that those arrays read and no formula can name, such as a second index of members."""
    latent_variables: tuple[LatentVariable, ...] = ()
    """The model's latent variables, such as group effects. It is empty if this is one of them."""

    @property
    def name(self) -> str:
        """The name by which reports and `var_name` know it."""
        return self.block.name

    @cached_property
    def variables(self) -> dict[str, Covariate]:
        """By name, all the variables that its arrays and its new terms can read."""
        return self.design.by_name | dict(self.hidden)

    @cached_property
    def declared_shape(self) -> tuple[int, ...]:
        """Its shape with any missing entries."""
        if not self.block.missing:
            return self.block.shape
        model = self.hierarchy.likelihood.source.model
        return shape_of(model[self.name])

    @property
    def linked_role(self) -> str:
        """The parameter that has the user's link: the mean, or for ordinal data the thresholds."""
        return THRESHOLDS if self.distribution.family is ORDINAL else MEAN

    @property
    def possible_links(self) -> tuple[str, ...]:
        """The links that its mean can have, with the family's usual one first."""
        family = self.distribution.family
        usual = "logit" if family is ORDINAL else family.parameters[MEAN].link
        if usual in OF_CHANCES:
            return OF_CHANCES
        if usual == "softmax" or family.family_of_log or family.kind == "joint" or self.y is None:
            return (usual,)
        return tuple(dict.fromkeys([usual, *OF_AMOUNTS]))

    @cached_property
    def links(self) -> dict[str, str]:
        """The link of each of its parameters.

        The mean's is the one that the user wrote: that under which it is linear in the coefficients, which
        are the unbounded parameters.
        """
        links = {
            role: parameter.link for role, parameter in self.distribution.family.parameters.items()
        }
        links |= {ZEROS: "logit", CORRELATION: "correlation"}
        names = self.possible_links
        links[self.linked_role] = names[0]
        if len(names) > 1:
            likelihood = self.hierarchy.likelihood
            mean = self.distribution.parameters[self.linked_role]
            tape = self.hierarchy.of_theta([LINKS[name].forward(mean) for name in names])
            plain = (p for p in likelihood.parameters if not (p.is_transformed or p.is_discrete))
            indices = np.concatenate([np.zeros(0, int), *(p.indices for p in plain)])
            theta = likelihood.loss().generic_points[0]
            links[self.linked_role] = link_in_use(tape, names, theta, indices)
        return {role: links[role] for role in self.distribution.parameters}

    def predictors(self, distribution: Distribution | None = None) -> dict[str, Graph]:
        """Return each of its parameters on the scale of its link, or those of a copy of it."""
        parameters = (distribution or self.distribution).parameters
        return {role: LINKS[link].forward(parameters[role]) for role, link in self.links.items()}

    @cached_property
    def width(self) -> int:
        """The length of a row's vector of means, shares or thresholds; 0 if each entry has a number."""
        family = self.distribution.family
        if self.has_vector_rows:
            return self.block.shape[-1]
        if family is not ORDINAL and family.kind != "categorical":
            return 0
        vector = self.distribution.parameters[self.linked_role]
        return shape_of(vector)[-1]

    @property
    def has_vector_rows(self) -> bool:
        """Whether the data's last axis belongs to one row, as a multivariate normal's does."""
        return self.distribution.family.kind in ("multinomial", "simplex", "joint")

    @cached_property
    def typical_value(self) -> float:
        """The data's mean, by which a relative spread and a new link are anchored."""
        return 1.0 if self.y is None else float(self.y.mean())


def responses_of(hierarchy: Hierarchy, given: GivenVariables) -> dict[str, Response]:
    """Return, by name, the tested variables and the group effects whose distributions can be read."""
    likelihood = hierarchy.likelihood
    layout = likelihood.layout
    latents = latent_variables_of(hierarchy)
    rvs = tested_variables(likelihood.source.model, layout.names)
    responses = {}
    designs = []
    for block, rv in zip(layout.blocks, rvs, strict=True):
        read = hierarchy.designs[block.name]
        without_groupings = replace(read.design, groupings=())
        design, definitions = combined_design(without_groupings, given.design, latents, block.span)
        axes = [
            a
            for a in axis_groupings(block, layout, design.groupings)
            if a.name not in design.by_name
        ]
        design = replace(design, groupings=(*design.groupings, *axes))
        designs.append((block, design))
        if (distribution := read_distribution(rv)) is not None:
            hidden = _define_the_rest(read.design, design, definitions)
            arrays = tuple(
                replace(array, columns=tuple(Composed(c, definitions) for c in array.columns))
                for array in read.arrays
            )
            y = likelihood.observed[block.span]
            responses[block.name] = Response(
                hierarchy,
                block,
                rv=rv,
                distribution=distribution,
                design=design,
                y=y,
                arrays=arrays,
                hidden=hidden,
                latent_variables=latents,
            )
    # The latent variables that are pooled effects or series.
    for name in hierarchy.tested:
        rv = likelihood.graphs.sources[name]
        shown = latent_name(hierarchy, name)
        latent = next(latent for latent in latents if latent.name == shown)
        distribution = read_distribution(rv)
        if distribution is not None and distribution.family.kind == "real" and rv.type.ndim == 1:
            whole = designs[0][1] if len(designs) == 1 else Design(layout.size)
            block = Block(shown, (len(latent.labels),))
            design = latent_design(latent, whole, given, latents)
            responses[shown] = Response(hierarchy, block, rv, distribution, design, y=None)
    return responses


def _define_the_rest(
    read: Design, design: Design, definitions: dict[str, Expression]
) -> dict[str, Covariate]:
    """Add to `definitions` the model's indices, as functions of the groupings of `design`.

    `read` is the design as it was read from the model. Return its variables that `design` cannot express,
    which are then defined as themselves.
    """
    groupings = Dictionary({g.name: g.as_factor() for g in design.groupings})
    hidden: dict[str, Covariate] = {}
    for name, variable in read.by_name.items():
        definition = definitions.get(name)
        if definition is not None and set(definition.variables) <= design.by_name.keys():
            continue
        match = groupings.relabelling_match(variable.values) if variable.is_factor else None
        if match is not None and all(
            design.by_name[k].is_factor for k in match.expression.variables
        ):
            definitions[name] = match.expression
        else:
            hidden_name = unused_name(name, design.by_name | hidden)
            hidden[hidden_name] = replace(variable, name=hidden_name)
            definitions[name] = Value(hidden_name)
    return hidden
