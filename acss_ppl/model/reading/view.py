"""The data as the user passed them, where the model's variables are only parts or functions of them.

A Stan program may give no distribution to a series' first value, count categories from 1, or model log(y).
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from acss_ppl.base.arrays import Array

OF_ONE: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
    "log": (np.log, np.exp),
    "log1p": (np.log1p, np.expm1),
    "log2": (np.log2, np.exp2),
    "log10": (np.log10, lambda x: 10.0**x),
    "sqrt": (np.sqrt, lambda x: x * np.abs(x)),
    "logit": (special.logit, special.expit),
    "inv": (np.reciprocal, np.reciprocal),
    "neg": (np.negative, np.negative),
}
OF_TWO: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
    "add": (np.add, np.subtract),
    "sub": (np.subtract, np.add),
    "mul": (np.multiply, np.divide),
    "div": (np.divide, np.multiply),
}
"""Each function, and its inverse in the first argument. Saved files name them by these keys."""
Step = tuple[str, Array | None]
"""A function's name, and its second argument if it has one."""


@dataclass(frozen=True, eq=False)
class Part:
    """Where one of the model's variables comes from."""

    variable: str
    places: Array
    """Of its entries, in the user's variable when that is flattened."""
    steps: Sequence[Step] = ()
    """From the user's values to the model's."""

    def forwards(self, values: Array) -> Array:
        for name, operand in self.steps:
            values = (
                OF_ONE[name][0](values) if operand is None else OF_TWO[name][0](values, operand)
            )
        return values

    def backwards(self, values: Array) -> Array:
        for name, operand in reversed(self.steps):
            values = (
                OF_ONE[name][1](values) if operand is None else OF_TWO[name][1](values, operand)
            )
        return values


@dataclass(frozen=True, eq=False)
class DataView:
    data: Mapping[str, Array]
    parts: Mapping[str, Part]
    """By the name of the model's variable. One that is not here is the user's as it is."""

    def shown(self, own: Mapping[str, Array], outer: tuple[int, ...]) -> dict[str, Array]:
        """The user's variables, from the model's with leading axes `outer`. Other entries stay as passed."""
        found: dict[str, Array] = {}
        for name, values in own.items():
            if (part := self.parts.get(name)) is None:
                found[name] = values
                continue
            passed, flat = self.data[part.variable], values.reshape(*outer, -1)
            if part.variable not in found:
                found[part.variable] = np.broadcast_to(passed, outer + passed.shape).astype(
                    float, order="C"
                )
            used = passed.ravel()[part.places].astype(float)
            # exp(log(y)) is not y to the last digit, which a count of ties or of round values would see.
            restored = np.where(flat == part.forwards(used), used, part.backwards(flat))
            found[part.variable].reshape(*outer, -1)[..., part.places] = restored
        return found

    def own(self, name: str, passed: Mapping[str, Array]) -> Array:
        """One of the model's variables, flat, from the user's."""
        if (part := self.parts.get(name)) is None:
            return passed[name].ravel()
        return part.forwards(passed[part.variable].ravel()[part.places])
