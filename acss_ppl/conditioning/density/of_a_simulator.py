"""Simulated copies of a model with no density, at one posterior draw.

Residuals come from ranks among replicates. As in `simulated.py`, each statistic is regressed on a
summary of its data set: the model's score, if it has one. Where that is missing or partial, the score of
a working model stands in for it: Σᵢ zᵢ, Σᵢ zᵢcᵢ for each covariate c, and Σᵢ zᵢ², for the residuals z.
"""

from __future__ import annotations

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
from acss_ppl.model.design.design import Design, ModelTerm, design_of
from acss_ppl.model.design.terms import Term
from acss_ppl.model.guards.guards import are_whole
from acss_ppl.model.reading.layout import Block
from acss_ppl.model.residuals.arrays import ResidualArrays
from acss_ppl.model.residuals.marginals import Marginals, simulated_marginals
from acss_ppl.model.residuals.scores import scores_among, zeros_among
from acss_ppl.model.structure.kinds import Family
from acss_ppl.sensitivity.conflict import PriorConflict

_NUMBERS = 1_000_000
"""So many values are simulated for the marginals, within the next two limits."""
_FEWEST_DRAWS = 200
"""Residuals that rest on fewer replicates would make the verdict move with the seed."""
_MOST_DRAWS = 1000
_PILOTS = 100
"""The number of replicates whose scores are examined."""
_MIN_FINITE_SHARE = 0.9
"""An entry of the score is used only if it is finite in more than this share of those."""
_MOST_STAND_INS = 20
_UNDERDISPERSED_BELOW = 0.95
"""Replicated counts with a smaller ratio of variance to mean are taken for binomial ones."""
_OVERDISPERSED_ABOVE = 1.1
"""With a larger ratio they are taken to have a dispersion parameter. A Poisson's ratio is 1."""
_MIN_ROWS_PER_VALUE = 4
"""Whole numbers with this many rows for each distinct value look like counts."""
_CLEARLY_USED = 4.0
"""The t value beyond which a covariate is taken to be in the model's mean."""
_ALARM = 6.0
"""The data's score is displaced if it is this many standard deviations from the replicates' mean."""
_MAX_MEAN_SCORE = 0.5
"""The replicates' mean score may be this many deviations from zero: five standard errors with 100."""
_MOST_ENTRIES_JUDGED = 4
"""A longer vector may be latent, and then its score is large wherever the model misfits."""


