"""What the estimates rest on: rows, groups and priors. No p-value of the check uses any of it."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from acss_ppl.base.arrays import Array
from acss_ppl.base.parallel import pytensor_flags, single_threaded_blas
from acss_ppl.checks.context import Context
from acss_ppl.checks.words import apart
from acss_ppl.conditioning.density.target import Target
from acss_ppl.model.refit.deletion import Deletion
from acss_ppl.model.refit.impact import FEWEST_CLUSTERS
from acss_ppl.model.refit.influence import Reliance, Shifts, dominant_row, flips, reliance, shifts
from acss_ppl.model.refit.priors import pulls_of_priors
from acss_ppl.results.own_fit import best_fit, impact_of

_MOST_PARAMETERS, _MOST_WORK = 1500, 2e9
_Found = TypeVar("_Found")


class Foundations:
    """Each table, or else why there is none."""

    def __init__(self, target: Target, context: Context) -> None:
        self._target, self._context = target, context

    def _safely(self, work: Callable[..., _Found], given: Any) -> _Found | str:
        if isinstance(given, str):
            return given
        try:
            with pytensor_flags(), single_threaded_blas(), np.errstate(all="ignore"):
                return work(given)
        except (ValueError, NotImplementedError):
            return "the model cannot be fitted again, or simulated, near its best fit"

    @cached_property
    def _deletion(self) -> Deletion | str:
        return self._safely(self._deletion_at, best_fit(self._target))

    def _deletion_at(self, theta: Array) -> Deletion | str:
        model = self._target.fitted_model
        assert model is not None
        likelihood = model.hierarchy.likelihood
        if likelihood.irregularity is not None and likelihood.irregularity.kind != "hinge":
            return "the likelihood is not smooth"
        if theta.size > _MOST_PARAMETERS or model.loss.cost * theta.size > _MOST_WORK:
            return "the model is too large"
        if likelihood.layout.n_rows < FEWEST_CLUSTERS:
            return "the density does not split into rows"
        if np.all(model.hierarchy.is_latent & model.integrates):
            return "the model has no top-level parameter"
        found = Deletion(
            model.hierarchy, model.loss, theta, self._target.observed, model.integrates
        )
        return (
            found
            if found.labels
            else "its top-level parameters are all scales beside latent values"
        )

    @cached_property
    def _first_entries(self) -> Array:
        return np.unique(self._context.layout.row_of_entry, return_index=True)[1]

    def _rows(self) -> list[tuple[str, Any]]:
        """For each row of the density: what it is of, and its label."""
        context, found = self._context, list[tuple[str, Any]]()
        for block in context.layout.blocks:
            index = context.index_of(block)[:: block.row_width]
            if block.row_width > 1 and index.nlevels > 1:
                index = index.droplevel(-1)
            kind = block.name if len(context.layout.blocks) > 1 else "row"
            found += [(kind, label) for label in index.to_flat_index()]
        return found

    def influence(self) -> pd.DataFrame | str:
        return self._safely(self._influence, self._deletion)

    def _influence(self, deletion: Deletion) -> pd.DataFrame:
        assert self._target.fitted_model is not None
        groupings = {
            g.name: g for g in self._context.whole.groupings if len(g.labels) >= FEWEST_CLUSTERS
        }
        codes = {
            name: each.codes[self._first_entries].astype(int) for name, each in groupings.items()
        }
        of_rows, of_groups = shifts(deletion, self._target.fitted_model.hierarchy, codes)

        def frame(found: Shifts, labels: list[tuple[str, Any]]) -> pd.DataFrame:
            kinds, own = zip(*labels[: found.sizes.size], strict=True)
            names = np.array(deletion.labels, object)[found.estimate]
            columns = {
                "shift": found.sizes,
                "parameter": names,
                "pvalue": found.pvalues,
                "kind": kinds,
            }
            return pd.DataFrame(columns, pd.Index(own, tupleize_cols=False))

        parts = [frame(of_rows, self._rows())]
        parts += [
            frame(of_groups[k], [(k, label) for label in g.labels]) for k, g in groupings.items()
        ]
        return pd.concat(parts).sort_values("shift", ascending=False, kind="stable")

    @cached_property
    def reliance(self) -> Reliance | None:
        found = self._safely(reliance, self._deletion)
        return None if isinstance(found, str) else found

    def influential_entries(self) -> dict[str, Array]:
        """Masks of the data, by their names: the rows that an estimate rests on, and the dominant one."""
        found = [
            self.reliance.rows if self.reliance else "",
            self._safely(dominant_row, self._deletion),
        ]
        return {
            self._in_words(rows): np.isin(self._context.layout.row_of_entry, rows)
            for rows in found
            if not isinstance(rows, str) and rows.size
        }

    def _in_words(self, numbers: Array) -> str:
        rows = self._rows()
        kinds, labels = zip(*(rows[k] for k in numbers), strict=True)
        names = [repr(label) if isinstance(label, str) else str(label) for label in labels]
        where = f" of {', '.join(dict.fromkeys(kinds))}" if kinds[0] != "row" else ""
        return f"row{'s' if len(names) > 1 else ''} {', '.join(names)}{where}"

    def reliance_in_words(self) -> str:
        if (found := self.reliance) is None:
            return ""
        them = "them" if found.rows.size > 1 else "it"
        start = (
            f"The estimate of {found.label} rests on {self._in_words(found.rows)}: without {them}"
        )
        if found.shift < 2 * found.widening and found.widening > 2:
            return f"{start}, its interval is {found.widening:.0f} times as wide."
        before, after = apart(found.before, found.after)
        return f"{start}, it is {after} and not {before}, a move of {found.shift:.1f} standard deviations."

    def impact(self) -> pd.DataFrame | str:
        if isinstance(table := impact_of(self._target, self._context), str):
            return table
        found = self._safely(flips, self._deletion)
        counts = {} if isinstance(found, str) else found
        table["flipped_by"] = [float(counts.get(label, np.nan)) for label in table.index]
        return table

    def priors(self) -> pd.DataFrame | str:
        return self._safely(self._priors, best_fit(self._target))

    def _priors(self, theta: Array) -> pd.DataFrame | str:
        model = self._target.fitted_model
        assert model is not None
        if not model.loss.has_priors:
            return "the estimator uses no priors"
        return pulls_of_priors(model.hierarchy, theta, self._target.observed)
