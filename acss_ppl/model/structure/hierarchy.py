"""A model's latent variables: their groups, and draws of them given the other parameters."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import product

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.multivariate import ZeroSumNormalRV
from pymc.distributions.timeseries import RandomWalkRV
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.basic import NormalRV

from acss_ppl.base.arrays import Array, batches
from acss_ppl.base.compat import default_transform
from acss_ppl.engine.graphs.derivatives import Graph, gradient
from acss_ppl.engine.graphs.graphs import detached, part_of, read_by
from acss_ppl.engine.tape import RandomSource, Tape, lower
from acss_ppl.engine.tape.reach import reach
from acss_ppl.model.design.reading import Membership, ReadDesign, read_design
from acss_ppl.model.families import is_series
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.structure.latents import RowGroups, find_latents, grouping_of, parents_of

_FEWEST_TO_TEST = 5
"""Fewer values, less their mean and spread, say nothing of a shape."""
_LARGEST_TAIL = 1 - 1e-15


class Hierarchy:
    """The latent variables of a `Likelihood`. `is_latent`, of shape (d,), marks their entries of θ."""

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood = likelihood
        self.latents = find_latents(likelihood)
        # By name, `graphs.sources` has the user's free variables, and `graphs.natural` their values as
        # graphs of θ. `graphs.fixed` maps each observed variable to its data.
        self._model, self._graphs = likelihood.source.model, likelihood.graphs
        self.is_latent = np.zeros(likelihood.start.size, bool)
        for latent in self.latents.values():
            self.is_latent[latent.parameter.indices] = True

    @cached_property
    def groupings(self) -> dict[str, RowGroups]:
        """By latent variable, which of its groups each row of the data reads; only for those so grouped."""
        rows = self.likelihood.rows
        size = self.likelihood.start.size
        if any(
            node.op == "take" for node in rows.nodes
        ):  # Which entry is taken shows only given data.
            rows = rows.bind(x=np.zeros(self.likelihood.layout.size))
        groupings = {
            name: grouping_of(rows, size, latent.parameter) for name, latent in self.latents.items()
        }
        return {name: grouping for name, grouping in groupings.items() if grouping is not None}

    @cached_property
    def designs(self) -> dict[str, ReadDesign]:
        """The design of each tested variable, by its name."""
        source = self.likelihood.source
        layout = self.likelihood.layout
        return {b.name: read_design(source, layout, b, self.latents) for b in layout.blocks}

    def membership(self, name: str) -> Membership | None:
        """Return which entry of a latent vector each tested entry uses, as the model's indices say.

        Unlike `groupings`, this also holds where the effects sum to zero, or where a row has several.
        An entry that uses none has the code -1. It is None if no tested variable uses the vector by an
        index or a matrix of memberships.
        """
        layout = self.likelihood.layout
        shape = self.likelihood.natural(self.likelihood.start)[name].shape
        codes = np.full(layout.size, -1)
        membership = None
        for block in layout.blocks:
            in_the_design = self.designs[block.name].memberships.get(name)
            if (
                in_the_design is not None
                and len(shape) == 1
                and in_the_design.codes.max() < shape[0]
            ):
                membership = in_the_design
                codes[block.span] = in_the_design.codes
        return None if membership is None else replace(membership, codes=codes)

    @cached_property
    def _natural(self) -> Tape:
        """The tape from θ to each free variable's value on its natural scale."""
        return self.likelihood.inputs.lower(list(self._graphs.natural.values()))

    def reported(self, thetas: Array) -> dict[str, Array]:
        """Return each variable's values, at θs of shape (..., d), as the user's own fit reports them.

        Bambi samples an intercept at the means of the predictors, and reports it at zero.
        """
        batch = thetas.shape[:-1]
        values = dict(
            zip(self._graphs.natural, self._natural.batched(batch, theta=thetas), strict=True)
        )
        for name, (terms, means) in self.likelihood.source.centred_intercepts.items():
            if values.keys() >= {name, *terms}:
                shape = values[name].shape[len(batch) :]
                slopes = [values[term].reshape(*batch, -1, *shape) for term in terms]
                at_the_means = (
                    np.moveaxis(np.concatenate(slopes, len(batch)), len(batch), -1) @ means
                )
                values[name] = values[name] - at_the_means
        return values

    @cached_property
    def tested(self) -> list[str]:
        """Pooled effects and series, which describe the data. Spline weights and the like are a prior."""
        names: list[str] = []
        # Children come first, since the parent of a tested variable counts as an effect too.
        for name, latent in reversed(self.latents.items()):
            is_effect = (
                name in self.groupings
                or latent.is_series
                or isinstance(self._graphs.sources[name].owner.op, ZeroSumNormalRV)
                or any(name in self.latents[child].parents for child in names)
                or self.membership(name) is not None
            )
            is_large = math.prod(latent.parameter.shape) >= _FEWEST_TO_TEST
            is_continuous = not latent.parameter.is_discrete
            if (
                is_effect
                and is_large
                and is_continuous
                and latent.is_pooled
                and not latent.is_imputed
            ):
                names.append(name)
        return [name for name in reversed(names) if self.redrawer([name]) is not None]

    def with_descendants(self, names: Sequence[str]) -> list[str]:
        """Return the free variables `names` and all whose priors depend on them, in the model's order."""
        descendants: list[str] = []
        for name, parents in parents_of(self.likelihood).items():
            if name in names or parents.intersection(descendants):
                descendants.append(name)
        return descendants

    def reaches_untested_data(self, names: Sequence[str]) -> bool:
        """Tell whether data that are held fixed depend on the variables `names` or their descendants."""
        if not self.likelihood.held.depends_on("theta"):
            return False
        # `reach` ignores entries marked NaN, and its lowest label is infinite where no other is read.
        marks = np.full(self.likelihood.start.size, np.nan)
        for name in self.with_descendants(names):
            marks[self.likelihood.parameter(name).indices] = 0
        return bool(np.isfinite(reach(self.likelihood.held, "theta", marks)[0][0]).any())

    def _given(self, graphs: Sequence[Graph], except_for: Sequence[str] = ()) -> list[Graph]:
        """Rewrite the user's graphs as functions of θ, leaving the variables `except_for` random."""
        sources = self._graphs.sources
        natural = self._graphs.natural
        given = {rv: natural[name] for name, rv in sources.items() if name not in except_for}
        return detached(graphs, given | self._graphs.fixed)

    def of_theta(self, graphs: Sequence[Graph]) -> Tape:
        """Return a tape that computes graphs of the model's variables from the flat vector θ."""
        return self.likelihood.inputs.lower(self._given(graphs))

    def _unconstrained(self, rv: Graph) -> Graph:
        """Return the graph of a free variable's part of θ: its transformed value, flattened."""
        transform = self._model.rvs_to_transforms.get(rv)
        value = rv if transform is None else transform.forward(rv, *rv.owner.inputs)
        return value.ravel().astype("float64")

    @cached_property
    def _redrawers(self) -> dict[tuple[str, ...], Tape | None]:
        """The cache of `_lower_redraw`'s tapes, by the names of the variables that they draw."""
        return {}

    def redrawer(self, names: Sequence[str]) -> Tape | None:
        """θ with these variables, and those below them, drawn from their prior; None if that cannot be."""
        drawn = tuple(self.with_descendants(names))
        if drawn not in self._redrawers:
            self._redrawers[drawn] = self._lower_redraw(drawn)
        return self._redrawers[drawn]

    def _lower_redraw(self, drawn: Sequence[str]) -> Tape | None:
        """Return a tape that maps θ to a new θ, with the variables `drawn` redrawn from their prior.

        It is None if plain draws would not follow that prior, or cannot be made.
        """
        model = self._model
        sources = self._graphs.sources
        rvs = [sources[name] for name in drawn]
        # A Potential, an ordering or observed parents make the prior differ from plain draws.
        if (
            set(rvs).intersection(read_by(model.potentials, model.basic_RVs))
            or self.likelihood.held_data_depend_on_x
            or set(model.observed_RVs).intersection(ancestors(rvs))
            or any(not _has_own_transform(rv, model.rvs_to_transforms.get(rv)) for rv in rvs)
        ):
            return None
        values = dict(
            zip(drawn, self._given(list(map(self._unconstrained, rvs)), drawn), strict=True)
        )
        parts = [
            values.get(p.name, self._graphs.theta[p.indices]) for p in self.likelihood.parameters
        ]
        try:
            return self.likelihood.inputs.lower([pt.concatenate(parts)])
        except NotImplementedError:  # An improper prior, or a CustomDist with no way to draw.
            return None

    def redraw(
        self,
        names: Sequence[str],
        theta: Array,
        rng: np.random.Generator,
        count: int,
        anchored: bool = True,
    ) -> Array:
        """Return `count` copies of θ, with `names` and their descendants drawn anew from their priors.

        If `anchored`, a random walk keeps its first value, whose prior is usually far too wide. It
        cannot where that value's prior, or another variable's, would link it to what is drawn anew. The
        result has shape (count, d). `redrawer(names)` must not be None.
        """
        tape = self.redrawer(names)
        assert tape is not None
        tape = tape.bind(theta=theta)
        out = np.empty((count, theta.size))
        for part in batches(count, tape.width, 1 << 20):
            (out[part],) = tape(rng=RandomSource(rng, (part.stop - part.start,)))
        drawn = {name: self._graphs.sources[name] for name in self.with_descendants(names)}
        for name, rv in drawn.items() if anchored else ():
            op = rv.owner.op
            parameter = self.likelihood.parameter(name)
            if not isinstance(op, RandomWalkRV) or parameter.is_transformed:
                continue
            starts_afresh = set(drawn.values()) & set(read_by(rv.owner.inputs[:1]))
            if self.with_descendants([name]) == [name] and not starts_afresh:
                places = parameter.indices.reshape(parameter.shape)
                firsts = places.take([0], axis=-op.ndim_supp)
                out[:, places] += theta[firsts] - out[:, firsts]
        return out

    def theta_of(self, natural: Mapping[str, Array]) -> Array:
        """θ from each variable's values, which share one leading axis."""
        flat = np.hstack(
            [natural[name].reshape(len(natural[name]), -1) for name in self._graphs.sources]
        )
        return self._from_natural.batched(flat.shape[:1], natural=flat.astype(float))[0]

    @cached_property
    def _from_natural(self) -> Tape:
        """The tape that maps the free variables' natural values, flattened and joined, to θ."""
        samples = self.likelihood.natural(self.likelihood.start)
        flat = np.concatenate([sample.ravel() for sample in samples.values()])
        natural = pt.vector("natural", shape=flat.shape, dtype="float64")
        starts = np.cumsum([0] + [sample.size for sample in samples.values()])
        sources = self._graphs.sources
        parts = {
            rv: part_of(natural, int(start), samples[name].shape)
            for (name, rv), start in zip(sources.items(), starts, strict=False)
        }
        values = detached(
            list(map(self._unconstrained, sources.values())), parts | self._graphs.fixed
        )
        return lower([pt.concatenate(values)], {natural: flat})

    @cached_property
    def prior_gradient(self) -> Tape:
        """The tape of the gradient in θ of the latent variables' summed log priors."""
        total = sum(self._graphs.priors[name] for name in self.latents)
        return self.likelihood.inputs.lower([gradient(total, self._graphs.theta)])

    @cached_property
    def top_prior(self) -> Tape:
        """The log prior of all that is not latent, with the Potentials on that alone, and its gradient."""
        graphs = self._graphs
        model = self._model
        latents = {graphs.sources[name] for name in self.latents}
        terms = [term for name, term in graphs.priors.items() if name not in self.latents]
        terms += [
            graphs.each_potential[potential.name].sum()
            for potential in model.potentials
            if latents.isdisjoint(read_by([potential], model.basic_RVs))
        ]
        # The zero keeps the sum a graph of θ even if there are no terms.
        total = pt.add(0 * graphs.theta[0], *terms)
        return self.likelihood.inputs.lower_derived(
            "top prior", [total], lambda: [total, gradient(total, graphs.theta)]
        )

    def labels_of(self, name: str) -> list[str]:
        """Return a label for each of a variable's entries as the user knows them, such as "beta[age]"."""
        shape = self.likelihood.natural(self.likelihood.start)[name].shape
        model = self._model
        dims = [*model.named_vars_to_dims.get(name, ()), *[None] * len(shape)]
        axes = [
            model.coords.get(dim) or range(size) for dim, size in zip(dims, shape, strict=False)
        ]
        return [f"{name}[{', '.join(map(str, at))}]" if at else name for at in product(*axes)]

    def describe(self, position: int, thetas: Array) -> tuple[str, Array]:
        """Return the label of θ's entry at `position`, and its value on the user's scale in
        each of `thetas`.
        """
        parameter = next(p for p in self.likelihood.parameters if position in p.indices)
        values = np.array([self.likelihood.natural(t)[parameter.name].ravel() for t in thetas])
        entry = position - parameter.start
        if values.shape[1] != parameter.indices.size:  # As on a simplex.
            entry = int(np.ptp(values, axis=0).argmax())
        return self.labels_of(parameter.name)[entry], values[:, entry]

    @cached_property
    def residuals(self) -> dict[str, Tape]:
        """For each tested variable, values that are alike in shape under its prior, and mostly normal."""
        return {name: self._lower_residual(self._graphs.sources[name]) for name in self.tested}

    def _lower_residual(self, rv: Graph) -> Tape:
        """Return a tape from θ to a latent variable's residuals under its prior.

        They are a series' steps, a normal's (u − μ) / σ, or else the normal scores Φ⁻¹(F(u)). With no
        distribution function F they are the values themselves.
        """
        op = rv.owner.op
        if is_series(op):
            return self.of_theta([pt.diff(rv, axis=-op.ndim_supp)])
        if isinstance(op, NormalRV):
            centre, scale = op.dist_params(rv.owner)
            return self.of_theta([(rv - centre) / scale])
        if op.ndim_supp == 0:
            try:
                share = pt.exp(
                    pm.logcdf(op.make_node(*rv.owner.inputs).outputs[rv.index], rv, warn_rvs=False)
                )
                signed = pt.clip(2 * share - 1, -_LARGEST_TAIL, _LARGEST_TAIL)
                return self.of_theta([math.sqrt(2) * pt.erfinv(signed)])
            except NotImplementedError:
                pass
        return self.of_theta([rv])


def _has_own_transform(rv: Graph, transform: object) -> bool:
    """Tell whether a variable has no transform, or one of its distribution's default type."""
    default = default_transform(rv)
    # Bounds given to a variable that has none of its own truncate it.
    return transform is None or type(transform) is type(default)
