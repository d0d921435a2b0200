"""The estimates before and after a mend, and the sentences that say what became of them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from acss_ppl.base.arrays import Array
from acss_ppl.checks.words import figure

SENSITIVITY_COLUMNS = ["formula", "gain", "estimate", "low", "high"]
MATTERS = 0.5
"""A move, in standard deviations, that is worth a mention."""
_WIDER = 1.25
"""And a ratio of intervals that is."""
_MAX_SAID = 5
_OWN_MODELS = ("your model", "the mended model")


@dataclass(frozen=True, eq=False)
class Curve:
    """A fitted curve along one variable, with its 95% band and the data about it."""

    label: str
    grid: Array
    centre: Array
    low: Array
    high: Array
    x: Array
    points: Array
    """With `x`, the rows that are drawn about the curve; NaN where a row has nothing to show."""


def no_sensitivity() -> pd.DataFrame:
    """Return the table `sensitivity` of a mend that has no focus."""
    return pd.DataFrame(columns=SENSITIVITY_COLUMNS).astype(
        dict.fromkeys(SENSITIVITY_COLUMNS[1:], float)
    )


@dataclass(frozen=True, eq=False)
class Comparison:
    """The two tables have a row for each quantity, and the columns of `summary_of`."""

    estimates: pd.DataFrame
    effects: pd.DataFrame
    last_shift: float
    """The most that the last step moved an effect, or that a next one would, in standard deviations."""
    warnings: tuple[str, ...] = ()
    focus: str = ""
    sensitivity: pd.DataFrame = field(default_factory=no_sensitivity)
    held_fixed: tuple[str, ...] = ()
    """The variables that steps added to the mean."""
    unreported: tuple[str, ...] = ()
    """The parameters that no sentence is about, such as a residual scale or a spline's weights."""
    notes: tuple[str, ...] = ()

    def focus_in_words(self, has_steps: bool) -> list[str]:
        """Return the answer for the focus: under the user's model, the mended one, and all considered."""
        if not self.focus:
            return []
        is_an_effect = self.focus in self.effects.index
        subject = f"The {'average effect' if is_an_effect else 'estimate'} of {self.focus}"
        if not is_an_effect and self.focus not in self.estimates.index:
            pointer = " See .effects." if len(self.effects) else ""
            return [
                f"{subject} cannot be compared, since the changes give it another meaning.{pointer}"
            ]
        row = (self.effects if is_an_effect else self.estimates).loc[self.focus]
        digits = _digits(row)
        lines = [f"{subject} is {_with_interval(row, 'before', digits)} in your model."]
        if has_steps and self.held_fixed:
            after = _with_interval(row, "after", digits)
            lines.append(f"  Holding {self._held} fixed, it is {after} in the mended model.")
            if np.isfinite(row["unadjusted"]):
                lines[-1] += f" Without that adjustment it is {figure(row['unadjusted'], digits)}."
        elif has_steps:
            lines.append(f"  In the mended model it is {_with_interval(row, 'after', digits)}.")
        if np.isfinite(row["robust low"]):
            count = int(np.sum(~self.sensitivity["formula"].isin(_OWN_MODELS))) + 1
            ends = _ends(row, "robust", digits)
            lines.append(f"  Over all {count} models that the data allow, it lies from {ends}.")
        return [
            *lines,
            *(
                f"  {text}"
                for text in (self._survival(row, has_steps), self._most_telling(row, digits))
                if text
            ),
        ]

    @property
    def _held(self) -> str:
        return " and ".join(self.held_fixed)

    def _survival(self, row: pd.Series, has_steps: bool) -> str:
        """Say whether the sign and zero's exclusion survive. A new question is not held against the old."""
        when = "after" if self.held_fixed else "before"
        last = "robust" if np.isfinite(row["robust low"]) else "after"
        if _holds_zero(row, when):
            if _holds_zero(row, last):
                return "It cannot be told from zero."
            return "Your model cannot tell it from zero, but the mended one can."
        if _holds_zero(row, last):
            is_flipped = row[when] * row["after"] < 0
            return (
                "Neither its sign nor its difference from zero survives."
                if is_flipped
                else "Its difference from zero does not survive."
            )
        if row[when] * row["after"] < 0:
            return "Its sign does not survive."
        if last == "after" and not has_steps:
            return ""  # No other model was fitted, so there is nothing that it has survived.
        return "Its sign and its difference from zero survive."

    def _most_telling(self, row: pd.Series, digits: int) -> str:
        """Name the further change whose interval for the focus reaches farthest beyond the mended model's.

        `row` is the focus's row of estimates. A reach of under 0.2 standard deviations does not matter.
        """
        others = self.sensitivity[~self.sensitivity["formula"].isin(_OWN_MODELS)]
        if others.empty:
            return ""
        reaches = np.maximum(row["after low"] - others["low"], others["high"] - row["after high"])
        if reaches.max() < 0.2 * row["after sd"]:
            return "No further change matters to it."
        other = others.loc[reaches.idxmax()]
        estimate, low, high = (figure(other[key], digits) for key in ("estimate", "low", "high"))
        return f"The further change that matters most is {other['formula']}: {estimate} ({low} to {high})."

    def distinct_estimates(self) -> pd.DataFrame:
        """Return the rows of `estimates` that are worth reporting beside the effects."""
        estimates = self.estimates.drop(index=list(self.unreported), errors="ignore")
        # A coefficient that moves as an effect does would only say the same again.
        of_effects = public_columns(self.effects)
        is_repeated = [
            np.any(
                ((of_effects["shift"] - row["shift"]).abs() < MATTERS)
                & (
                    np.log(of_effects["interval_ratio"] / row["interval_ratio"]).abs()
                    < np.log(_WIDER)
                )
            )
            for _, row in public_columns(estimates).iterrows()
        ]
        return estimates[~np.array(is_repeated, bool)]

    def moves_in_words(self, has_steps: bool) -> list[str]:
        """Return a line for each effect or estimate that the changes, or the robust interval, alter."""
        tables = {"average effect": self.effects, "estimate": self.distinct_estimates()}
        rows = [
            (f"The {kind} of {label}", row)
            for kind, table in tables.items()
            for label, row in table.iterrows()
            if label != self.focus
        ]
        moves = [move for subject, row in rows if (move := self._move(subject, row, has_steps))]
        lines = [text for _, text in sorted(moves, key=lambda move: move[0], reverse=True)]
        if len(lines) > _MAX_SAID:
            lines[_MAX_SAID:] = [
                f"{len(lines) - _MAX_SAID} more change too: see .effects and .estimates."
            ]
        if lines or (not rows and self.focus):
            return lines
        if not rows:
            return ["No estimate keeps its meaning, so none can be compared."] * has_steps
        other = " other" if self.focus else ""
        if has_steps:
            return [
                f"No{other} estimate moves by half its standard deviation, or changes its interval much."
            ]
        if any(np.isfinite(row["robust low"]) for _, row in rows):
            return [
                f"No{other} conclusion changes under the robust intervals in .effects and .estimates."
            ]
        return []

    def _move(
        self, subject: str, row: pd.Series, has_steps: bool
    ) -> tuple[tuple[bool, float], str] | None:
        """Return how much a quantity's change matters and a sentence on it, or None if nothing does.

        The first is a sort key: whether a conclusion changes, and then the size of the shift.
        """
        public = public_columns(row.to_frame().T).iloc[0]
        digits = _digits(row)
        has_robust = bool(np.isfinite(row["robust low"]))
        last = "robust" if has_robust else "after"
        interval = f"({'robust' if has_robust else '95%'} interval {_ends(row, last, digits)})"
        before, after = (figure(row[when], digits) for when in ("before", "after"))
        # The user's model lacks this effect, so there is no old spread to measure a shift by.
        if np.isnan(public["shift"]):
            return (True, 0.0), f"{subject} is {after} {interval}; your model had none."
        shift = abs(public["shift"])
        if (
            self.held_fixed
            and np.isfinite(row["unadjusted"])
            and abs(row["after"] - row["unadjusted"]) > MATTERS * row["before sd"]
        ):
            unadjusted = figure(row["unadjusted"], digits)
            return (
                (True, shift),
                f"{subject} is {unadjusted} unadjusted, and {after} holding {self._held} fixed {interval}.",
            )
        had_zero = _holds_zero(row, "before")
        has_zero = _holds_zero(row, last)
        is_flipped = row["before"] * row["after"] < 0 and not (had_zero and has_zero)
        parts = [f"moves from {before} to {after} {interval}"] if shift >= MATTERS else []
        parts += ["changes sign"] if is_flipped else []
        if max(public["interval_ratio"], 1 / public["interval_ratio"]) >= _WIDER:
            parts.append(f"has a 95% interval {public['interval_ratio']:.2g} times as wide")
        if had_zero != has_zero:
            parts.append("can no longer be told from zero" if has_zero else "is now clear of zero")
            parts[-1] = (
                parts[-1]
                if has_steps
                else "cannot be told from zero once other models are allowed for"
            )
        if not parts:
            return None
        if shift < MATTERS:
            parts.insert(0, f"{'stays near' if has_steps else 'is'} {after} {interval}")
        text = parts[0] if len(parts) == 1 else f"{', '.join(parts[:-1])}, and {parts[-1]}"
        return (bool(is_flipped or had_zero != has_zero), shift), f"{subject} {text}."


