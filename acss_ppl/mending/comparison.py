"""What the steps of a search do to the estimates: before, after, and over the models that were considered."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from acss_ppl.base.arrays import Array, stream
from acss_ppl.base.parallel import pytensor_flags, single_threaded_blas
from acss_ppl.base.progress import progress
from acss_ppl.engine.graphs.graphs import read_by
from acss_ppl.engine.tape import Tape
from acss_ppl.expansion.distribution import CENSORED, TRUNCATED
from acss_ppl.mending.approximation import ApproximateFit
from acss_ppl.mending.curves import curves_of
from acss_ppl.mending.draws import Draws, draws_of
from acss_ppl.mending.effect_draws import effect_draws
from acss_ppl.mending.effects import Linearized
from acss_ppl.mending.estimates import Parameters
from acss_ppl.mending.ranking import Candidate, Ranking, in_order_of_preference
from acss_ppl.mending.robust import Hull, new_variables
from acss_ppl.mending.search import Search
from acss_ppl.mending.stages import Stage
from acss_ppl.mending.steps import Step, expansion_of
from acss_ppl.model.design.expansion import Expansion
from acss_ppl.model.structure.hierarchy import Hierarchy
from acss_ppl.results.comparison import SENSITIVITY_COLUMNS, Comparison, Curve, summary_of

_STEP = 1e-5
"""The step of a forward difference in an entry of θ."""
_N_NEXT_STEPS = 4
"""The number of next steps that `_last_shift` tries."""


class Comparer:
    """Works out a finished search's `Comparison`, and its curves."""

    def __init__(self, search: Search, focus: str | None) -> None:
        self._search = search
        self._first = search.first
        self._last = search.last
        self._focus = focus
        self._parameters = Parameters(search.first.model.hierarchy)
        model = search.first.model.source.model
        is_deterministic = focus in [d.name for d in model.deterministics]
        self._deterministic = focus if is_deterministic else None
        self._tapes: dict[Hierarchy, Tape] = {}
        self._meanings: dict[Expansion, set[str]] = {}
        self._rng = stream(search.checker.seed, "estimates")

    @cached_property
    def _draws(self) -> dict[Stage, Draws]:
        """The posterior draws of the first stage and of the last."""
        draws = {}
        for stage in dict.fromkeys([self._first, self._last]):
            # Called only to set `stage.mode`, which the user's model gets on demand.
            self._search.theta_of(stage)
            draws[stage] = draws_of(
                stage.model, stage.mode, self._rng, self._search.checker.run_options
            )
        return draws

    @cached_property
    def _rankings(self) -> dict[str, Ranking]:
        """The final model's ranking for each response that has an approximate fit."""
        rankings = {
            name: self._search.ranking(self._last, name) for name in self._last.expansion_caches
        }
        return {name: r for name, r in rankings.items() if r is not None and r.current is not None}

    @pytensor_flags()
    def comparison(self) -> Comparison:
        """Return the estimates and the effects under both models, with their robust intervals."""
        search = self._search
        with (
            progress("Comparing the estimates", search.checker.run_options.progressbar),
            single_threaded_blas(),
        ):
            estimates = self._estimates()
            effects = self._effects()
            hulls = {name: self._hull(name, ranking) for name, ranking in self._rankings.items()}
            self._add_robust_ends(estimates, hulls, is_of_effects=False)
            self._add_robust_ends(effects, hulls, is_of_effects=True)
            held_fixed = self._add_unadjusted(estimates, effects)
            is_an_effect = self._focus in effects.index
            table = effects if is_an_effect else estimates
            warnings = [text for draws in self._draws.values() for text in draws.warnings]
            return Comparison(
                estimates=estimates,
                effects=effects,
                last_shift=self._last_shift(),
                warnings=tuple(dict.fromkeys(warnings)),
                focus=self._focus or "",
                sensitivity=self._sensitivity(table, hulls, is_an_effect),
                held_fixed=tuple(held_fixed),
                unreported=tuple(self._unreported()),
                notes=tuple(self._notes(bool(len(effects)))),
            )

    @pytensor_flags()
    def curves(self) -> dict[str, Curve]:
        """Return the curve that each step adds along a number."""
        curves: dict[str, Curve] = {}
        with single_threaded_blas():
            for name in self._last.expansion_caches:
                parameters = self._last.parameters_of(name, self._draws[self._last].theta)
                effects = self._search.effects(self._last, name)
                curves |= curves_of(self._last.numeric(name), effects, *parameters)
        return curves

    # The user's parameters

    def _values(self, hierarchy: Hierarchy, thetas: Array) -> dict[str, Array]:
        """Return, by label, the user's parameters and any Deterministic in focus at each of `thetas`."""
        values = dict(
            zip(self._parameters.labels, self._parameters.at(hierarchy, thetas).T, strict=True)
        )
        if self._deterministic is not None:
            if hierarchy not in self._tapes:
                self._tapes[hierarchy] = hierarchy.of_theta(
                    [hierarchy.likelihood.source.model[self._deterministic]]
                )
            values[self._deterministic] = self._tapes[hierarchy].batched(
                (len(thetas),), theta=thetas
            )[0]
        return values

    def _meaningful(self, name: str, steps: Sequence[Step]) -> set[str]:
        """Return the parameters that keep their meaning when one response has these steps."""
        expansion = expansion_of(name, steps)
        if expansion == expansion_of(name, ()):
            kept = set(self._parameters.labels)
        elif (ranking := self._search.ranking(self._last, name)) is None:
            kept = set()
        else:
            numeric = self._last.expansion_caches[name](expansion)
            kept = set(self._parameters.keeping_their_meaning(numeric, ranking.linearization))
        if self._deterministic is not None and kept.issuperset(self._read_by_the_deterministic):
            kept.add(self._deterministic)
        return kept

    @cached_property
    def _read_by_the_deterministic(self) -> list[str]:
        """The labels of the parameters that the focus is a function of."""
        model = self._first.model.source.model
        read = read_by([model[self._deterministic]], model.free_RVs)
        names = {variable.name for variable in read if variable in model.free_RVs}
        return [label for label, name in self._parameters.variable_of.items() if name in names]

    def _covariates_of(self, label: str) -> tuple[str, ...]:
        """Return the variables whose coefficient a parameter is, or a Deterministic reads."""
        labels = self._read_by_the_deterministic if label == self._deterministic else [label]
        return tuple(self._variable_of[entry] for entry in labels if entry in self._variable_of)

    def _estimates(self) -> pd.DataFrame:
        """Return the summaries, before and after, of the parameters that keep their meaning."""
        before = self._values(self._first.model.hierarchy, self._draws[self._first].theta)
        after = self._values(self._last.model.hierarchy, self._draws[self._last].theta)
        meaningful = set(before)
        for name in self._last.expansion_caches:
            meaningful &= self._meaningful(name, self._last.steps)
        redefined = self._spreads_of_changed_latents() | self._parameters_of_changed_series()
        pairs = {}
        for label in before:
            if label in meaningful and self._parameters.variable_of.get(label) not in redefined:
                pairs[label] = before[label], after[label]
        return summary_of(pairs, "parameter")

    def _parameters_of_changed_series(self) -> set[str]:
        """Return the coefficients and the scale of each autoregression that has gained a lag."""
        changed = {step.change.variable for step in self._last.steps}
        series = self._search.builder.autoregressions
        return {name for key in changed & series.keys() for name in series[key].parameters}

    def _spreads_of_changed_latents(self) -> set[str]:
        """Return the spreads of group effects if a step changed such effects' distribution, and else none.

        A t's scale is no standard deviation, so it cannot be compared with one. A spread is known as a
        bounded parameter that the approximate fit holds still. All are left out, whichever was changed.
        """
        hierarchy = self._first.model.hierarchy
        responses = self._search.builder.responses
        changed = (responses.get(step.change.variable) for step in self._last.steps)
        # A response with no `y` is a vector of group effects.
        if not any(response is not None and response.y is None for response in changed):
            return set()
        moving = {k for ranking in self._rankings.values() for k in ranking.linearization.top}
        return {
            p.name
            for p in hierarchy.likelihood.parameters
            if p.is_transformed and p.start not in moving
        }

    @cached_property
    def _variable_of(self) -> dict[str, str]:
        """For the coefficient of each of the user's terms in one variable, that variable."""
        variables: dict[str, str] = {}
        for response in self._search.builder.responses.values():
            for model_term in response.design.terms:
                if len(model_term.term.variables) == 1:
                    variables |= dict.fromkeys(
                        model_term.coefficients, model_term.term.variables[0]
                    )
        return variables

    def _unreported(self) -> list[str]:
        """Return the parameters that no one would report: scales, intercepts and a basis's weights."""
        reported = {
            label
            for ranking in self._rankings.values()
            for label in self._parameters.worth_reporting(ranking.numeric, ranking.linearization)
        }
        return [
            label for label in self._parameters.labels if self._rankings and label not in reported
        ]

    # Effects

    def _effects_in(self, stage: Stage) -> dict[str, Array]:
        """Return each effect at each of a stage's draws, by its label."""
        return effect_draws(self._search, stage, self._draws[stage].theta)

    def _effects(self) -> pd.DataFrame:
        """Return the summaries of the effects before and after. One that a model lacks is zero there."""
        after = self._effects_in(self._last)
        before = after if self._last is self._first else self._effects_in(self._first)
        left_out = {
            k
            for name in self._first.expansion_caches
            for k in self._search.effects(self._first, name).left_out
        }
        pairs = {}
        for label, draws in after.items():
            # Two zeros stand for the draws of an effect that the first model lacks.
            old = before.get(label, np.zeros(2))
            if label not in left_out and (np.ptp(draws) > 0 or np.ptp(old) > 0):
                pairs[label] = old, draws
        return summary_of(pairs, "covariate")

    def _notes(self, has_effects: bool) -> list[str]:
        """Return sentences on what the effects mean, and on the effects and intervals that are missing."""
        notes = []
        for name in self._last.expansion_caches:
            left_out = self._search.effects(self._last, name).left_out
            notes += [
                f"The effect of {k} is left out, because {reason}."
                for k, reason in left_out.items()
            ]
            if has_effects and (limit := self._last.numeric(name).rows.restriction) is not None:
                notes.append(
                    f"Effects are on the mean of {name} up to {limit:.4g}, its largest value."
                )
            elif has_effects and (bounds := self._own_bounds(name)):
                notes.append(
                    f"Effects are on the mean of {name} before it was {bounds}, as you declared."
                )
            if has_effects and self._has_group_slopes(name):
                notes.append(
                    "Effects are averages over the groups in the data. For all such groups, report "
                    "the estimate of the slope."
                )
            ranking = self._rankings.get(name)
            if ranking is None or ranking.linearization.holds_latents:
                notes.append(
                    f"There are no robust intervals, since expansions of {name} cannot be approximated."
                )
        for name in self._search.builder.autoregressions:
            notes.append(f"There are no robust intervals, since {name} is a pm.AR.")
        return notes

    def _own_bounds(self, name: str) -> str:
        """Return "censored" or "truncated" if the user's own distribution is, and else ""."""
        distribution = self._search.builder.responses[name].distribution
        return " and ".join(k.lower() for k in (TRUNCATED, CENSORED) if distribution.bounds(k))

    def _has_group_slopes(self, name: str) -> bool:
        declared = (
            model_term.term for model_term in self._search.builder.responses[name].design.terms
        )
        added = expansion_of(name, self._last.steps).terms
        return any(term.group and term.components for term in (*declared, *added))

    # Other models

    def _quantities(self, name: str, fitted: ApproximateFit) -> dict[str, Linearized]:
        """Return a response's effects, and the parameters that keep their meaning, at an approximate fit.

        The keys are "effect <label>" and "estimate <label>".
        """
        quantities = {
            f"effect {k}": v
            for k, v in self._search.effects(self._last, name).of_a_fit(fitted).items()
        }
        linearization = fitted.linearization
        theta = fitted.theta
        top = linearization.top
        # Row 0 is θ itself, and row k + 1 steps the k-th free top-level entry.
        moves = np.zeros((top.size + 1, theta.size))
        moves[np.arange(1, top.size + 1), top] = _STEP
        values = self._values(linearization.user_predictors.base, theta + moves)
        step = Step.unnamed(fitted.numeric.expansion)
        for label in values:
            if label not in self._meaningful_once(name, step):
                continue
            gradient = np.zeros(fitted.psi.size)
            gradient[: top.size] = (values[label][1:] - values[label][0]) / _STEP
            if gradient.any():
                quantities[f"estimate {label}"] = Linearized(
                    float(values[label][0]), gradient, self._covariates_of(label)
                )
        return quantities

    def _meaningful_once(self, name: str, *steps: Step) -> set[str]:
        """Return `_meaningful` for these steps, which is worked out once for each expansion."""
        expansion = expansion_of(name, steps)
        if expansion not in self._meanings:
            self._meanings[expansion] = self._meaningful(name, steps)
        return self._meanings[expansion]

    def _key_of_the_focus(self, is_an_effect: bool) -> str:
        """Return the focus's key in `_quantities`."""
        return f"{'effect' if is_an_effect else 'estimate'} {self._focus}"

    def _hull(self, name: str, ranking: Ranking) -> Hull | None:
        """Return a response's quantities under its one-step expansions; None if latent values are held."""
        if ranking.linearization.holds_latents:
            return None

        def keeps_meaning(candidate: Candidate, key: str) -> bool:
            return key.removeprefix("estimate ") in self._meaningful_once(name, *candidate.steps)

        assert ranking.current is not None
        is_an_effect = self._key_of_the_focus(True) in self._quantities(name, ranking.current)
        return Hull(
            ranking,
            partial(self._quantities, name),
            keeps_meaning,
            self._key_of_the_focus(is_an_effect),
        )

    def _add_robust_ends(
        self, table: pd.DataFrame, hulls: dict[str, Hull | None], is_of_effects: bool
    ) -> None:
        """Set a table's robust intervals, if every response has a hull.

        Each end of the final model's interval moves out by as much as any hull extends beyond it.
        """
        if len(hulls) < len(self._last.expansion_caches) or not hulls or None in hulls.values():
            return
        for label in table.index:
            key = f"{'effect' if is_of_effects else 'estimate'} {label}"
            reaches = [hull.reach(key) for hull in hulls.values() if hull and key in hull.final]
            below, above = np.max([(0.0, 0.0), *reaches], axis=0)
            table.loc[label, "robust low"] = table.loc[label, "after low"] - below
            table.loc[label, "robust high"] = table.loc[label, "after high"] + above

    def _add_unadjusted(self, estimates: pd.DataFrame, effects: pd.DataFrame) -> list[str]:
        """Set each quantity in the final model without the variables that steps added to the mean.

        It changes both tables' column "unadjusted" in place, to NaN where that model has no fit or lacks
        the quantity. Return the names of those variables.
        """
        held_fixed = []
        for name in self._last.expansion_caches:
            expansion = expansion_of(name, self._last.steps)
            added = new_variables(expansion.terms, self._search.builder.responses[name])
            if not added:
                continue
            held_fixed += added
            terms = tuple(t for t in expansion.terms if not set(added).intersection(t.variables))
            ranking = self._rankings.get(name)
            without = ranking and ranking.fit_of([Step.unnamed(replace(expansion, terms=terms))])
            with_them = (
                self._quantities(name, ranking.current) if ranking and ranking.current else {}
            )
            others = self._quantities(name, without) if without else {}
            for kind, table in (("estimate", estimates), ("effect", effects)):
                for label in table.index:
                    key = f"{kind} {label}"
                    if key in with_them or not without:
                        change = (
                            others[key].value - with_them[key].value if key in others else np.nan
                        )
                        table.loc[label, "unadjusted"] += change
        return held_fixed

    def _sensitivity(
        self, table: pd.DataFrame, hulls: dict[str, Hull | None], is_an_effect: bool
    ) -> pd.DataFrame:
        """Return the focus under the user's model, the final one, and each one-step expansion of that."""
        rows = []
        if self._focus in table.index:
            summary = table.loc[self._focus]
            final = summary[["after", "after low", "after high"]].to_numpy(float)
            if self._last is self._first:
                rows.append(["your model", 0.0, *final])
            else:
                total = sum(r.taken.gain for r in self._search.rounds if r.taken is not None)
                rows.append(
                    ["your model", -total, *summary[["before", "before low", "before high"]]]
                )
                rows.append(["the mended model", 0.0, *final])
            key = self._key_of_the_focus(is_an_effect)
            for hull in hulls.values():
                if hull is not None and key in hull.final:
                    for candidate, shifts in hull.shifts(key).items():
                        rows.append(
                            [candidate.step.change.formula, candidate.gain, *(final + shifts)]
                        )
        frame = pd.DataFrame(rows, columns=SENSITIVITY_COLUMNS)
        frame = frame.astype(dict.fromkeys(SENSITIVITY_COLUMNS[1:], float))
        return frame.sort_values("gain", ascending=False, kind="stable", ignore_index=True)

    def _last_shift(self) -> float:
        """For a model that fails, return how far the last step or a worthwhile next one moves an effect.

        It is in standard deviations, and NaN if the model passes, has no step, or cannot be judged.
        """
        search = self._search
        if self._last is self._first or search.report.passes:
            return np.nan
        candidates = [
            candidate for ranking in self._rankings.values() for candidate in ranking.fitted
        ]
        following = [
            candidate.steps for candidate in in_order_of_preference(candidates)[:_N_NEXT_STEPS]
        ]
        previous = search.stages[-2]
        if (
            previous.expansion_caches is not self._last.expansion_caches
        ):  # The last step changed a prior.
            return np.nan
        return search.largest_move([previous.steps, *following])
