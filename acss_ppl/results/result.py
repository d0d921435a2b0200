"""The outcome of one test."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import reasons_for_no_verdict
from acss_ppl.checks.statistic import Statistic
from acss_ppl.results.display import PlainText, no_verdict_lines
from acss_ppl.results.plots.basics import plot_null

_MOST_ROWS_SHOWN = 20
_DETAILS_SHOWN = {"trimmed_rows": "trimmed rows", "fixed_rows": "rows on the quantile fit"}


def conditioning_of(settings: dict[str, Any]) -> str:
    """What the copies were conditioned on, in words."""
    if "conditioned_on" in settings:
        return settings["conditioned_on"]
    estimator = settings.get("estimator")
    if estimator == "Posterior":
        return "one posterior draw"
    return f"a noisy {estimator} fit" if estimator else ""


def closed_form_result(
    statistic: Statistic,
    value: float,
    law: Any,
    plain_std: float,
    warnings: tuple[str, ...],
    details: dict[str, Any],
    conditioned_on: str = "",
) -> Result:
    """`law` is the statistic's null distribution, and `plain_std` its spread without conditioning."""
    if law.std() > 1e-9 * plain_std:
        tails = {"greater": law.sf(value), "less": law.cdf(value)}
        p = tails.get(statistic.alternative, min(1.0, 2 * min(tails.values())))
    else:
        p, law = 1.0, None
        warnings += ("What is conditioned on fixes the statistic, so the test has no power.",)
    return Result(
        value,
        float(p),
        np.zeros(0),
        statistic.alternative,
        statistic.name,
        "closed form",
        warnings=warnings,
        details=details,
        null_law=law,
        conditioned_on=conditioned_on,
    )


@dataclass(frozen=True, repr=False, eq=False)
class Result(PlainText):
    statistic: float
    """The statistic's value on the observed data."""
    pvalue: float
    """NaN if a precondition of the test fails. The first line of the printed result then says why."""
    null_distribution: Array
    """Its values on the copies; empty if the p-value is in closed form."""
    alternative: str
    statistic_name: str
    sampler: str
    monte_carlo_error: float = 0.0
    copies: Any = None
    """The `Copies`; None if there are none, or if they were too large to keep."""
    log_weights: Array = field(default_factory=lambda: np.zeros(0))
    warnings: tuple[str, ...] = ()
    n_missing: int = 0
    details: dict[str, Any] = field(default_factory=dict)
    """What the estimator reports: `trimmed_rows`, `fixed_rows`, `active_constraints`, `x_scale`."""
    null_law: Any = None
    """The statistic's SciPy distribution, if the p-value is in closed form."""
    posterior_predictive_pvalue: float | None = None
    conditioned_on: str = ""
    """Such as "one posterior draw"."""
    verdict: str = ""
    """Of a comparison: what was found, in a sentence that names both models."""

    def __post_init__(self) -> None:
        if reasons_for_no_verdict(self.warnings):
            object.__setattr__(self, "pvalue", np.nan)
            object.__setattr__(self, "monte_carlo_error", np.nan)
            object.__setattr__(self, "verdict", "")

    def plot(self, ax: Any = None) -> Any:
        """The null distribution with the observed value, on Matplotlib axes, which it returns."""
        return plot_null(self, ax)

    def lines(self) -> list[str]:
        if np.isnan(self.pvalue):
            return no_verdict_lines(f"aCSS test of {self.statistic_name}", self.warnings)
        count = len(self.null_distribution)
        method = f"{count} copies, sampler: {self.sampler}" if count else "closed form"
        error = f" (Monte Carlo error {self.monte_carlo_error:.2g})" if count else ""
        lines = [
            f"aCSS test of {self.statistic_name} ({self.alternative}; {method})",
            f"statistic = {self.statistic:.5g}",
            f"p-value   = {self.pvalue:.3g}{error}",
        ]
        if self.verdict:
            lines.append(self.verdict)
        least = (1 + (self.alternative == "two-sided")) / (1 + count)
        if count and least > 0.05:
            lines.append(
                f"inconclusive: so few copies give no p-value below {least:.2g}; raise n_copies"
            )
        if self.posterior_predictive_pvalue is not None:
            lines.append(
                f"posterior predictive p-value = {self.posterior_predictive_pvalue:.3g} "
                "(not calibrated)"
            )
        if self.n_missing:
            lines.append(f"{self.n_missing} missing value(s) left out")
        for key, label in _DETAILS_SHOWN.items():
            if rows := self.details.get(key):
                shown = ", ".join(map(str, rows[:_MOST_ROWS_SHOWN]))
                lines.append(f"{label}: {shown}{', ...' * (len(rows) > _MOST_ROWS_SHOWN)}")
        lines += self.details.get("notes", ())
        if self.conditioned_on:
            lines.append(f"conditioned on {self.conditioned_on}")
        return lines + [f"Warning: {text}" for text in self.warnings]
