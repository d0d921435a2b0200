"""The outcome of a calibration study."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from acss_ppl.base.arrays import Array
from acss_ppl.checks.canvas import plot_label
from acss_ppl.results.display import PlainText
from acss_ppl.results.plots import basics


@dataclass(frozen=True, repr=False, eq=False)
class Calibration(PlainText):
    """P-values of whole tests on simulated data. A failed fit counts, with p = 1."""

    _pvalues: Array
    """Of shape (noise, statistic, replicate)."""
    _failed: Array
    _warned: Array
    noise: tuple[float | None, ...]
    statistics: tuple[str, ...]
    random_seed: int
    _shape: tuple[int, ...]

    @property
    def pvalues(self) -> Array:
        """One for each replicate, on the last axis.

        A list of noises, then a list of statistics, each add an axis.
        """
        return self._pvalues.reshape(*self._shape, -1)

    @property
    def failure_rate(self) -> float:
        """The share of fits that were no SSOSP."""
        return float(self._failed.mean())

    def rejection_rate(self, alpha: float = 0.05) -> Any:
        _require_level(alpha)
        rate = np.mean(self.pvalues <= alpha, axis=-1)
        return rate if self._shape else float(rate)

    def summary(self, alpha: float = 0.05) -> pd.DataFrame:
        """Rejection rates with 95% Wilson intervals, and the shares of failed fits and of tests
        with a warning.
        """
        _require_level(alpha)
        rows = []
        for level, noise in enumerate(self.noise):
            for name, pvalues in zip(self.statistics, self._pvalues[level], strict=True):
                count = stats.binomtest(int(np.sum(pvalues <= alpha)), pvalues.size)
                rates = (
                    count.statistic,
                    *count.proportion_ci(method="wilson"),
                    self._failed[level].mean(),
                    self._warned[level].mean(),
                )
                rows.append(("default" if noise is None else noise, name, *rates))
        table = pd.DataFrame(
            rows,
            columns=[
                "noise",
                "statistic",
                "rejection_rate",
                "low",
                "high",
                "failed_fits",
                "warned",
            ],
        )
        return table if any(self.noise) else table.drop(columns="noise")

    def plot(self, ax: Any = None, alpha: float = 0.05) -> Any:
        """The p-values' distribution; for a sweep, the rejection rate at `alpha` against the noise."""
        if len(self.noise) == 1:
            for name, pvalues in zip(self.statistics, self._pvalues[0], strict=True):
                ax = basics.plot_pvalues(pvalues, ax, name)
            return ax
        ax = basics.new_axes(width=4.8)[0, 0] if ax is None else ax
        for name, rows in self.summary(alpha).groupby("statistic", sort=False):
            errors = np.abs(rows[["low", "high"]].to_numpy().T - rows["rejection_rate"].to_numpy())
            ax.errorbar(
                rows["noise"],
                rows["rejection_rate"],
                errors,
                marker="o",
                capsize=3,
                label=plot_label(str(name)),
            )
        ax.axhline(alpha, color="0.5", linestyle=":")
        ax.set(xlabel="noise", ylabel=f"rejection rate at {alpha:g}", ylim=(0, None))
        ax.legend(frameon=False)
        return ax

    def lines(self) -> list[str]:
        table = self.summary().to_string(index=False, float_format="{:.3f}".format)
        return [
            f"Rejection at level 0.05 over {self._pvalues.shape[-1]} replicates",
            *table.splitlines(),
        ]


def _require_level(alpha: float) -> None:
    if not 0 < alpha < 1:
        raise ValueError(f"alpha must lie between 0 and 1; got {alpha!r}.")