def _holds_zero(row: pd.Series, when: str) -> bool:
    """Tell whether an estimate's interval holds zero. `when` is its columns' prefix, such as "before"."""
    return bool(row[f"{when} low"] <= 0 <= row[f"{when} high"])


def _digits(row: pd.Series) -> int:
    """Return how many significant digits show a quantity to about a tenth of its interval."""
    size = max(abs(row["after"]), row["after sd"], 1e-300)
    return int(np.clip(np.ceil(np.log10(size / max(row["after sd"], 1e-300))) + 1, 2, 6))


def _ends(row: pd.Series, when: str, digits: int) -> str:
    return f"{figure(row[f'{when} low'], digits)} to {figure(row[f'{when} high'], digits)}"


def _with_interval(row: pd.Series, when: str, digits: int) -> str:
    """Format an estimate and its interval. `when` is their columns' prefix, such as "before"."""
    name = "95% interval " if when == "before" else ""
    return f"{figure(row[when], digits)} ({name}{_ends(row, when, digits)})"


def summary_of(draws: Mapping[str, tuple[Array, Array]], name: str) -> pd.DataFrame:
    """Return each quantity's mean, standard deviation and central 95% interval, before and after.

    The robust interval is not known yet, and the unadjusted value is the one after.
    """
    rows = [
        [
            number
            for values in pair
            for number in (values.mean(), values.std(), *np.quantile(values, [0.025, 0.975]))
        ]
        for pair in draws.values()
    ]
    columns = [
        f"{when}{part}" for when in ("before", "after") for part in ("", " sd", " low", " high")
    ]
    table = pd.DataFrame(rows, pd.Index(list(draws), name=name), columns, dtype=float)
    return table.assign(
        **{"robust low": np.nan, "robust high": np.nan, "unadjusted": table["after"]}
    )


def public_columns(table: pd.DataFrame) -> pd.DataFrame:
    """Return a table as users see it. A covariate that the first model lacks has no old spread to go by."""
    is_new = table["before sd"] <= 1e-9 * table["after sd"]
    before, after = (table[f"{when} high"] - table[f"{when} low"] for when in ("before", "after"))
    columns = {
        "before": table["before"].mask(is_new, 0.0),
        "after": table["after"],
        "shift": (table["after"] - table["before"]) / table["before sd"].mask(is_new),
        "interval_ratio": after / before.mask(is_new),
        "low": table["after low"],
        "high": table["after high"],
        "robust_low": table["robust low"],
        "robust_high": table["robust high"],
        "unadjusted": table["unadjusted"],
    }
    return pd.DataFrame(columns)
