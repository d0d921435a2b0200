"""Simulated copies of a model with no density. Rough stand-ins serve where it has no score either."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import special

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import ModelError, NoVerdict, listed
from acss_ppl.checks.context import Given
from acss_ppl.checks.given import read_given
from acss_ppl.checks.response import standardise
from acss_ppl.conditioning.density.simulated import SimulatedCopies
from acss_ppl.model.adapters.interface import Simulable, Values
from acss_ppl.model.guards.guards import are_whole
from acss_ppl.model.reading.layout import Block
from acss_ppl.model.residuals.arrays import ResidualArrays
from acss_ppl.model.residuals.marginals import Marginals, simulated_marginals
from acss_ppl.model.residuals.scores import scores_among, zeros_among
from acss_ppl.model.structure.covariates import ModelCovariates
from acss_ppl.model.structure.kinds import Family
from acss_ppl.sensitivity.conflict import PriorConflict

_NUMBERS, _FEWEST_DRAWS, _MOST_DRAWS = 1_000_000, 200, 1000
"""Behind each residual. Fewer would make the verdict move with the seed."""
_PILOTS, _MOST_STAND_INS = 100, 20
_CLEARLY_USED = 4.0
"""The t value beyond which a covariate is taken to be in the model's mean."""
_ALARM = 6.0
_MAX_MEAN_SCORE = 0.5
"""Of the replicates, in their standard deviations: five standard errors of a mean of 100."""
_MOST_ENTRIES_JUDGED = 4
"""A longer vector may be latent, and then its score is large wherever the model misfits."""


