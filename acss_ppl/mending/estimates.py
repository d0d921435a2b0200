"""What a mend does to the user's estimates, and to each covariate's effect on the response's mean."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pymc.distributions.distribution import support_point
from pytensor.graph.replace import graph_replace
from scipy import sparse

from acss_ppl.base.arrays import Array
from acss_ppl.base.differences import CentralDifferences
from acss_ppl.checks.response import factor_name, standardise
from acss_ppl.engine.graphs.derivatives import Graph
from acss_ppl.mending.blueprint import Blueprint
from acss_ppl.mending.evidence import Arguments, PlanFit
from acss_ppl.mending.families import MEAN, SCALE, ZEROS_SLOT, Declaration
from acss_ppl.mending.formulas import Scope, named
from acss_ppl.mending.law import HURDLE
from acss_ppl.mending.plan import Plan, Term, is_a_matrix
from acss_ppl.mending.response import Response
from acss_ppl.mending.search import Widener
from acss_ppl.model.adapters.dispatch import WithDensity
from acss_ppl.model.posterior.chains import RunOptions
from acss_ppl.model.posterior.convergence import effective_draws
from acss_ppl.model.posterior.given import users_chains
from acss_ppl.model.structure.hierarchy import Hierarchy

_ENOUGH_ESS, _MOST_RUNS, _MOST_DRAWS = 300, 5, 400
"""The first leaves an error of 0.06 standard deviations in a mean."""
_MOST_NUMBERS, _MOST_ENTRIES = 2_000_000, 100
_SMALL_MOVE = 1e-3
"""Of a covariate, in its standard deviations."""


@dataclass(frozen=True, eq=False)
class Sample:
    """Posterior draws of one model."""

    hierarchy: Hierarchy
    thetas: Array
    warnings: tuple[str, ...]

    @cached_property
    def values(self) -> dict[str, Array]:
        names = list(self.hierarchy.likelihood.graphs.sources)
        model = self.hierarchy.likelihood.source.model
        names += [v.name for v in model.deterministics if f"{v.name}_offset" in names]
        tape = self.hierarchy.of_theta([model[name] for name in names])
        return dict(zip(names, tape.batched(self.thetas.shape[:1], theta=self.thetas), strict=True))


def sample_of(model: WithDensity, rng: np.random.Generator, effort: RunOptions) -> Sample:
    """The user's posterior; or runs of our own, until its top-level parameters are well known."""
    hierarchy = model.hierarchy
    if model.posterior is not None and model.posterior.posterior is not None:
        chains, convergence = users_chains(model.posterior, hierarchy)
        warnings = convergence.warnings_about("The estimates", "Leave it out, and one is sampled.")
        return Sample(hierarchy, chains.theta.reshape(-1, chains.theta.shape[-1]), tuple(warnings))
    runs, sizes = list[Array](), np.zeros(1)
    top = np.flatnonzero(~(hierarchy.is_latent | hierarchy.likelihood.is_discrete))[:_MOST_ENTRIES]
    while len(runs) < _MOST_RUNS and np.min(sizes) < _ENOUGH_ESS:
        chains, convergence = model.sampler.sample(
            model.observed, rng, effort, fewest=4 * _ENOUGH_ESS
        )
        runs.append(chains.theta.reshape(-1, chains.theta.shape[-1]))
        sizes = sizes + np.array([effective_draws(chains.theta[..., k]) for k in top] or [np.inf])
    doubts = convergence.warnings_about("The estimates", "Sample it yourself.")
    return Sample(hierarchy, np.concatenate(runs), tuple(doubts))


def estimates(before: Sample, after: Sample, widener: Widener) -> dict[str, tuple[Array, Array]]:
    """By label, the draws of each top-level entry that keeps its meaning."""
    hierarchy, found = before.hierarchy, {}
    is_changed = np.zeros(hierarchy.is_latent.size, bool)
    for name, fit in widener.fits.items():
        is_changed[fit.around.free[_changed_entries(fit, widener.plans[name])]] = True
    for step in widener.of_levels:
        for parent in hierarchy.latents[step.variable].parents:
            parameter = hierarchy.likelihood.parameter(parent)
            is_changed[parameter.indices] |= parameter.is_transformed
    if any(plan.has_a_new_link or plan.has_noise for plan in widener.plans.values()):
        # The levels' own parameters, and a fixed covariance's size, are in other units then too.
        has_new_link = any(plan.has_a_new_link for plan in widener.plans.values())
        for parameter in hierarchy.likelihood.parameters:
            is_changed[parameter.indices] |= parameter.is_transformed or (
                has_new_link and len(widener.plans) == 1
            )
    for parameter in (
        p for p in hierarchy.likelihood.parameters if p.name not in hierarchy.latents
    ):
        name, changed = parameter.name, is_changed[parameter.indices]
        old, new = (each.values[name].reshape(len(each.thetas), -1) for each in (before, after))
        changed = changed if changed.size == old.shape[1] else np.full(old.shape[1], changed.any())
        for k, label in enumerate(hierarchy.labels_of(name)[:_MOST_ENTRIES]):
            if not changed[k]:
                found[label] = old[:, k], new[:, k]
    return found


