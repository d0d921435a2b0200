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
    """The positions of its entries in the user's variable, when that is flattened."""
    steps: Sequence[Step] = ()
    """The functions that lead from the user's values to the model's, in order."""

    def forwards(self, values: Array) -> Array:
        """Return the model's values, given the user's at `places`."""
        for name, operand in self.steps:
            function, _ = OF_ONE[name] if operand is None else OF_TWO[name]
            values = function(values) if operand is None else function(values, operand)
        return values

    def backwards(self, values: Array) -> Array:
        """Return the user's values at `places`, given the model's."""
        for name, operand in reversed(self.steps):
            _, inverse = OF_ONE[name] if operand is None else OF_TWO[name]
            values = inverse(values) if operand is None else inverse(values, operand)
        return values


@dataclass(frozen=True, eq=False)
class DataView:
    """The user's `data` by name, and how the model's variables are made from them."""

    data: Mapping[str, Array]
    parts: Mapping[str, Part]
    """By the name of the model's variable. One that is not here is the user's as it is."""

    def shown(self, by_name: Mapping[str, Array], outer: tuple[int, ...]) -> dict[str, Array]:
        """Return the user's variables, given the model's, `by_name`, which have the leading axes `outer`.

        Entries that no variable of the model covers stay as they were passed.
        """
        variables: dict[str, Array] = {}
        for name, values in by_name.items():
            part = self.parts.get(name)
            if part is None:
                variables[name] = values
                continue
            passed = self.data[part.variable]
            if part.variable not in variables:
                repeated = np.broadcast_to(passed, outer + passed.shape)
                variables[part.variable] = repeated.astype(float, order="C")
            flat = values.reshape(*outer, -1)
            original = passed.ravel()[part.places].astype(float)
            # exp(log(y)) is not y to the last digit, which a count of ties or of round values would see.
            restored = np.where(flat == part.forwards(original), original, part.backwards(flat))
            variables[part.variable].reshape(*outer, -1)[..., part.places] = restored
        return variables

    def variable_from(self, name: str, passed: Mapping[str, Array]) -> Array:
        """Return the model's variable `name` as a flat array, given the user's variables."""
        if (part := self.parts.get(name)) is None:
            return passed[name].ravel()
        return part.forwards(passed[part.variable].ravel()[part.places])
