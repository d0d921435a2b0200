"""What the checks that compare groups share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from acss_ppl.base.arrays import Array
from acss_ppl.checks.canvas import Canvas
from acss_ppl.checks.check import ZEROS, Check, some
from acss_ppl.checks.panels import in_order
from acss_ppl.checks.residuals import ResponseResiduals
from acss_ppl.checks.response import CheckedResponse
from acss_ppl.checks.words import figure, gaps_of, joined_by_and, typical
from acss_ppl.model.design.variables import Grouping

_MOST_GROUPS_NAMED = 3


@dataclass(frozen=True, eq=False)
class Contrasts:
    """A contrast for each group. They have disjoint entries and unit length."""

    grouping: str
    labels: tuple[str, ...]
    matrix: sparse.csr_array
    """Of shape (n, groups). `values @ matrix` gives each group's z-score."""
    covariate: str = ""
    """The covariate whose slopes are compared; empty for means."""
    common: Array | None = None
    """If the model lacks the covariate: the unit direction of one slope for all groups, which is a trend."""

    def __call__(self, values: Array) -> Array:
        z = values @ self.matrix
        return z if self.common is None else z - np.outer(z @ self.common, self.common)


@dataclass(frozen=True)
class WorstGroups:
    """The groups in which a fault is clearest."""

    position: int
    """Among the check's contrasts."""
    category: int
    """The series of residuals in which the groups differ most."""
    groups: list[int]
    """Those that stand out, the farthest first."""


