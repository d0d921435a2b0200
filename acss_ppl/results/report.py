"""A battery of statistics on one set of copies, with one joint p-value."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, overload

import numpy as np
import pandas as pd

from acss_ppl.base.aliases import ColumnLike
from acss_ppl.base.errors import listed, require_choice
from acss_ppl.checks.canvas import Panel
from acss_ppl.checks.contrasts import BetweenGroups
from acss_ppl.checks.panels import along_the_fit
from acss_ppl.checks.words import joined_by_and
from acss_ppl.model.design.expansion import Expansion
from acss_ppl.model.design.variables import ARGUMENT
from acss_ppl.model.reading.languages import in_language
from acss_ppl.model.reading.layout import Layout
from acss_ppl.results.copies import Copies
from acss_ppl.results.dependence import intervals_in_words, pull_in_words
from acss_ppl.results.display import (
    WIDTH,
    Finding,
    PlainText,
    Status,
    finding_lines,
    findings_html,
    folded_html,
    n_printed_lines,
    no_verdict_lines,
    page_html,
    paragraphs_html,
    table_html,
    warning_lines,
)
from acss_ppl.results.files.saving import save
from acss_ppl.results.findings import FLAG_LEVEL, Findings, Row
from acss_ppl.results.own_fit import ByName
from acss_ppl.results.plots import by_group, figure
from acss_ppl.results.plots.basics import plot_influence
from acss_ppl.results.plots.columns import grouping_by, names_in, panel_along
from acss_ppl.results.prior_finding import PriorFinding
from acss_ppl.sensitivity.analysis import empty_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_LINES_OF_A_PASS = 5
"""Only warnings, and what bears on the test's validity or on the estimates, can make it longer."""
_NEXT_STEP = "acss.mend, with the same arguments, tries {} and shows what {} to your estimates."


@dataclass(frozen=True, eq=False)
class OnDemand:
    """The parts of a report that take further work, and so wait until they are asked for."""

    copies: Copies | None
    residuals_and_fitted: Callable[[], tuple[ByName, ByName]]
    impact: Callable[[], pd.DataFrame]
    influence: Callable[[], pd.DataFrame]
    priors: Callable[[], pd.DataFrame]
    influential_rows: Callable[[], str]
    """A sentence, if an estimate rests on a few rows."""
    printed_impact: Callable[[], pd.DataFrame]
    printed_priors: Callable[[], pd.DataFrame]
    """These two are as much of `impact` and `priors` as printing needs, which is much quicker."""
    findings_in_words: Callable[[], Sequence[Finding]] = tuple
    """The leading causes among the flags, as they are printed."""
    frame: pd.DataFrame | None = None
    """Whose columns `by=` may name."""
    expansions: Callable[[], dict[str, list[Expansion]]] = dict
    """By the label of each flag, causes before what follows from them: the changes that apply to the
    model and would mend it, the best first. After a prior's conflict they are for the flags that stay
    once it is flat. A saved report has none."""

    @classmethod
    def without_sensitivity(
        cls,
        reason: str,
        copies: Copies | None,
        residuals_and_fitted: Callable[[], tuple[ByName, ByName]],
        frame: pd.DataFrame | None = None,
    ) -> OnDemand:
        """Return parts whose tables of sensitivity are empty, for this reason."""
        return cls(
            copies,
            residuals_and_fitted,
            impact=partial(empty_table, "impact", reason),
            influence=partial(empty_table, "influence", reason),
            priors=partial(empty_table, "priors", reason),
            influential_rows=lambda: "",
            printed_impact=partial(empty_table, "impact", reason),
            printed_priors=partial(empty_table, "priors", reason),
            frame=frame,
        )


