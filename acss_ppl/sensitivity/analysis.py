"""A report's tables of sensitivity, in the user's labels. No p-value of the check uses any of them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from acss_ppl.base.arrays import Array
from acss_ppl.base.parallel import pytensor_flags, single_threaded_blas
from acss_ppl.checks.context import Context
from acss_ppl.checks.residuals import ranks_of
from acss_ppl.checks.words import apart
from acss_ppl.model.design.terms import OTHER, SEASON, SPLINE
from acss_ppl.model.families import MEAN
from acss_ppl.model.refit.residuals import FittedModel, OwnFit
from acss_ppl.sensitivity.deletion import Deletion
from acss_ppl.sensitivity.estimates import Estimates, Unavailable
from acss_ppl.sensitivity.influence import Influence, influence_of
from acss_ppl.sensitivity.priors import MIN_PULL, prior_pulls
from acss_ppl.sensitivity.sandwich import MIN_CLUSTERS, interval_ratios
from acss_ppl.sensitivity.separation import separated_places
from acss_ppl.sensitivity.subsets import (
    InfluentialSubset,
    dominant_row,
    influential_subset,
    rows_to_flip,
)

RATIO_COLUMNS = ["interval_ratio", "low", "high"]
_COLUMNS = {
    "impact": [*RATIO_COLUMNS, "flipped_by"],
    "influence": ["shift", "parameter", "pvalue", "kind"],
    "priors": ["pull", "pvalue"],
}
MIN_NOTABLE_RATIO = 1.1
"""An interval's width is worth a mention once it is wrong by a tenth."""
_MIN_NOTABLE_LOSS = MIN_PULL**2 / 4
"""In log-likelihood: half of what a prior must cost for its pull to be printed."""
_WIDENING_WORTH_SAYING = 2
"""Beyond it, an interval's growth is told in place of a move that stays within the new interval."""


def empty_table(name: str, reason: object) -> pd.DataFrame:
    """Return the table "impact", "influence" or "priors" with no rows, and why in `attrs["reason"]`."""
    index = pd.Index([], name=None if name == "influence" else "parameter")
    table = pd.DataFrame(columns=_COLUMNS[name], index=index, dtype=float)
    table.attrs["reason"] = str(reason)
    return table


@contextmanager
def refitting() -> Iterator[None]:
    """Set up for numerical work near a fit, and raise `Unavailable` where the model does not allow it."""
    try:
        with pytensor_flags(), single_threaded_blas(), np.errstate(all="ignore"):
            yield
    except (ValueError, NotImplementedError) as error:
        reason = "the model cannot be fitted again, or simulated, near its best fit"
        raise Unavailable(reason) from error