class BetweenGroups(Check):
    """The mean square of the groups' contrasts; with several groupings, in the clearest."""

    argument = "groups"

    @classmethod
    def applies(cls, response: CheckedResponse) -> bool:
        """Tell whether the rows have any grouping, from the model or from `groups=`."""
        return bool(response.groupings)

    def __init__(self, response: CheckedResponse) -> None:
        super().__init__(response)
        if not response.groupings:
            raise ValueError(f"The statistic {self.name!r} needs groups=, one label for each row.")
        self.contrasts: list[Contrasts] = []
        n_columns = response.column_of.max() + 1
        for grouping in self.groupings():
            used = np.flatnonzero(grouping.codes >= 0)
            # A group has a contrast of its own in each column of a multivariate response.
            cells = (grouping.codes * n_columns + response.column_of)[used]
            kept, codes = np.unique(cells, return_inverse=True)
            for covariate, weights in self.weights(used, codes).items():
                norms = np.sqrt(np.bincount(codes, weights**2))
                filled = np.flatnonzero(norms > 1e-9 * norms.max())
                is_left_out = bool(covariate) and not response.is_fitted(covariate)
                # Taking out the common slope uses up one group, so two are then needed.
                if filled.size > is_left_out:
                    entries: Array = (weights / np.maximum(norms, 1e-300)[codes]).astype(
                        response.dtype
                    )
                    matrix = sparse.csr_array((entries, (used, codes)), (response.size, kept.size))
                    labels = tuple(grouping.labels[cell // n_columns] for cell in kept[filled])
                    common = norms[filled] / np.linalg.norm(norms) if is_left_out else None
                    self.contrasts.append(
                        Contrasts(
                            grouping.name,
                            labels,
                            matrix=matrix[:, filled],
                            covariate=covariate,
                            common=common,
                        )
                    )

    @property
    def is_empty(self) -> bool:
        """Whether no grouping has groups that can be compared."""
        return not self.contrasts

    def groupings(self) -> Sequence[Grouping]:
        """Return the groupings that are tested."""
        return self.response.groupings

    def weights(self, used: Array, codes: Array) -> dict[str, Array]:
        """Return, by covariate, the weights of the `used` entries in their groups' contrasts."""
        return {"": np.ones(used.size)}

    def row_scores(self, residuals: ResponseResiduals) -> list[Array]:
        """Return the series of residuals in which the groups are compared."""
        return residuals.signals

    def worst_groups(self, residuals: ResponseResiduals) -> WorstGroups:
        """Return the place of the fault. `where`, `size` and the plot all take it from here."""
        position = self.worst(residuals)
        z_scores = [self.contrasts[position](values) for values in self.row_scores(residuals)]
        category = int(np.argmax([np.sum(z[0] ** 2) for z in z_scores]))
        distances = np.abs(z_scores[category][0] - typical(z_scores[category]))
        order = np.argsort(-distances)[:_MOST_GROUPS_NAMED]
        bonferroni_limit = -special.ndtri(0.025 / distances.size)
        is_named = distances[order] >= min(bonferroni_limit, distances.max())
        return WorstGroups(position, category, order[is_named].tolist())

    def measure(self, residuals: ResponseResiduals) -> Array:
        """Return the mean squared z-score of the groups, of shape (data sets, `contrasts`); 1 is typical.

        With several groupings, its excess over 1 is multiplied by √(groups / fewest groups), so that chance
        moves each column alike.
        """
        scores = self.row_scores(residuals)
        squares = np.zeros((len(residuals.x), len(self.contrasts)))
        for k, contrasts in enumerate(self.contrasts):
            squares[:, k] = np.mean([contrasts(values) ** 2 for values in scores], axis=(0, 2))
        if len(self.groupings()) == 1:
            return squares
        # Put on the scale of the grouping with the fewest groups, where chance moves it most.
        counts = np.array([len(contrasts.labels) for contrasts in self.contrasts])
        return 1 + (squares - 1) * np.sqrt(counts / counts.min(initial=self.response.size))

    def where(self, residuals: ResponseResiduals) -> str:
        """Name the worst grouping, the covariate if slopes are compared, and the groups that differ most."""
        if not self.contrasts:
            return ""
        worst = self.worst_groups(residuals)
        contrasts = self.contrasts[worst.position]
        labels = list(dict.fromkeys(contrasts.labels[k] for k in worst.groups))
        slope = f"{contrasts.covariate} by " if contrasts.covariate else ""
        return f"{slope}{contrasts.grouping}, most in {some('', labels)}"

    def mended(self, residuals: ResponseResiduals) -> ResponseResiduals:
        """Return the residuals less their projection on the contrasts of the worst grouping."""
        contrasts = self.contrasts[self.worst(residuals)]
        return residuals.after(lambda values: values - contrasts(values) @ contrasts.matrix.T)

    @property
    def implies(self) -> Sequence[str]:
        """The flags on the number of zeros, which differences between groups can raise too."""
        return ZEROS

    def ylabel(self, contrasts: Contrasts) -> str:
        """Return what its panel calls a contrast."""
        return "mean residual"

    def draw(self, canvas: Canvas) -> None:
        """Draw the worst grouping's z-scores from the lowest to the highest, over the copies' band."""
        worst = self.worst_groups(canvas.judged_on)
        signals = self.row_scores(canvas.residuals)
        curves = [contrast(values) for contrast in self.contrasts for values in signals]
        shown = worst.position * len(signals) + worst.category
        contrasts = self.contrasts[worst.position]
        in_order(canvas, contrasts.labels, curves, shown, least=0.5, named=worst.groups)
        canvas.finish(f"{contrasts.grouping}, in order", f"{self.ylabel(contrasts)}, as a z score")

    def worst_contrasts(self, judged_on: ResponseResiduals) -> Contrasts:
        """Return the contrasts of the grouping, and of any covariate, in which the fault is clearest."""
        return self.contrasts[self.worst(judged_on)]

    def spread_in_words(
        self, residuals: ResponseResiduals, judged_on: ResponseResiduals, what: str
    ) -> str:
        """Return a sentence on the SD of the groups' means or slopes, beyond what the copies show."""
        worst = self.worst_groups(judged_on)
        contrasts = self.contrasts[worst.position]
        gaps, unit = gaps_of(residuals)
        along = self.response.covariates.get(contrasts.covariate, np.ones(gaps.shape[1]))
        squares = np.sum(contrasts(gaps) ** 2, axis=1)
        excess = (squares[0] - typical(squares)) / np.sum((along @ contrasts.matrix) ** 2)
        labels = list(dict.fromkeys(contrasts.labels[k] for k in worst.groups))
        farthest = f"{contrasts.grouping} {joined_by_and(labels)}"
        if not excess > 0:
            return f"The gap is clearest in {farthest}."
        spread = f"{figure(np.sqrt(excess))}{unit}"
        return f"A typical group's {what} is {spread} from the fit, and the gap is clearest in {farthest}."
