"""The outcome of a calibration study."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from acss_ppl.base.arrays import Array
from acss_ppl.checks.canvas import plot_label
from acss_ppl.results.display import PlainText
from acss_ppl.results.plots import basics
from acss_ppl.studies.replicate import Outcome

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Calibration(PlainText):
    """P-values of whole tests on simulated data.

    A failed fit gives a valid p-value of 1, and counts like any other. A test with no verdict has a p-value
    of NaN. It neither passes nor rejects, so rates of rejection are among the other replicates.
    """

    def __init__(
        self,
        outcomes: Sequence[Sequence[Outcome]],
        noise: tuple[float | None, ...],
        statistics: tuple[str, ...],
        random_seed: int,
        has_noise_axis: bool,
        has_statistic_axis: bool,
    ) -> None:
        """`outcomes` has a list for each replicate, with an outcome for each size of noise.

        The two flags say whether the user gave a list, so that `pvalues` keeps that axis. A noise of None
        is the default size.
        """
        self.noise = noise
        self.statistics = statistics
        self.random_seed = random_seed
        self._shape = (len(noise),) * has_noise_axis + (len(statistics),) * has_statistic_axis
        by_noise = list(zip(*outcomes, strict=True))
        # The p-values have shape (noise, statistic, replicate), and the flags (noise, replicate).
        self._pvalues = np.array([[test.pvalues for test in tests] for tests in by_noise]).swapaxes(
            1, 2
        )
        self._fit_failed = np.array([[test.fit_failed for test in tests] for tests in by_noise])
        self._warned = np.array([[test.warned for test in tests] for tests in by_noise])
        reasons = (test.reason_for_no_verdict for tests in outcomes for test in tests)
        self._first_reason = next(filter(None, reasons), "")

    @property
    def pvalues(self) -> Array:
        """One for each replicate, on the last axis; NaN where the test gave no verdict.

        A list of noises, then a list of statistics, each add an axis.
        """
        return self._pvalues.reshape(*self._shape, -1)

    @property
    def failure_rate(self) -> float:
        """The share of tests whose fit failed (it was no SSOSP), or that gave no verdict."""
        return float(np.mean(self._fit_failed[:, None] | np.isnan(self._pvalues)))

    @property
    def warnings(self) -> tuple[str, ...]:
        """How many replicates gave no verdict, and why, if any did."""
        lacks_verdict = np.isnan(self._pvalues).any(axis=(0, 1))
        if not lacks_verdict.any():
            return ()
        return (
            f"{lacks_verdict.sum()} of {lacks_verdict.size} replicates gave no verdict. They count as "
            "failures, and rates of rejection are among the tests that gave one. The first reason was: "
            f"{self._first_reason}",
        )

    def rejection_rate(self, alpha: float = 0.05) -> float | Array:
        """The share of p-values at or below `alpha`, among the tests with a verdict; NaN if there are none.

        It has the shape of `pvalues` without the last axis.
        """
        rates = self.summary(alpha)["rejection_rate"].to_numpy(copy=True).reshape(self._shape)
        return rates if self._shape else float(rates)

    def summary(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each noise and statistic: the `rejection_rate`, with its 95% Wilson interval.

        `failed_fits`, `warned` and `no_verdict` are shares of all the replicates.
        """
        if not 0 < alpha < 1:
            raise ValueError(f"alpha must lie between 0 and 1; got {alpha!r}.")
        rows = [
            {
                "noise": "default" if noise is None else noise,
                "statistic": name,
                **_rejections(pvalues, alpha),
                "failed_fits": self._fit_failed[k].mean(),
                "warned": self._warned[k].mean(),
                "no_verdict": np.isnan(pvalues).mean(),
            }
            for k, noise in enumerate(self.noise)
            for name, pvalues in zip(self.statistics, self._pvalues[k], strict=True)
        ]
        table = pd.DataFrame(rows)
        return table if any(self.noise) else table.drop(columns="noise")

    def plot(self, ax: Axes | None = None, alpha: float = 0.05) -> Axes:
        """Plot the p-values' distribution; for a sweep, the rejection rate at `alpha` against the noise.

        Tests with no verdict are left out. Returns the Matplotlib axes.
        """
        if np.isnan(self._pvalues).all():
            raise ValueError(f"There are no p-values to plot. {self.warnings[0]}")
        return self._plot_pvalues(ax) if len(self.noise) == 1 else self._plot_sweep(ax, alpha)

    def _plot_pvalues(self, ax: Any) -> Any:
        for name, pvalues in zip(self.statistics, self._pvalues[0], strict=True):
            if (verdicts := pvalues[~np.isnan(pvalues)]).size:
                ax = basics.plot_pvalues(verdicts, ax, name)
        return ax

    def _plot_sweep(self, ax: Any, alpha: float) -> Any:
        """Plot each statistic's rejection rate at `alpha` against the noise, with error bars."""
        ax = basics.new_axes(width=4.8)[0, 0] if ax is None else ax
        for name, rows in self.summary(alpha).groupby("statistic", sort=False):
            rates = rows["rejection_rate"].to_numpy()
            errors = np.abs(rows[["low", "high"]].to_numpy().T - rates)
            label = plot_label(str(name))
            ax.errorbar(rows["noise"], rates, errors, marker="o", capsize=3, label=label)
        ax.axhline(alpha, color="0.5", linestyle=":")
        ax.set(xlabel="noise", ylabel=f"rejection rate at {alpha:g}", ylim=(0, None))
        ax.legend(frameon=False)
        return ax

    def lines(self) -> list[str]:
        """Return the printed text: the summary at level 0.05, after any word on missing verdicts."""
        table = self.summary()
        if not self.warnings:
            table = table.drop(columns="no_verdict")
        return [
            *self.warnings,
            f"Rejection at level 0.05 over {self._pvalues.shape[-1]} replicates",
            *table.to_string(index=False, float_format="{:.3f}".format).splitlines(),
        ]


def _rejections(pvalues: Array, alpha: float) -> dict[str, float]:
    """Return the rate of rejection among the verdicts, with the ends of its 95% Wilson interval."""
    n_verdicts = int(np.sum(~np.isnan(pvalues)))
    if n_verdicts == 0:
        return {"rejection_rate": np.nan, "low": np.nan, "high": np.nan}
    test = stats.binomtest(int(np.sum(pvalues <= alpha)), n_verdicts)
    interval = test.proportion_ci(method="wilson")
    return {"rejection_rate": test.statistic, "low": interval.low, "high": interval.high}