def _changed_entries(fit: PlanFit, plan: Plan) -> Array:
    """Among the free entries of θ, those that mean something else in the mended model."""
    old, found = plan.response.law.family, [np.zeros(0, int)]
    kinds = {(step.slot, step.kind) for step in plan.steps}
    for key, (_, moves, design) in fit.around.linear(Plan(plan.response)).items():
        slot = key.split()[0]
        is_widened = any(own == slot for own, _ in kinds)
        # A scale is of what the mean leaves, and that is another thing once effects or a memory take part.
        has_other_errors = (
            plan.family is not old or plan.has_memory or any(t.is_pooled for t in plan.terms)
        )
        if plan.has_a_new_link or (
            slot != MEAN and (is_widened or (slot == SCALE and has_other_errors))
        ):
            found.append(moves)
        if plan.has_a_new_link or slot != MEAN:
            continue
        columns = design.toarray() if sparse.issparse(design) else design
        bent = [
            x
            for step in plan.steps
            if step.slot == MEAN and (step.kind == "curve" or step.form == "factor")
            for x in step.uses
            if not x.levels
        ]
        is_changed = np.array(
            [any(_is_nearly_a_line_in(column, x.values) for x in bent) for column in columns.T],
            bool,
        )
        has_new_centre = (
            bent
            or (MEAN, "product") in kinds
            or plan.family.mean is not old.mean
            or plan.zeros != plan.response.law.zeros
        )
        if has_new_centre:
            is_changed |= np.ptp(columns, axis=0) < 1e-4 * np.abs(columns).max(axis=0)
        found.append(moves[is_changed])
    return np.concatenate(found)


def _is_nearly_a_line_in(column: Array, other: Array) -> bool:
    first, second = standardise(np.array([column, other]))
    return bool(abs(first @ second) > 0.999 * first.size)


def effects(
    before: Sample, after: Sample, widener: Widener, blueprints: Sequence[Blueprint]
) -> dict[str, tuple[Array, Array]]:
    """By covariate, the draws of its average effect on the response's mean.

    That is the mean slope over the rows; or for a yes/no column, the mean change from no to yes.
    """
    found, by_variable = (
        dict[str, tuple[Array, Array]](),
        {each.variable: each for each in blueprints},
    )
    for name, response in widener.responses.items():
        plain = Blueprint(name, [], Declaration("", {}), {}, Plan(response))
        blueprint = by_variable.get(name, plain)
        columns = _with_effects(response, blueprint)
        means = _Means(response, before.hierarchy, columns)
        old, new = means.effects(before, plain), means.effects(after, blueprint)
        prefix = f"{name}: " if len(widener.responses) > 1 else ""
        found |= {prefix + label: (old[label], new[label]) for label in columns}
    return found


def _with_effects(response: Response, blueprint: Blueprint) -> dict[str, Array]:
    """The columns that either model's mean follows."""
    assert blueprint.plan is not None
    subject, used = (
        response.subject,
        {
            x.label
            for step in blueprint.plan.steps
            if step.slot in (MEAN, ZEROS_SLOT) and step.kind != "season"
            for x in step.uses
        },
    )
    found = {
        x.label: x.values
        for x in dict.fromkeys([*response.numbers, *filter(None, [response.time])])
        if x.is_fitted or x.has_a_basis or x.label in used
    }
    for factor in (
        f for f in response.factors if not f.is_grouping and (f.is_fitted or f.label in used)
    ):
        own = {k: v for k, v in subject.covariates.items() if k.startswith(f"{factor.label}[")}
        is_complete = np.all(sum(own.values()) == 1)
        found |= dict(list(own.items())[int(is_complete) :])
    return found