class Sensitivity:
    """The sensitivity of one model's estimates. Each part is worked out when it is asked for."""

    def __init__(
        self,
        model: FittedModel | None,
        own_fit: Callable[[], OwnFit] | None,
        x: Array,
        context: Context,
        prior_losses: dict[str, float] | None = None,
    ) -> None:
        """`own_fit` gives the best fit to the data `x`. `model` is None if it has no density.

        `prior_losses` has, by variable, the log-likelihood that its prior costs, if that is known. It shows
        where no prior's pull is worth working out.
        """
        self._prior_losses = prior_losses
        self._model = model
        self._own_fit = own_fit
        self._x = x
        self._context = context

    def impact(self) -> pd.DataFrame:
        """Return the table `Report.impact`."""
        table = self._interval_ratios(lambda: self._priors, is_rough=False)
        if "reason" in table.attrs:
            return table
        counts = {}
        with suppress(Unavailable), refitting():
            counts = rows_to_flip(self._deletion)
        table["flipped_by"] = [float(counts.get(label, np.nan)) for label in table.index]
        return table

    def printed_impact(self) -> pd.DataFrame:
        """Return the interval ratios of the estimates that a user would report, with a rough band."""
        table = self._interval_ratios(self.printed_priors, is_rough=True)
        if table.empty:
            return table
        table = table[table.index.isin(list(self._reported))]
        terms = (t for response in self._context.responses.values() for t in response.design.terms)
        # A term with no components is an intercept.
        table.attrs["slopes"] = [k for t in terms if t.term.components for k in t.coefficients]
        return table

    def printed_priors(self) -> pd.DataFrame:
        """Return `priors` with only the reported estimates said to matter; or no rows, if none can."""
        try:
            with refitting():
                variables = set(self._reported.values())
                losses = self._prior_losses
                is_slight = losses is not None and all(
                    losses.get(name, 0.0) < _MIN_NOTABLE_LOSS for name in variables
                )
                if is_slight and not self._separated:
                    raise Unavailable("no prior moves its estimate much")
        except Unavailable as reason:
            return empty_table("priors", reason)
        table = self._priors.copy()
        matter = table.attrs.get("matter", ())
        table.attrs["matter"] = tuple(label for label in matter if label in self._reported)
        return table

    def _interval_ratios(self, priors: Callable[[], pd.DataFrame], is_rough: bool) -> pd.DataFrame:
        """Return the table `impact`: how much wider each parameter's interval should be, by a sandwich.

        Parameters that are separated, or that `priors()` finds at a bound, get NaN. If there can be no fit,
        the table is empty and holds the reason.
        """
        clusters, allows_for = self._clusters()
        try:
            with refitting():
                model, theta = self._fit
                table = interval_ratios(model, theta, self._x, clusters, is_rough)
                separated = [model.hierarchy.describe(p, theta[None])[0] for p in self._separated]
        except Unavailable as reason:
            return empty_table("impact", reason)
        # Such an interval comes from the prior, and no standard error describes it.
        at_a_bound = priors().attrs.get("at_a_bound", ())
        table.loc[table.index.isin([*separated, *at_a_bound])] = np.nan
        table.attrs["allows_for"] = allows_for
        return table

    @cached_property
    def _reported(self) -> dict[str, str]:
        """By label, the variable of each estimate that a user would report.

        Those are the coefficients of the mean's plain terms. Unless the mean has a basis, so is any other
        parameter that has no bounds and is no part of a scale; and failing those, every parameter.
        """
        model, _ = self._fit
        estimates = Estimates(model.hierarchy, model.integrates)
        plain: set[str] = set()
        nuisance: set[str] = set()
        has_a_basis = False
        for response in self._context.responses.values():
            for fitted in response.design.terms:
                functions = {component.function for component in fitted.term.components}
                is_plain = fitted.term.parameter == MEAN and not functions & {SPLINE, SEASON, OTHER}
                # One column that is some other function of a variable, such as its root, is no basis.
                is_plain |= fitted.term.parameter == MEAN and len(fitted.coefficients) == 1
                (plain if is_plain else nuisance).update(fitted.coefficients)
                has_a_basis |= fitted.is_fitted_in_the_mean and not is_plain
        variable_of = dict(zip(estimates.labels, estimates.variable_names, strict=True))
        if has_a_basis:  # An intercept is then one more weight of that basis.
            return {label: name for label, name in variable_of.items() if label in plain}
        labels = [
            label
            for label, is_unbounded in zip(estimates.labels, estimates.is_unbounded, strict=True)
            if label in plain or (is_unbounded and label not in nuisance)
        ]
        labels = labels or [label for label in variable_of if label not in nuisance]
        return {label: variable_of[label] for label in labels}

    def influence(self) -> pd.DataFrame:
        """Return the table `Report.influence`."""
        groupings = [g for g in self._context.whole.groupings if len(g.labels) >= MIN_CLUSTERS]
        codes = [grouping.codes[self._first_entries].astype(int) for grouping in groupings]
        try:
            with refitting():
                influences = influence_of(self._deletion, codes)
        except Unavailable as reason:
            return empty_table("influence", reason)
        labels = [self._row_labels]
        labels += [[(grouping.name, label) for label in grouping.labels] for grouping in groupings]
        table = pd.concat(map(self._influence_table, influences, labels))
        return table.sort_values("shift", ascending=False, kind="stable")

    def priors(self) -> pd.DataFrame:
        """Return the table `Report.priors`."""
        return self._priors

    @cached_property
    def _priors(self) -> pd.DataFrame:
        """The table of each prior's pull on its estimate; empty, with the reason, if it is unavailable."""
        try:
            with refitting():
                model, theta = self._fit
                if not model.loss.has_priors:
                    raise Unavailable("the estimator uses no priors")
                return prior_pulls(model.hierarchy, theta, self._x, self._separated)
        except Unavailable as reason:
            return empty_table("priors", reason)

    def influential_rows_in_words(self) -> str:
        """Return a sentence if an estimate rests on a few rows, and else the empty string."""
        subset = self._influential_subset
        if subset is None:
            return ""
        start = (
            f"The estimate of {subset.label} rests on {self._name_rows(subset.rows.tolist())}: "
            f"without {'them' if subset.rows.size > 1 else 'that row'}"
        )
        if subset.width_ratio > _WIDENING_WORTH_SAYING and subset.shift < 2 * subset.width_ratio:
            return f"{start} its interval is {subset.width_ratio:.0f} times as wide."
        before, after = apart(subset.before, subset.after)
        return f"{start} it is {after}, not {before}."

    def influential_entries(self) -> dict[str, Array]:
        """Return masks of the data, by their names: the rows an estimate rests on, and the dominant row."""
        row_sets = []
        if self._influential_subset is not None:
            row_sets.append(self._influential_subset.rows.tolist())
        with suppress(Unavailable), refitting():
            if (row := dominant_row(self._deletion)) is not None:
                row_sets.append([row])
        row_of_entry = self._context.layout.row_of_entry
        return {self._name_rows(rows): np.isin(row_of_entry, rows) for rows in row_sets}

    @cached_property
    def _fit(self) -> tuple[FittedModel, Array]:
        """The model, and θ refitted to the data. It raises `Unavailable` if there is no such plain fit."""
        if self._model is None or self._own_fit is None:
            raise Unavailable("the model's density is not known")
        theta = self._own_fit().theta
        if theta is None:
            raise Unavailable("the fit is penalised, confined or trimmed")
        return self._model, theta

    @cached_property
    def _deletion(self) -> Deletion:
        return Deletion(*self._fit, self._x)

    @cached_property
    def _separated(self) -> dict[int, float]:
        """The coefficients to which the data set no limit: each one's direction, by its position in θ."""
        return separated_places(*self._fit, self._x)

    @cached_property
    def _influential_subset(self) -> InfluentialSubset | None:
        """The few rows on which a reported estimate rests, or None if there are none or no refit."""
        design = self._context.design.matrix[self._first_entries]
        try:
            with refitting():
                is_reported = np.isin(self._deletion.labels, list(self._reported))
                return influential_subset(self._deletion, design, is_reported)
        except Unavailable:
            return None

    @cached_property
    def _first_entries(self) -> Array:
        """The position in the data of each row's first entry."""
        return np.unique(self._context.layout.row_of_entry, return_index=True)[1]

    @cached_property
    def _row_labels(self) -> list[tuple[str, Any]]:
        """Each row's kind, which is "row" or else its variable's name, and its label."""
        blocks = self._context.layout.blocks
        labels: list[tuple[str, Any]] = []
        for block in blocks:
            index = self._context.index_of(block)[:: block.row_width]
            if block.row_width > 1 and index.nlevels > 1:
                index = index.droplevel(-1)
            kind = block.name if len(blocks) > 1 else "row"
            labels += [(kind, label) for label in index.to_flat_index()]
        return labels

    def _name_rows(self, rows: Sequence[int]) -> str:
        kinds, labels = zip(*(self._row_labels[row] for row in rows), strict=True)
        names = [repr(label) if isinstance(label, str) else str(label) for label in labels]
        of_variables = f" of {', '.join(dict.fromkeys(kinds))}" if kinds[0] != "row" else ""
        return f"row{'s' if len(names) > 1 else ''} {', '.join(names)}{of_variables}"

    def _influence_table(self, influence: Influence, labels: list[tuple[str, Any]]) -> pd.DataFrame:
        """Return `influence` as the user's table.

        `labels` holds the kind and the label of each of its rows.
        """
        kinds, index = zip(*labels[: influence.shifts.size], strict=True)
        columns = {
            "shift": influence.shifts,
            "parameter": np.array(self._deletion.labels, object)[influence.estimates],
            "pvalue": influence.pvalues,
            "kind": kinds,
        }
        return pd.DataFrame(columns, pd.Index(index, tupleize_cols=False))

    def _clusters(self) -> tuple[Array | None, tuple[str, ...]]:
        """Return a code for each row, for sets that may be dependent, and the groupings within those.

        The codes are None where the model's own groups must serve.
        """
        context = self._context
        # `columns` are those that the user passed beside the model. A grouping is modelled if the model has
        # a latent effect for each of its groups.
        columns = context.columns.design
        allows_for = tuple(g.name for g in context.whole.groupings if g.is_modelled)
        codes = None
        if columns.groupings:
            coarsest_with_enough_groups = min(
                columns.groupings, key=lambda g: (len(g.labels) < MIN_CLUSTERS, len(g.labels))
            )
            codes = coarsest_with_enough_groups.codes
            allows_for = (coarsest_with_enough_groups.name,)
        elif allows_for and self._model is not None and not self._model.hierarchy.groupings:
            modelled = (g for g in context.whole.groupings if g.is_modelled)
            codes = min(modelled, key=lambda grouping: len(grouping.labels)).codes
        elif columns.time is not None and not context.has_fitted_effects:
            codes = _stretches(columns.time.ranks)
        elif columns.locations is not None and not context.has_fitted_effects:
            codes = _tiles(columns.locations)
        if codes is None or codes.max() + 1 < MIN_CLUSTERS:
            return None, () if columns.groupings else allows_for
        return codes[self._first_entries].astype(int), allows_for


def _stretches(times: Array) -> Array:
    """Cut T times into √T stretches, which are long enough only for dependence of short range."""
    return times // int(np.ceil(np.sqrt(times.max() + 1)))


def _tiles(locations: Array) -> Array:
    """Cut n places into about n^0.4 tiles, at the quantiles of each coordinate."""
    n_places, n_axes = locations.shape
    tiles_an_axis = int(np.ceil(n_places ** (0.4 / n_axes)))
    positions = ((ranks_of(locations.T) + 1) / 2 * tiles_an_axis).astype(int)
    return np.unique(positions.T, axis=0, return_inverse=True)[1].ravel()