class OfASimulator(SimulatedCopies):
    def __init__(
        self, model: Simulable, values: Values, given: Given, rng: np.random.Generator
    ) -> None:
        """The covariates that were `given` serve a model that cannot name its own."""
        super().__init__(model.layout, model.observed, rng)
        structure = model.structure()
        covariates = read_given(given, self.layout, structure.frame, (), self.observed).covariates
        self._at = at = model.at(values)
        self.details = {"notes": list(at.notes)}
        count = int(np.clip(_NUMBERS // self.layout.size, _FEWEST_DRAWS, _MOST_DRAWS))
        self._draws = self.simulate(self.private_rng("marginals"), count)
        self.layout = replace(self.layout, blocks=tuple(map(self._typed, self.layout.blocks)))
        self.covariates = structure.covariates or ModelCovariates(
            self._in_the_mean(covariates or {}), {}
        )
        self.structure = replace(structure, covariates=self.covariates)
        self._usable = np.zeros(0, bool)
        self.warnings = [*at.warnings, *structure.warnings, *self._if_not_counts()]
        if at.score is not None:
            scores = at.score(self._draws[:_PILOTS])
            self._usable = np.mean(np.isfinite(scores), axis=0) > 0.9
            self.warnings += self._if_displaced(scores) if not self.warnings else []
        self.regressed_on = "score" if self._usable.any() else "residuals"

    def simulate(self, rng: np.random.Generator, count: int) -> Array:
        x = self._at.simulate(rng, count)
        if not np.isfinite(x).all():
            raise ModelError(
                f"Replicates of {listed(self.layout.names)} are infinite or NaN, so there are no copies. "
                "Every entry must get a value."
            )
        return x

    def _typed(self, block: Block) -> Block:
        draws, data = self._draws[:, block.span], self.observed[block.span]
        if not np.ptp(draws, axis=0).any() and np.ptp(draws) > 0:
            raise ModelError(
                f"Every replicate of {block.name!r} is the same. It must be a random draw of new data, "
                "and not their mean or a draw with a fixed seed."
            )
        is_whole = not np.any(draws % 1) and np.abs(draws).max() < 2**53
        if is_whole and np.any(data % 1):
            raise ModelError(
                f"Replicates of {block.name!r} are whole numbers, but its data are not."
            )
        return replace(block, is_discrete=bool(is_whole))

    def _if_not_counts(self) -> list[str]:
        return [
            NoVerdict(
                f"{block.name!r} holds a few small whole numbers, but its replicates are fractions. "
                "Check that they are replicates of the data, and not of a mean or a probability. If "
                "the data were rounded, round the replicates alike."
            )
            for block in self.layout.blocks
            if not block.is_discrete
            and are_whole(data := self.observed[block.span])
            and not are_whole(self._draws[:8, block.span])
            and 0 <= data.min() <= 1
            and np.unique(data).size <= data.size / 4
        ]

    def _if_displaced(self, scores: Array) -> list[str]:
        """Compare the data's score with the replicates'. Note any conflict, and return the warnings.

        Replicates that follow the likelihood have scores of mean zero. If they have, and the data's
        score is far from them, the priors are the cause.
        """
        assert self._at.score is not None
        names = np.array(self._at.scored or ["a parameter"] * scores.shape[1])
        sizes = np.array([np.sum(names == name) for name in names])
        is_judged = (
            sizes <= _MOST_ENTRIES_JUDGED
            if self._at.scored
            else np.arange(sizes.size) < _MOST_ENTRIES_JUDGED
        )
        scores = np.nan_to_num(scores, posinf=0, neginf=0)
        spread, gap = (
            scores.std(axis=0),
            self._at.score(self.observed[None])[0] - scores.mean(axis=0),
        )
        is_judged &= self._usable & (spread > 1e-9 * np.abs(scores).max(axis=0))
        errors = np.nan_to_num(np.abs(gap) * is_judged / np.maximum(spread, 1e-300))
        if errors.max(initial=0) < _ALARM:
            return []
        worst = errors.argmax()
        name = str(names[worst]) if self._at.scored else ""
        finding = (
            f"The data's score for {repr(name) if name else 'a parameter'} lies {errors[worst]:.0f} "
            "standard errors from the replicates'."
        )
        if abs(scores[:, worst].mean()) > _MAX_MEAN_SCORE * spread[worst]:
            reason = (
                f"{finding} Either the replicates do not follow the likelihood that was fitted, or "
                "the priors hold the posterior far from the data. Check the first; then widen the priors."
            )
            return [NoVerdict(reason)]
        description = (
            f"{finding} The priors hold the posterior that far from where the data put it."
        )
        advice = "Widen that prior or move it, and check again."
        self.prior_conflicts = [PriorConflict(name, description, advice, cost=0.0)]
        return [self.prior_conflicts[0].warning]

    @cached_property
    def marginals(self) -> Marginals:
        found, innovations = simulated_marginals(self._draws), self._at.innovations
        families = tuple(map(self._family, self.layout.blocks))
        found = replace(found, families=lambda: families)
        if innovations is None:
            return found
        among = scores_among(innovations(self._draws))
        return replace(found, scorer=lambda x: among(innovations(x)))

    def _family(self, block: Block) -> Family:
        draws, at = self._draws[:, block.span], self._at
        if block.is_discrete:
            kind = "binary" if 0 <= draws.min() <= draws.max() <= 1 else "count"
        else:
            lies_above = draws.min() >= 0 and draws.min() < draws.std(axis=0).min()
            kind = "real" if not lies_above else "proportion" if draws.max() <= 1 else "positive"
        dispersion = draws.var(axis=0).sum() / max(draws.mean(axis=0).sum(), 1e-300)
        kind = "trials" if kind == "count" and dispersion < 0.95 else kind
        zeros = None if block.is_discrete else zeros_among(draws)
        traits = ("overdispersed",) if kind == "count" and dispersion > 1.1 else ()
        return Family(
            kind,
            traits if zeros is None else ("inflated",),
            0 if at.is_series else None,
            is_conditional=at.innovations is not None,
            has_fixed_variance=kind in ("count", "trials") and bool(dispersion < 1.1),
            has_variance=block.is_discrete,
            zero_chances=zeros,
        )

    def _in_the_mean(self, covariates: Mapping[str, Array]) -> Array:
        """The columns that the simulated mean follows, on the scale where it follows them best."""
        size, columns = self.layout.size, list(covariates.values())[:_MOST_STAND_INS]
        if not 0 < len(columns) < size / 2:
            return np.zeros((size, 0))
        mean, design = self._draws.mean(axis=0), standardise(np.array(columns, float)).T
        with np.errstate(all="ignore"):
            scales = [mean, np.log(mean + 1e-3), special.logit(0.001 + 0.998 * mean)]
        targets = standardise(np.array([each for each in scales if np.isfinite(each).all()])).T
        inverse = np.linalg.pinv(design.T @ design)
        slopes = inverse @ design.T @ targets
        left = np.mean((targets - design @ slopes) ** 2, axis=0)
        errors = np.sqrt(np.diag(inverse) * left.min())
        return np.array(columns).T[:, np.abs(slopes[:, left.argmin()]) > _CLEARLY_USED * errors]

    def refitted(self, x: Array) -> ResidualArrays:
        stack, parts = self.marginals.stack(x), []
        if not (self._usable.any() and self._at.is_score_whole):
            parts.append(self._stand_ins(stack))
        if self._at.score is not None and self._usable.any():
            parts.append(np.nan_to_num(self._at.score(x)[:, self._usable], posinf=0, neginf=0))
        return replace(stack, summary=np.hstack(parts))

    def _stand_ins(self, stack: ResidualArrays) -> Array:
        """The score of a mean that is linear in the covariates, and of a scale where there is one."""
        marginals, found = self.marginals, []
        for block, family in zip(self.layout.blocks, marginals.families(), strict=True):
            span = block.span
            gaps = stack.x[:, span] - marginals.mean[span]
            assert stack.high is not None
            z = gaps if block.is_discrete else (stack.low[:, span] + stack.high[:, span]) / 2
            along = np.column_stack(
                [np.ones(block.size), self.covariates.fitted[span, :_MOST_STAND_INS]]
            )
            found.append(z @ along)
            if not block.is_discrete or "overdispersed" in family.traits:
                scaled = z / marginals.scale[span] if block.is_discrete else z
                found.append(np.sum(scaled**2, axis=1, keepdims=True))
        return np.hstack(found)
