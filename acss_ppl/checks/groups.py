"""Statistics that compare groups."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from acss_ppl.base.arrays import Array
from acss_ppl.checks.check import ZEROS, Check, some
from acss_ppl.checks.evidence import Evidence
from acss_ppl.checks.subject import Subject

_MOST_GROUPS_NAMED = 3


@dataclass(frozen=True, eq=False)
class Contrasts:
    """One for each group, with disjoint entries and unit length."""

    grouping: str
    labels: tuple[str, ...]
    matrix: sparse.csr_array
    covariate: str = ""

    def __call__(self, values: Array) -> Array:
        return values @ self.matrix


class _BetweenGroups(Check):
    """The mean square of the groups' contrasts; with several groupings, in the clearest."""

    def __init__(self, subject: Subject) -> None:
        super().__init__(subject)
        if not subject.groupings:
            raise ValueError(f"The statistic {self.name!r} needs groups=, one label for each row.")
        self.contrasts: list[Contrasts] = []
        n_columns = subject.column_of.max() + 1
        for grouping in subject.groupings:
            used = np.flatnonzero(grouping.codes >= 0)
            cells = (grouping.codes * n_columns + subject.column_of)[used]
            kept, codes = np.unique(cells, return_inverse=True)
            for covariate, weights in self.weights(used, codes).items():
                norms = np.sqrt(np.bincount(codes, weights**2))
                filled = np.flatnonzero(norms > 1e-9 * norms.max())
                if filled.size:
                    entries: Array = (weights / np.maximum(norms, 1e-300)[codes]).astype(
                        subject.dtype
                    )
                    matrix = sparse.csr_array((entries, (used, codes)), (subject.size, kept.size))
                    labels = tuple(grouping.labels[cell // n_columns] for cell in kept[filled])
                    self.contrasts.append(
                        Contrasts(grouping.name, labels, matrix[:, filled], covariate)
                    )

    @property
    def is_empty(self) -> bool:
        return not self.contrasts

    def weights(self, used: Array, codes: Array) -> dict[str, Array]:
        return {"": np.ones(used.size)}

    def residuals(self, evidence: Evidence) -> list[Array]:
        return evidence.signals

    def by_group(self, evidence: Evidence, contrasts: Contrasts) -> Array:
        """Data sets by groups, in the category where the data's groups differ most."""
        found = [contrasts(values) for values in self.residuals(evidence)]
        return max(found, key=lambda z: np.sum(z[0] ** 2))

    def measure(self, evidence: Evidence) -> Array:
        residuals = self.residuals(evidence)
        squares = np.zeros((len(evidence.x), len(self.contrasts)))
        for k, contrasts in enumerate(self.contrasts):
            squares[:, k] = np.mean([contrasts(values) ** 2 for values in residuals], axis=(0, 2))
        if len(self.subject.groupings) == 1:
            return squares
        # Put on the scale of the grouping with the fewest groups, where chance moves it most.
        counts = np.array([len(contrasts.labels) for contrasts in self.contrasts])
        return 1 + (squares - 1) * np.sqrt(counts / counts.min(initial=self.subject.size))

    def where(self, evidence: Evidence) -> str:
        if not self.contrasts:
            return ""
        contrasts = self.contrasts[self.worst(evidence)]
        z = self.by_group(evidence, contrasts)
        apart = np.abs(z[0] - np.median(z[1:], axis=0))
        order = np.argsort(-apart)[:_MOST_GROUPS_NAMED]
        limit = min(-special.ndtri(0.025 / apart.size), apart.max())
        labels = list(dict.fromkeys(contrasts.labels[k] for k in order if apart[k] >= limit))
        slope = f"{contrasts.covariate} by " * bool(contrasts.covariate)
        return f"{slope}{contrasts.grouping}, most in {some('', labels)}"

    def mended(self, evidence: Evidence) -> Evidence:
        matrix = self.contrasts[self.worst(evidence)].matrix
        return evidence.after(lambda values: values - (values @ matrix) @ matrix.T)

    @property
    def implies(self) -> Sequence[str]:
        return ZEROS


class GroupMeans(_BetweenGroups):
    name = "group_means"


class GroupVariances(_BetweenGroups):
    name = "group_variances"

    def residuals(self, evidence: Evidence) -> list[Array]:
        return [evidence.sizes]

    def mended(self, evidence: Evidence) -> Evidence:
        matrix = self.contrasts[self.worst(evidence)].matrix

        def standardized(values: Array) -> Array:
            sizes = np.abs(values)
            overall = sizes.mean(axis=1, keepdims=True)
            return values / np.maximum((sizes @ matrix) @ matrix.T + 0.05 * overall, 1e-30)

        return evidence.after(standardized)


class VaryingSlopes(_BetweenGroups):
    name = "varying_slopes"

    def weights(self, used: Array, codes: Array) -> dict[str, Array]:
        found = {}
        for name, column in self.subject.varying_covariates.items():
            values = column[used]
            centred = values - (np.bincount(codes, values) / np.bincount(codes))[codes]
            found[name] = np.where(np.abs(centred) > 1e-9 * np.abs(values).max(), centred, 0)
        return found