class _Means:
    """The response's mean under a model's draws, as each column is moved."""

    def __init__(self, response: Response, hierarchy: Hierarchy, columns: dict[str, Array]) -> None:
        self._response, self._hierarchy, self._columns = response, hierarchy, columns
        graphs = {k: v for k, v in response.law.values.items() if k != "cov"}
        self._arguments = Arguments(response, hierarchy, graphs)
        self._typical = (
            Arguments(response, hierarchy, _at_typical_levels(graphs, hierarchy))
            if hierarchy.latents
            else self._arguments
        )
        # An offset or a weight is among these, so that no other column takes the credit for it.
        others = [x.values for x in response.numbers if x.label not in columns]
        others += [np.log(values) for values in others if values.min() > 0]
        design = np.column_stack([*columns.values(), *others, np.ones(response.y.size)])
        scales = np.abs(design).max(axis=0)
        self._slopes_of = (np.linalg.pinv(design / scales) / scales[:, None])[: len(columns)]

    def effects(self, sample: Sample, blueprint: Blueprint) -> dict[str, Array]:
        plan, response = blueprint.plan, self._response
        assert plan is not None
        count = int(np.clip(_MOST_NUMBERS // response.y.size, 100, _MOST_DRAWS))
        picked = np.linspace(0, len(sample.thetas) - 1, min(count, len(sample.thetas))).astype(int)
        draws = {name: values[picked] for name, values in sample.values.items()}
        thetas = self._hierarchy.theta_of(draws)
        own, typical = self._arguments.at(thetas), self._typical.at(thetas)
        links, slopes = {}, {}
        for key, slot in plan.slots.items():
            if key in plan.inherited and slot.name != "cov":
                formula = slot.linked(plan.inherited[key])
                links[key], lines = formula.value(own), formula.value(typical)
            elif key in blueprint.of_slots:
                links[key] = lines = (
                    slot.linked(named("it")).value({"it": draws[blueprint.of_slots[key]][:, None]})
                    + 0 * response.y
                )
            else:
                continue
            # The user's own graph cannot be given other columns, so its slopes are read off its values.
            for term in (
                t
                for t in plan.terms
                if t.slot == key and t.factor and not (t.column or t.is_pooled)
            ):
                lines = lines + self._of_term(term, draws[blueprint.of_terms[term]], response.scope)
            slopes[key] = lines @ self._slopes_of.T

        def mean(moves: Mapping[str, Array]) -> Array:
            moved, scope = {}, dict(response.scope)
            for x in (
                x
                for x in dict.fromkeys([*response.numbers, *filter(None, [response.time])])
                if x.label in moves
            ):
                whole = scope[x.name].astype(float).ravel().copy()
                whole[np.delete(np.arange(whole.size), response.block.missing)] += moves[x.label]
                scope[x.name] = whole.reshape(response.shape)
            for key, link in links.items():
                link = link + sum(
                    slopes[key][:, [k]] * moves[label]
                    for k, label in enumerate(self._columns)
                    if label in moves
                )
                for term in (term for term in plan.terms if term.slot == key):
                    link = link + self._of_term(
                        term,
                        draws[blueprint.of_terms[term]],
                        # Groups' own slopes stay, so that the effect is that of their population.
                        response.scope
                        if term.is_pooled or term.stem.startswith("season")
                        else scope,
                    )
                moved[key] = plan.slots[key].unlinked(named("it")).value({"it": link})
            return _mean_of(plan, moved).mean(axis=1)

        found = {}
        for label, values in self._columns.items():
            if np.isin(values, (0, 1)).all():
                stem = factor_name([label, label])
                kin = {
                    k: -v
                    for k, v in self._columns.items()
                    if k == label or (stem and k.startswith(f"{stem}["))
                }
                found[label] = mean(kin | {label: 1 - values}) - mean(kin)
            else:
                differences = CentralDifferences(
                    np.ones((1, values.size)), _SMALL_MOVE * values.std()
                )
                shifts = differences.points(np.zeros(values.size))
                (found[label],) = differences.slopes(np.array([mean({label: by}) for by in shifts]))
        return found

    def _of_term(self, term: Term, draws: Array, scope: Scope) -> Array:
        column = (
            1.0 if term.column is None else self._response.observed_part(term.column.value(scope))
        )
        if is_a_matrix(term):
            return draws @ np.transpose(column)
        return column * (draws[:, None] if term.factor is None else draws[:, term.factor.values])


def _mean_of(plan: Plan, slots: Mapping[str, Array]) -> Array:
    """Before any censoring, and for trials as a share."""
    family = plan.family
    own = [slots[key] for key in family.slots if key in slots]
    mean = family.mean(*own)
    if plan.zeros in (HURDLE, "Truncated") and family.support == "count":
        none = np.exp(-mean) if len(own) == 1 else (own[1] / (own[1] + mean)) ** own[1]
        mean = mean / (1 - none)
    return mean * slots.get(ZEROS_SLOT, 1.0)


def _at_typical_levels(graphs: Mapping[str, Graph], hierarchy: Hierarchy) -> dict[str, Graph]:
    """With each pooled effect at its prior's centre, so that what is left follows the covariates."""
    sources = hierarchy.likelihood.graphs.sources
    found, given = list(graphs.values()), {rv: rv for rv in sources.values()}
    for name in reversed(hierarchy.tested):
        rv = sources[name]
        centre = rv.type.filter_variable(support_point(rv).astype(rv.dtype), allow_convert=True)
        found = graph_replace(found, given | {rv: centre}, strict=False)
    return dict(zip(graphs, found, strict=True))