class OfASimulator(SimulatedCopies):
    """The replicates of a `Simulable` at the posterior draw `values`."""

    def __init__(
        self, model: Simulable, values: Values, given: Given, rng: np.random.Generator
    ) -> None:
        """The covariates that were `given` serve a model that cannot name its own."""
        super().__init__(model.layout, model.observed, rng)
        structure = model.structure()
        passed = read_given(
            given, self.layout, structure.frame, latent_sizes=(), observed=self.observed
        ).design
        at = model.at(values)
        self._at = at
        self.details = {"notes": list(at.notes)}
        count = int(np.clip(_NUMBERS // self.layout.size, _FEWEST_DRAWS, _MOST_DRAWS))
        self._draws = self.simulate(self.private_rng("marginals"), count)
        self.layout = replace(self.layout, blocks=tuple(map(self._typed, self.layout.blocks)))
        self._design = structure.design or self._design_among(passed)
        self.structure = replace(structure, design=self._design)
        # Marks the columns of the model's score that are mostly finite. It stays empty if there is no
        # score.
        self._usable = np.zeros(0, bool)
        self.warnings = [*at.warnings, *structure.warnings, *self._if_not_counts()]
        if at.score is not None:
            scores = at.score(self._draws[:_PILOTS])
            self._usable = np.mean(np.isfinite(scores), axis=0) > _MIN_FINITE_SHARE
            if not self.warnings:
                self.warnings += self._if_displaced(scores)
        self.regressed_on = "score" if self._usable.any() else "residuals"

    def simulate(self, rng: np.random.Generator, count: int) -> Array:
        """Return `count` replicates, or raise a `ModelError` if any value is not finite."""
        x = self._at.simulate(rng, count)
        if not np.isfinite(x).all():
            raise ModelError(
                f"Replicates of {listed(self.layout.names)} are infinite or NaN, so there are no copies. "
                "Every entry must get a value."
            )
        return x

    def _typed(self, block: Block) -> Block:
        """Return the block marked as discrete if its replicates are. Raise if they cannot be the data's."""
        draws = self._draws[:, block.span]
        data = self.observed[block.span]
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
        """Return a reason for each variable whose data look like counts, but whose replicates do not."""
        return [
            NoVerdict(
                f"{block.name!r} holds a few small whole numbers, but its replicates are fractions. "
                "Check that they are replicates of the data, and not of a mean or a probability. If "
                "the data were rounded, round the replicates alike."
            )
            for block in self.layout.blocks
            if not block.is_discrete
            and _are_small_counts(self.observed[block.span])
            and not are_whole(self._draws[:8, block.span])
        ]

    def _if_displaced(self, scores: Array) -> list[str]:
        """Compare the data's score with the replicates'. Note any conflict, and return the warnings.

        Replicates that follow the likelihood have scores of mean zero. If they have, and the data's
        score is far from them, the priors are the cause.
        """
        assert self._at.score is not None
        # `scored` names each column's parameter, and is empty if that is not known.
        names = np.array(self._at.scored or ["a parameter"] * scores.shape[1])
        sizes = np.array([np.sum(names == name) for name in names])
        if self._at.scored:
            is_judged = sizes <= _MOST_ENTRIES_JUDGED
        else:
            is_judged = np.arange(sizes.size) < _MOST_ENTRIES_JUDGED
        scores = np.nan_to_num(scores, posinf=0, neginf=0)
        spread = scores.std(axis=0)
        gap = self._at.score(self.observed[None])[0] - scores.mean(axis=0)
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
        """The marginals that the replicates estimate. A linear series is scored by its innovations."""
        marginals = simulated_marginals(self._draws)
        families = tuple(map(self._family, self.layout.blocks))
        marginals = replace(marginals, families=lambda: families)
        innovations = self._at.innovations
        if innovations is None:
            return marginals
        by_rank = scores_among(innovations(self._draws))
        return replace(marginals, scorer=lambda x: by_rank(innovations(x)))

    def _family(self, block: Block) -> Family:
        """Return what kind of data a variable holds, judged by its replicates."""
        draws = self._draws[:, block.span]
        dispersion = draws.var(axis=0).sum() / max(draws.mean(axis=0).sum(), 1e-300)
        kind = _discrete_kind(draws, dispersion) if block.is_discrete else _continuous_kind(draws)
        zeros = None if block.is_discrete else zeros_among(draws)
        traits: tuple[str, ...] = ()
        if zeros is not None:
            traits = ("inflated",)
        elif kind == "count" and dispersion > _OVERDISPERSED_ABOVE:
            traits = ("overdispersed",)
        return Family(
            kind,
            traits,
            time_axis=0 if self._at.is_series else None,
            is_conditional=self._at.innovations is not None,
            has_fixed_variance=kind in ("count", "trials")
            and bool(dispersion < _OVERDISPERSED_ABOVE),
            has_variance=block.is_discrete,
            zero_chances=zeros,
        )

    def _design_among(self, passed: Design) -> Design:
        """Return the design of a model that names no variables, from those that were passed."""
        size = self.layout.size
        every_column = design_of(passed.covariates, [True] * len(passed.covariates), size).matrix
        return Design(size, terms=(ModelTerm(Term(), self._in_the_mean(every_column)),))

    def _in_the_mean(self, matrix: Array) -> Array:
        """Return the columns that the simulated mean follows, on the scale where it follows them best."""
        size = self.layout.size
        columns = list(matrix.T[:_MOST_STAND_INS])
        if not 0 < len(columns) < size / 2:
            return np.zeros((size, 0))
        mean = self._draws.mean(axis=0)
        design = standardise(np.array(columns, float)).T
        with np.errstate(all="ignore"):
            scales = [mean, np.log(mean + 1e-3), special.logit(0.001 + 0.998 * mean)]
        targets = standardise(
            np.array([draw_scales for draw_scales in scales if np.isfinite(draw_scales).all()])
        ).T
        inverse = np.linalg.pinv(design.T @ design)
        slopes = inverse @ design.T @ targets
        left = np.mean((targets - design @ slopes) ** 2, axis=0)
        errors = np.sqrt(np.diag(inverse) * left.min())
        return np.array(columns).T[:, np.abs(slopes[:, left.argmin()]) > _CLEARLY_USED * errors]

    def refitted(self, x: Array) -> ResidualArrays:
        """Return the data sets' residuals at the draw, with their scores or stand-ins as the summary."""
        residuals = self.marginals.residual_arrays(x)
        summaries = []
        # A whole score covers all the continuous parameters.
        if not (self._usable.any() and self._at.is_score_whole):
            summaries.append(self._stand_ins(residuals))
        if self._at.score is not None and self._usable.any():
            summaries.append(np.nan_to_num(self._at.score(x)[:, self._usable], posinf=0, neginf=0))
        return replace(residuals, summary=np.hstack(summaries))

    def _stand_ins(self, residuals: ResidualArrays) -> Array:
        """Return the score of a mean that is linear in the covariates, and of a scale if there is one."""
        marginals = self.marginals
        scores = []
        for block, family in zip(self.layout.blocks, marginals.families(), strict=True):
            span = block.span
            gaps = residuals.x[:, span] - marginals.mean[span]
            # `low` and `high` are the ends of each PIT interval, as normal scores.
            assert residuals.high is not None
            z = (
                gaps
                if block.is_discrete
                else (residuals.low[:, span] + residuals.high[:, span]) / 2
            )
            along = np.column_stack(
                [np.ones(block.size), self._design.matrix[span, :_MOST_STAND_INS]]
            )
            scores.append(z @ along)
            if not block.is_discrete or "overdispersed" in family.traits:
                scaled = z / marginals.scale[span] if block.is_discrete else z
                scores.append(np.sum(scaled**2, axis=1, keepdims=True))
        return np.hstack(scores)


def _are_small_counts(data: Array) -> bool:
    """Return whether the data are whole numbers that start at 0 or 1, and have many ties."""
    starts_low = 0 <= data.min() <= 1
    return (
        are_whole(data) and starts_low and np.unique(data).size <= data.size / _MIN_ROWS_PER_VALUE
    )


def _discrete_kind(draws: Array, dispersion: float) -> str:
    """Guess from simulated whole numbers whether they are binary, of trials (underdispersed), or counts."""
    if 0 <= draws.min() <= draws.max() <= 1:
        return "binary"
    return "trials" if dispersion < _UNDERDISPERSED_BELOW else "count"


def _continuous_kind(draws: Array) -> str:
    """Zero counts as a bound only if the replicates come within a standard deviation of it."""
    if not 0 <= draws.min() < draws.std(axis=0).min():
        return "real"
    return "proportion" if draws.max() <= 1 else "positive"