@dataclass(frozen=True, repr=False, eq=False)
class Report(PlainText):
    """The outcome of `check`: a battery of statistics on one set of copies, with one joint p-value.

    Printing it gives the verdict, at most three findings with a change to try for each, and what the
    estimates depend on. A notebook also shows the main figure, and folds the table away.

    Attributes
    ----------
    pvalue : float
        The joint p-value of all the statistics. It is NaN if a precondition of the test fails, and 1 if
        the fit does. Ask `passes` for the verdict.
    absorbed : tuple of str
        The statistics that were left out, because the fit fixes them.
    warnings : tuple of str
        Reasons not to take the p-value at face value. Each was also raised as an `AcssWarning`.
    conditioned_on : str
        What the copies were conditioned on, such as "one posterior draw", with any notes on the method.

    See Also
    --------
    check : Make a report.
    load : Open one that was saved.

    Examples
    --------
    >>> import numpy as np, pymc as pm, acss_ppl as acss
    >>> counts = np.random.default_rng(0).negative_binomial(2, 0.3, 80)
    >>> with pm.Model() as model:
    ...     _ = pm.Poisson("y", pm.Exponential("rate", 0.1), observed=counts)
    >>> report = acss.check(model, n_copies=99, random_seed=1)
    >>> report.passes
    False
    >>> report.table["reading"].iloc[0]
    'The data vary more than the model allows. Try a negative binomial.'
    """

    pvalue: float
    absorbed: tuple[str, ...]
    warnings: tuple[str, ...]
    findings: Findings
    conditioned_on: str
    assumptions: tuple[str, ...]
    """What was assumed of the data, or done to them, as sentences that are always printed."""
    layout: Layout
    on_demand: OnDemand
    least_pvalue: float = 0.0
    """The smallest p-value that the number of copies allows."""
    is_failed: bool = False
    prior_finding: PriorFinding | None = None
    """None unless a prior conflicts with the data. It then comes before every flag."""

    @property
    def copies(self) -> Copies | None:
        """The copies behind the p-value, for further tests; None if they were too large to keep."""
        return self.on_demand.copies

    @property
    def passes(self) -> bool:
        """Whether the model was tested, by a test that could have rejected it, and was not rejected.

        A prior that conflicts with the data is a fault too, whatever the joint p-value.
        """
        could_reject = not self.is_failed and self.least_pvalue <= FLAG_LEVEL
        return could_reject and self.pvalue > FLAG_LEVEL and self.prior_finding is None

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each statistic: each cause, then the flags that follow from it, and then the rest.

        Returns
        -------
        pandas.DataFrame
            `observed` is the statistic on the data, and `expected` its median among the copies. `pvalue` is
            not adjusted for the other rows, and 0.05 or less is a flag. For a flag, `reading` says what is
            wrong and what to try, `where` names the covariate, group, lag or rows, and `size` says how
            large it is. With `posterior=` there is also the usual `posterior_predictive` p-value.

        Examples
        --------
        >>> report.table.query("pvalue <= 0.05")[["where", "size"]]  # doctest: +SKIP
        """
        table = self.findings.table()
        table["reading"] = table["reading"].map(
            lambda text: in_language(text, self.layout.language)
        )
        return table if self.prior_finding is None else self.prior_finding.with_its_flags(table)

    @property
    def residuals(self) -> ByName:
        """The residuals at the data's best fit: independent standard normals, if the model holds.

        Returns
        -------
        dict of str to pandas.Series
            A labelled series for each tested variable and latent variable.

        Raises
        ------
        ValueError
            If the fit failed.

        Examples
        --------
        >>> report.residuals["y"].abs().nlargest(3)  # doctest: +SKIP
        """
        return self._of_the_fit(0)

    @property
    def fitted(self) -> ByName:
        """The mean of each value at the data's best fit.

        Returns
        -------
        dict of str to pandas.Series
            A series for each tested variable, labelled as `residuals` is.

        Raises
        ------
        ValueError
            If the fit failed.

        Examples
        --------
        >>> plt.scatter(report.fitted["y"], report.residuals["y"])  # doctest: +SKIP
        """
        return self._of_the_fit(1)

    def _of_the_fit(self, part: int) -> ByName:
        """Return copies of the residuals (`part` 0) or of the fitted values (1), by variable."""
        self._require_a_fit()
        return {k: v.copy() for k, v in self.on_demand.residuals_and_fitted()[part].items()}

    @cached_property
    def impact(self) -> pd.DataFrame:
        """How much wider each top-level parameter's interval should be. It does not measure bias.

        Returns
        -------
        pandas.DataFrame
            `interval_ratio` is the sandwich standard error over the model's own. A right model keeps it
            between `low` and `high` 95% of the time. `flipped_by` is the fewest rows found whose removal
            changes the estimate's sign, if that is under 5% of them. Where the table cannot be had it is
            empty, and `attrs["reason"]` says why.

        Examples
        --------
        >>> report.impact.query("interval_ratio > high")  # doctest: +SKIP
        """
        return self.on_demand.impact()

    @cached_property
    def influence(self) -> pd.DataFrame:
        """What leaving out each row and each group does to the estimates, the largest first.

        Returns
        -------
        pandas.DataFrame
            `shift` is the largest move of a top-level `parameter`, in its standard deviations. `pvalue`
            ranks it among each copy's largest: where that is not small, the design alone explains the
            shift. `kind` is "row", or the name of the grouping. Where the table cannot be had it is
            empty, and `attrs["reason"]` says why.

        Examples
        --------
        >>> report.influence.head()  # doctest: +SKIP
        """
        return self.on_demand.influence()

    @cached_property
    def priors(self) -> pd.DataFrame:
        """What each top-level parameter's prior does to its estimate.

        Returns
        -------
        pandas.DataFrame
            `pull` is how far the prior moves the estimate, in standard deviations. `pvalue` is small where
            that prior and the data conflict. Where the table cannot be had it is empty, and
            `attrs["reason"]` says why.

        Examples
        --------
        >>> report.priors["pull"].abs().idxmax()  # doctest: +SKIP
        """
        return self.on_demand.priors()

    @overload
    def plot(
        self, statistic: ColumnLike, ax: Axes | None = None, *, by: None = None, scale: str = ...
    ) -> Axes: ...

    @overload
    def plot(
        self,
        statistic: ColumnLike | None = None,
        ax: None = None,
        *,
        by: ColumnLike | None = None,
        scale: str = ...,
    ) -> np.ndarray: ...

    def plot(
        self,
        statistic: ColumnLike | None = None,
        ax: Axes | None = None,
        *,
        by: ColumnLike | None = None,
        scale: str = "residuals",
    ) -> Axes | np.ndarray:
        """Draw a panel for each flag, and then a few for each variable; or one chosen panel.

        If the model holds, a curve leaves its band anywhere at most 5% of the time.

        Parameters
        ----------
        statistic : str or array_like, optional
            The label of a row of the table, for that panel alone. Or a column, for the residuals along
            it: the name of a covariate, a grouping or a column of the frame, or a value for each row.
            Or "influence".
        ax : matplotlib.axes.Axes, optional
            Where to draw that one panel.
        by : str or array_like, optional
            A column as above. The panel is drawn for each of its values.
        scale : {"residuals", "data"}, default "residuals"
            With "data", a column's panel shows the data themselves over the copies' band.

        Returns
        -------
        matplotlib.axes.Axes or numpy.ndarray
            The axes of one panel, or a two-dimensional array of them.

        Examples
        --------
        >>> report.plot()  # doctest: +SKIP
        >>> report.plot("age", by="site", scale="data")  # doctest: +SKIP
        """
        require_choice("scale", scale, ("residuals", "data"))
        # A list with a value for each row is a column. Any other is taken for several labels.
        if isinstance(statistic, list | tuple) and len(statistic) != self.layout.blocks[0].shape[0]:
            raise TypeError(
                f"plot takes the label of one row of the table, such as 'tails', or one column; got "
                f"{statistic!r:.80}. With none it shows every flag."
            )
        if ax is not None and (statistic is None or by is not None or not hasattr(ax, "plot")):
            raise ValueError(
                "ax holds one panel: give one Matplotlib axes and name its statistic, as in "
                "plot('trend', axes[0])."
            )
        findings = self.findings
        frame = self.on_demand.frame
        if statistic is None and by is None:
            return figure.of_failure() if self.is_failed else figure.of_all(findings)
        self._require_a_fit()
        if isinstance(statistic, str) and statistic == "influence" and by is None:
            return plot_influence(self.influence, ax)
        row = self._row_named(statistic)
        panel: Panel = along_the_fit
        if row is None and statistic is not None:
            panel = panel_along(statistic, findings.whole, self.layout, frame, scale)
        if by is not None:
            return by_group.panels_of(
                findings, row, panel, partial(grouping_by, by, self.layout, frame)
            )
        return figure.of_one(findings, row or panel, ax)

    def _row_named(self, label: Any) -> Row | None:
        """Return the row with this label, or None if it is a column. Raise if it is neither."""
        if not isinstance(label, str):
            return None
        by_label = {row.label: row for row in self.findings.rows}
        columns = names_in(self.findings.whole, self.on_demand.frame)
        if label not in by_label and label not in columns:
            reason = (
                "was left out, because the fit absorbs it"
                if label in self.absorbed
                else "is no row of it"
            )
            raise ValueError(
                f"This report can plot {listed([*by_label, *columns])}; {label!r} {reason}."
            )
        return by_label.get(label)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a NetCDF file that `acss_ppl.load` opens with no model, with the copies if they were kept.

        Parameters
        ----------
        path : str or path-like
            Where to write. An existing file is replaced whole or not at all.

        Examples
        --------
        >>> report.save("report.nc")  # doctest: +SKIP
        >>> print(acss.load("report.nc"))  # doctest: +SKIP
        """
        save(self, path)

    def _require_a_fit(self) -> None:
        if self.is_failed:
            raise ValueError(f"The fit failed, so there are no residuals. {self.warnings[0]}")

    def warning_lines(self, warnings: Sequence[str]) -> list[str]:
        """Return a line for each of these warnings, but for a conflict, which is printed as a finding."""
        conflicts = self.prior_finding.conflicts if self.prior_finding else ()
        said = {conflict.warning for conflict in conflicts}
        return warning_lines([text for text in warnings if text not in said])

    @cached_property
    def printed_findings(self) -> list[Finding]:
        """The numbered items that printing shows: at most three, and none if the model passes."""
        if self.prior_finding is not None:
            return self.prior_finding.in_words(self._labels(is_flagged=True))
        return list(self.on_demand.findings_in_words()) if self._is_rejected else []

    def finding_lines(self) -> list[str]:
        """Return the printed findings alone, with no verdict and no next step.

        Returns
        -------
        list of str
            The lines of a numbered list, not yet wrapped. It is empty if the model passes.
        """
        return finding_lines(self.printed_findings)

    def lines(self) -> list[str]:
        """Return the lines that printing shows, before they are wrapped."""
        if np.isnan(self.pvalue):
            return no_verdict_lines(self._title, self.warnings)
        findings = self.finding_lines()
        return [self._verdict(), *(["", *findings, ""] if findings else []), *self._closing_lines()]

    def _repr_html_(self) -> str:
        """Return a notebook's page: the verdict, the findings, a figure, and the table folded away."""
        if np.isnan(self.pvalue) or self.is_failed:
            verdict, *rest = self.lines()
            return page_html(verdict, "inconclusive", paragraphs_html(rest))
        status: Status = "passes" if self.passes and not self.warnings else "inconclusive"
        if self._is_rejected or self.prior_finding is not None:
            status = "fails"
        # A panel of a flag would mislead where chance, or a prior, explains that flag.
        has_causes = self._is_rejected and self.prior_finding is None
        method = f"Conditioned on {self.conditioned_on}." if self.conditioned_on else ""
        return page_html(
            self._verdict(),
            status,
            findings_html(self.printed_findings),
            figure.main_figure_html(self.findings, has_causes),
            paragraphs_html(self._closing_lines()),
            folded_html(
                "All statistics", table_html(self._shown_table()), paragraphs_html([method])
            ),
        )

    def _shown_table(self) -> pd.DataFrame:
        """Return the table with `observed` and `expected` only where a reader can make something of them."""
        table = self.table[np.array([self.findings.is_printed(k) for k in self.table.index], bool)]
        rows = self.findings.rows
        readable = [row.label for row in rows if row.check is None or row.check.is_readable]
        table = table.copy()
        table.loc[~table.index.isin(readable), ["observed", "expected"]] = np.nan
        if not self._is_rejected and self.prior_finding is None:
            table["reading"] = ""  # Chance explains these flags, so they get no advice.
        is_empty = table.isna().all() | (table == "").all()
        return table.loc[:, ~is_empty]

    @property
    def _is_rejected(self) -> bool:
        return self.pvalue <= FLAG_LEVEL

    @property
    def _names(self) -> str:
        return joined_by_and([repr(name) for name in self.layout.names], most=4)

    @property
    def _title(self) -> str:
        return f"The check of {self._names}"

    def _verdict(self) -> str:
        """Return the first printed line: whether the model fails, passes or is inconclusive,
        and the joint p.
        """
        pvalue = f"(joint p = {self.pvalue:.3g})"
        if self.is_failed:
            return f"{self._title} is inconclusive. The fit failed, so nothing was tested."
        if self.prior_finding is not None:
            return f"In the model of {self._names}, {self.prior_finding.verdict} {pvalue}."
        if self._is_rejected:
            return f"The model does not fit {self._names} {pvalue}."
        if self.least_pvalue > FLAG_LEVEL:
            return (
                f"{self._title} is inconclusive {pvalue}: so few copies give no p-value below "
                f"{self.least_pvalue:.2g}. Raise n_copies."
            )
        if self.warnings:
            return f"{self._title} is inconclusive {pvalue}: see the warnings."
        return (
            f"The model passes: there is no clear evidence that it misfits {self._names} {pvalue}."
        )

    def _closing_lines(self) -> list[str]:
        """Return all that follows the findings."""
        caveats = [*self.findings.notes(), *self.assumptions]
        if n_missing := self.layout.n_missing:
            caveats.append(
                f"{n_missing} missing value{'s were' if n_missing > 1 else ' was'} left out."
            )
        caveats += self.warning_lines(self.warnings)
        if self.is_failed:
            return caveats
        if self._is_rejected or self.prior_finding is not None:
            lines = [*self._dependence(), self._next_step(), self._other_flags()]
            return [line for line in [*lines, self._checked("Also checked"), *caveats] if line]
        lines = [line for line in [self._not_tested(), *self._dependence(), *caveats] if line]
        checked = self._flags_of_chance() or self._checked("Checked")
        is_short = n_printed_lines([self._verdict(), checked, *lines]) <= _MAX_LINES_OF_A_PASS
        return [checked, *lines] if checked and is_short else lines

    def _labels(self, is_flagged: bool) -> list[str]:
        """Return the labels of the printable statistics that are flagged, or of those that are not."""
        rows = (row for row in self.findings.rows if row.is_flagged == is_flagged)
        return [row.label for row in rows if self.findings.is_printed(row.label)]

    def _checked(self, start: str) -> str:
        """List the statistics that found nothing, in a sentence that begins with `start`."""
        return _list_on_one_line(
            f"{start}, with nothing found: {{}}.", self._labels(is_flagged=False)
        )

    def _flags_of_chance(self) -> str:
        flagged = self._labels(is_flagged=True)
        count = len(flagged) + len(self._labels(is_flagged=False))
        verb = "are" if len(flagged) > 1 else "is"
        return _list_on_one_line(
            f"Of {count} statistics only {{}} {verb} flagged, which may be chance.", flagged
        )

    def _other_flags(self) -> str:
        """Name the flagged statistics that no printed finding covers, or say that there is no finding."""
        said = {label for finding in self.printed_findings for label in finding.labels}
        others = [label for label in self._labels(is_flagged=True) if label not in said]
        if not self.printed_findings:
            return "No one statistic is flagged, but several lean the same way: see .table."
        if not others:
            return ""
        return f"Also flagged, perhaps by chance or by the faults above: {joined_by_and(others)}."

    def _not_tested(self) -> str:
        """Name what the check could have looked at, had it been given more."""
        if not self.findings.is_battery:
            return "Not tested: anything but the statistics that you named."
        designs = [response.design for response in self.findings.responses.values()]
        has = {
            "other columns (covariates=)": any(
                covariate.source == ARGUMENT
                for design in designs
                for covariate in design.covariates
            ),
            "groups (groups=)": any(design.groupings for design in designs),
            "time (order=)": any(design.time is not None for design in designs),
            "space (locations=)": any(design.locations is not None for design in designs),
        }
        parts = [joined_by_and([what for what, is_given in has.items() if not is_given])]
        absorbed = [label for label in self.absorbed if self.findings.is_printed(label)]
        if absorbed:
            parts.append(f"{joined_by_and(absorbed, most=3)}, which the fit absorbs")
        return f"Not tested: {'; '.join(filter(None, parts))}." if any(parts) else ""

    def _next_step(self) -> str:
        """Point to `mend` only if it has something to try."""
        n_changes = sum(bool(finding.formula) for finding in self.printed_findings)
        n_changes += self.prior_finding is not None
        if n_changes > 1:
            return _NEXT_STEP.format("these changes", "they do")
        return _NEXT_STEP.format("this change", "it does") if n_changes else ""

    def _dependence(self) -> list[str]:
        """Return what the estimates depend on. After a conflict they depend on that prior above all."""
        if self.prior_finding is not None:
            return self.findings.collinearity()
        parts = self.on_demand
        rows = parts.influential_rows()
        lines = [rows]
        if self._is_rejected:
            lines[0] += " A finding may come from that alone, so look there first." if rows else ""
            impact = parts.printed_impact()
            # "allows_for" names the groupings by which the sandwich was clustered.
            unmeasured = self._unmeasured_dependence(impact.attrs.get("allows_for", ()))
            lines.append(intervals_in_words(impact, unmeasured, may_reassure=not rows))
        lines.append(pull_in_words(parts.printed_priors(), self.warnings))
        return [*filter(None, lines), *self.findings.collinearity()]

    def _unmeasured_dependence(self, clusters: Sequence[str]) -> list[str]:
        """Return the findings of dependence between rows, but for those within the groupings `clusters`."""
        labels = []
        for row in self.findings.leading_causes():
            check = row.check
            if check is None or not check.is_of_dependence:
                continue
            grouping = None
            if isinstance(check, BetweenGroups):
                grouping = check.worst_contrasts(self.findings.judged_on(row)).grouping
            if grouping not in clusters:
                labels.append(row.label)
        return labels


def _list_on_one_line(template: str, labels: Sequence[str]) -> str:
    """Put as many labels as fit on one line into a sentence, and count the rest. It is empty if they are."""
    sentence = ""
    for most in range(len(labels), 0, -1):
        sentence = template.format(joined_by_and(labels, most))
        if len(sentence) <= WIDTH:
            break
    return sentence
