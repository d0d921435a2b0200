"""The outcome of one test."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import reasons_for_no_verdict
from acss_ppl.checks.statistic import Statistic
from acss_ppl.checks.words import apart, figure
from acss_ppl.results.display import (
    Finding,
    PlainText,
    Status,
    figure_html,
    finding_lines,
    findings_html,
    folded_html,
    no_verdict_lines,
    page_html,
    paragraphs_html,
    table_html,
    warning_lines,
)
from acss_ppl.results.findings import FLAG_LEVEL
from acss_ppl.results.plots.basics import plot_null

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from scipy.stats.distributions import rv_frozen

GAIN = "the alternative's gain in log posterior density"
"""The name of the statistic of `compare`."""
_MOST_ROWS_SHOWN = 20
_DETAILS_SHOWN = {"trimmed_rows": "The trimmed rows", "fixed_rows": "The rows on the quantile fit"}
_FIGURE = "The statistic's null distribution, and its observed value"
_FIGURE_HEIGHT = 2.6


def conditioning_of(settings: dict[str, Any]) -> str:
    """Return what the copies were conditioned on, and then any sentences on how they were made."""
    estimator = settings.get("estimator")
    if "conditioned_on" in settings:
        conditioned_on = settings["conditioned_on"]
    elif estimator == "Posterior":
        conditioned_on = "one posterior draw"
    else:
        conditioned_on = f"a noisy {estimator} fit" if estimator else ""
    return ". ".join(filter(None, [conditioned_on, settings.get("method")]))


def closed_form_result(
    statistic: Statistic,
    value: float,
    null_distribution: Any,
    plain_std: float,
    warnings: tuple[str, ...],
    details: dict[str, Any],
    conditioned_on: str = "",
) -> Result:
    """Return the result of a test whose statistic has a known, frozen SciPy distribution.

    `plain_std` is the statistic's standard deviation without the conditioning. If next to none of it is
    left, the p-value is 1, with a warning.
    """
    if null_distribution.std() > 1e-9 * plain_std:
        tails = {"greater": null_distribution.sf(value), "less": null_distribution.cdf(value)}
        pvalue = tails.get(statistic.alternative, min(1.0, 2 * min(tails.values())))
    else:
        pvalue = 1.0
        null_distribution = None
        warnings += ("What is conditioned on fixes the statistic, so the test has no power.",)
    return Result(
        statistic=value,
        pvalue=float(pvalue),
        null_distribution=np.zeros(0),
        alternative=statistic.alternative,
        statistic_name=statistic.name,
        sampler="closed form",
        warnings=warnings,
        details=details,
        closed_form_null=null_distribution,
        conditioned_on=conditioned_on,
    )


@dataclass(frozen=True, repr=False, eq=False)
class Result(PlainText):
    """The outcome of one test, from `goodness_of_fit`, `compare`, `crt` or `Copies.test`.

    Printing it gives the verdict, what was found and what to do next. A notebook also shows its plot.

    Attributes
    ----------
    statistic : float
        The statistic's value on the observed data.
    pvalue : float
        It is NaN if a precondition of the test fails, and the first printed line then says why. It is 1
        if the fit failed. A two-sided p-value is twice the smaller tail.
    monte_carlo_error : float
        The standard error of the p-value that is due to the finite number of copies.
    null_distribution : numpy.ndarray
        The statistic's values on the copies. It is empty if the p-value is in closed form.
    alternative : {"two-sided", "greater", "less"}
        The side on which values count as extreme.
    statistic_name : str
        The name of the built-in statistic or of the function.
    copies : Copies or None
        The copies; None if there are none, or if they were too large to keep.
    sampler : str
        How the copies were drawn. It is "simulated" if they are plain draws from the model.
    conditioned_on : str
        What the copies were conditioned on, such as "one posterior draw", with any notes on the method.
    warnings : tuple of str
        Reasons not to take the p-value at face value. Each was also raised as an `AcssWarning`.
    n_missing : int
        The number of missing values that were left out.
    details : dict
        What the estimator reports, such as `trimmed_rows`, `fixed_rows`, `active_constraints` or `x_scale`.
    posterior_predictive_pvalue : float or None
        The usual p-value for the same statistic, if `posterior=` was given. It is not calibrated.

    Examples
    --------
    >>> import numpy as np, pymc as pm, acss_ppl as acss
    >>> counts = np.append(np.random.default_rng(0).poisson(3, 99), 40)
    >>> with pm.Model() as model:
    ...     _ = pm.Poisson("y", pm.Exponential("rate", 0.1), observed=counts)
    >>> result = acss.goodness_of_fit(model, np.max, alternative="greater", n_copies=99, random_seed=1)
    >>> result.statistic, result.pvalue
    (40.0, 0.01)
    """

    statistic: float
    pvalue: float
    null_distribution: Array
    alternative: str
    statistic_name: str
    sampler: str
    monte_carlo_error: float = 0.0
    copies: Any = None
    """A `Copies` or None. The type is not named, since that class imports this one."""
    log_weights: Array = field(default_factory=lambda: np.zeros(0))
    """Of each copy, relative to the data. All are zero unless the scheme is weighted."""
    warnings: tuple[str, ...] = ()
    n_missing: int = 0
    details: dict[str, Any] = field(default_factory=dict)
    closed_form_null: rv_frozen | None = None
    """The statistic's frozen SciPy distribution, if the p-value is in closed form."""
    posterior_predictive_pvalue: float | None = None
    conditioned_on: str = ""
    verdict: str = ""
    """Of a comparison: what was found, in a sentence that names both models."""
    findings_in_words: Callable[[], Sequence[Finding]] = tuple
    """What a built-in statistic found, if it rejects the model. It is worked out when it is printed."""

    def __post_init__(self) -> None:
        """Void the p-value and the findings if a warning says that a precondition fails."""
        if reasons_for_no_verdict(self.warnings):
            object.__setattr__(self, "pvalue", np.nan)
            object.__setattr__(self, "monte_carlo_error", np.nan)
            object.__setattr__(self, "verdict", "")
            object.__setattr__(self, "findings_in_words", tuple)

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the statistic's null distribution, with its observed value.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Examples
        --------
        >>> result.plot().figure.savefig("null.png")  # doctest: +SKIP
        """
        return plot_null(self, ax)

    def lines(self) -> list[str]:
        """Return the lines that printing shows, before they are wrapped."""
        if np.isnan(self.pvalue):
            return no_verdict_lines(self._title(), self.warnings)
        findings = finding_lines(self.findings_in_words())
        return [self._verdict(), *(["", *findings, ""] if findings else []), *self._closing_lines()]

    def _repr_html_(self) -> str:
        """Return a notebook's page: the verdict, any finding, the null distribution, and the details."""
        if np.isnan(self.pvalue) or self._is_failed:
            verdict, *rest = self.lines()
            return page_html(verdict, "inconclusive", paragraphs_html(rest))
        numbers = {
            "statistic": self.statistic,
            "pvalue": self.pvalue,
            "monte_carlo_error": self.monte_carlo_error,
            "alternative": self.alternative,
            "copies": len(self.null_distribution),
            "sampler": self.sampler,
        }
        table = table_html(pd.DataFrame([numbers], [self.statistic_name]))
        method = f"Conditioned on {self.conditioned_on}." if self.conditioned_on else ""
        return page_html(
            self._verdict(),
            "inconclusive" if self._doubt() else self._status(),
            findings_html(self.findings_in_words()),
            figure_html(
                lambda canvas: self.plot(canvas.subplots()), _FIGURE, height=_FIGURE_HEIGHT
            ),
            paragraphs_html(self._closing_lines()),
            folded_html("Details of the test", table, paragraphs_html([method])),
        )

    @property
    def _is_failed(self) -> bool:
        return self.sampler == "none"

    @property
    def _is_rejected(self) -> bool:
        return self.pvalue <= FLAG_LEVEL

    def _title(self) -> str:
        return (
            "The comparison"
            if self.statistic_name == GAIN
            else f"The test of {self.statistic_name!r}"
        )

    def _status(self) -> Status:
        return "fails" if self._is_rejected else "passes"

    def _doubt(self) -> str:
        """Return why a large p-value is no support for the null hypothesis, if it is not."""
        if self._is_rejected:
            return ""
        n_copies = len(self.null_distribution)
        least = (1 + (self.alternative == "two-sided")) / (1 + n_copies)
        if n_copies and least > FLAG_LEVEL:
            return f"so few copies give no p-value below {least:.2g}. Raise n_copies"
        return "see the warnings" if self.warnings else ""

    def _verdict(self) -> str:
        pvalue = f"(p = {self.pvalue:.3g})"
        if self._is_failed:
            return f"{self._title()} is inconclusive. The fit failed, so nothing was tested."
        if doubt := self._doubt():
            return f"{self._title()} is inconclusive {pvalue}: {doubt}."
        return f"{self._conclusion()} {pvalue}."

    def _conclusion(self) -> str:
        """Return what the test shows, as a sentence with no full stop."""
        name = repr(self.statistic_name)
        if self.verdict:
            return self.verdict.removesuffix(".")
        if not self._is_rejected:
            return f"The statistic {name} gives no clear evidence of misfit"
        if self.findings_in_words():
            return f"The model does not fit, by the statistic {name}"
        side = "higher" if self._is_high() else "lower"
        return f"The model does not fit: the statistic {name} is {side} than the model allows"

    def _is_high(self) -> bool:
        if self.closed_form_null is not None:
            return bool(self.statistic > self.closed_form_null.median())
        return bool(
            self.null_distribution.size and self.statistic > np.median(self.null_distribution)
        )

    def _closing_lines(self) -> list[str]:
        """Return all that follows the verdict and any finding."""
        lines = [] if self._is_failed else self._explanation()
        if self.posterior_predictive_pvalue is not None:
            lines.append(
                f"The posterior predictive p-value is {self.posterior_predictive_pvalue:.3g}, but that "
                "is not calibrated."
            )
        for key, label in _DETAILS_SHOWN.items():
            if rows := self.details.get(key):
                shown = ", ".join(map(str, rows[:_MOST_ROWS_SHOWN]))
                lines.append(f"{label}: {shown}{', ...' if len(rows) > _MOST_ROWS_SHOWN else '.'}")
        lines += self.details.get("notes", ())
        if self.n_missing:
            plural = "s were" if self.n_missing > 1 else " was"
            lines.append(f"{self.n_missing} missing value{plural} left out.")
        return [line for line in lines if line] + warning_lines(self.warnings)

    def _explanation(self) -> list[str]:
        """Return the size of the statistic, and the next step."""
        if self.statistic_name == GAIN:
            gain = f"The alternative gains {self._beside_the_null(' in log posterior density')}"
            better = "alternative" if self._is_rejected else "model"
            return [gain, f"This does not show that the {better} fits: run acss.check on it."]
        findings = self.findings_in_words()
        lines = [] if findings else [f"It is {self._beside_the_null()}"]
        if any(finding.formula for finding in findings):
            lines.append(
                "acss.expand makes this change, and acss.mend shows what it does to your estimates."
            )
        return [*lines, "Nothing else was tested: acss.check runs all the built-in statistics."]

    def _beside_the_null(self, unit: str = "") -> str:
        """Return the statistic's value, and the range that holds 95% of its null distribution."""
        shares = {"two-sided": [0.025, 0.975], "greater": [0.95], "less": [0.05]}[self.alternative]
        if self.closed_form_null is not None:
            ends = self.closed_form_null.ppf(shares)
        elif self.null_distribution.size:
            logs = (
                self.log_weights if self.log_weights.size else np.zeros(self.null_distribution.size)
            )
            weights = np.exp(logs - logs.max())
            ends = np.quantile(
                self.null_distribution, shares, weights=weights, method="inverted_cdf"
            )
        else:
            return f"{figure(self.statistic, 3)}{unit}."
        nearest = ends[np.abs(ends - self.statistic).argmin()]
        observed, limit = apart(self.statistic, nearest, 3)
        expected = f"{'up to' if self.alternative == 'greater' else 'at least'} {limit}"
        if len(ends) == 2:
            expected = " to ".join(apart(ends[0], ends[1], 3))
        return f"{observed}{unit}, where {expected} is expected if the model holds."
