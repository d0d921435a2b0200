"""A model that is given as a Python simulator."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import ModelError, listed
from acss_ppl.base.parallel import stop_if_cancelled, users_arithmetic
from acss_ppl.base.tables import require_aligned
from acss_ppl.model.adapters.interface import MOST_SCORED, AtDraw, Simulable, Values, layout_of
from acss_ppl.model.posterior.chains import RunOptions
from acss_ppl.model.posterior.named import NamedDraws, read_draws
from acss_ppl.model.reading.layout import Block, Layout
from acss_ppl.model.structure.structure import Structure


class Simulated(Simulable):
    """Any model that you can simulate, such as one in NumPyro. A test of it needs `posterior=`.

    Parameters
    ----------
    observed
        The data, as arrays by name. Entries that are masked or NaN are left out.
    simulate
        `simulate(draw, rng)` gets one posterior draw, as arrays by name, and a NumPy Generator. It
        returns new data like `observed`, and must not read the observed values.
    score
        `score(draw, data)` returns the gradient of the log-likelihood in the parameters, as a
        vector. It adds power. Put the parameters that all rows share first.

    Examples
    --------
    >>> import numpy as np, acss_ppl as acss
    >>> rng = np.random.default_rng(0)
    >>> counts = rng.poisson(3, 100) * (rng.random(100) < 0.7)
    >>> draws = {"rate": rng.gamma(1 + counts.sum(), 1 / 100, 400)}
    >>> model = acss.Simulated({"y": counts}, lambda d, rng: {"y": rng.poisson(d["rate"], 100)})
    >>> acss.goodness_of_fit(model, "zeros", posterior=draws, random_seed=1).pvalue
    0.002
    """

    reason = "the model is given as a simulator"
    _is_own = True
    """Whether the data are the user's, and not those of a study."""

    def __init__(
        self,
        observed: Mapping[str, Any],
        simulate: Callable[[Values, np.random.Generator], Mapping[str, Any]],
        score: Callable[[Values, Values], Any] | None = None,
    ) -> None:
        if not isinstance(observed, Mapping) or not observed:
            raise TypeError('observed must be a dict of arrays by name, such as {"y": y}.')
        if not callable(simulate) or not (score is None or callable(score)):
            raise TypeError(
                "simulate must be a function of (draw, rng), and score one of (draw, data)."
            )
        self._simulate, self._score = simulate, score
        self._data = {str(name): _with_gaps(values) for name, values in observed.items()}
        self._labelled = {
            str(k): v for k, v in observed.items() if isinstance(v, pd.Series | pd.DataFrame)
        }
        for length in set(map(len, self._labelled.values())):
            require_aligned(**{k: v for k, v in self._labelled.items() if len(v) == length})
        coords: dict[str, list[Any]] = {}
        blocks, self.observed = layout_of(
            {k: v.compressed() if np.ma.is_masked(v) else v.data for k, v in self._data.items()}
        )
        self.layout = Layout(tuple(self._block(block, coords) for block in blocks.blocks), coords)

    def _block(self, block: Block, coords: dict[str, list[Any]]) -> Block:
        """Adds its labels to `coords`."""
        if (missing := np.flatnonzero(np.ma.getmaskarray(self._data[block.name]))).size:
            return replace(block, missing=tuple(missing.tolist()))
        axes = self._labelled[block.name].axes if block.name in self._labelled else []
        dims = (f"{block.name}_row", f"{block.name}_column")[: len(axes)]
        coords |= dict(zip(dims, map(list, axes), strict=True))
        return replace(block, dims=dims)

    def definition(self) -> list[Any]:
        return [self._simulate, self._score]

    def structure(self) -> Structure:
        first = next(iter(self._labelled.values()), None)
        return Structure(frame=None if first is None else pd.DataFrame(index=first.index))

    def with_data(self, x: Array) -> Simulated:
        other = super().with_data(x)
        vars(other).update(_data=self._as_given(x), _is_own=False)
        return other

    def _as_given(self, x: Array) -> dict[str, Any]:
        """Arrays of the user's shapes and types, masked where the user's had no value."""
        found = {}
        for name, values in self.layout.split(x.copy()).items():
            own = self._data[name]
            if own.dtype.kind != "f" and not np.any(values % 1):
                values = values.astype(np.int64)
            found[name] = np.ma.masked_all(own.shape, values.dtype)
            found[name][~np.ma.getmaskarray(own)] = values.ravel()
        return found

    def __repr__(self) -> str:
        return f"Simulated({listed(self._data)})"

    def draws(self, posterior: Any, rng: np.random.Generator, effort: RunOptions) -> NamedDraws:
        if posterior is None:
            raise ValueError(
                "A Simulated model needs posterior=: ArviZ data, a dict of arrays of draws, or a "
                "function of (data, rng) that returns either."
            )
        if callable(posterior):
            with users_arithmetic():
                posterior = posterior(_plain(self._as_given(self.observed)), rng)
        whole = {k: v for k, v in self._data.items() if self._is_own and not np.ma.is_masked(v)}
        return read_draws(posterior, None, whole)

    def at(self, values: Values) -> AtDraw:
        def simulate(rng: np.random.Generator, count: int) -> Array:
            return np.array([self._one(values, rng) for _ in range(count)])

        def score(x: Array) -> Array:
            found = [self._score_of(values, one) for one in x]
            if len({len(each) for each in found}) > 1:
                raise ModelError(
                    "score must return a vector of the same length for every data set."
                )
            return np.array(found)

        if self._score is None:
            return AtDraw(simulate)
        size = self._score_of(values, self.observed).size
        return AtDraw(
            simulate, lambda x: score(x)[:, :MOST_SCORED], is_score_whole=size <= MOST_SCORED
        )

    def _one(self, values: Values, rng: np.random.Generator) -> Array:
        made = _called("simulate(draw, rng)", self._simulate, values, rng)
        if not isinstance(made, Mapping):
            raise ModelError(
                f"simulate must return a dict with {listed(self._data)}; it returned "
                f"{type(made).__name__}."
            )
        for name, data in self._data.items():
            if name not in made:
                raise ModelError(
                    f"simulate returned no {name!r}; it gave {listed(made) or 'nothing'}."
                )
            if np.shape(made[name]) != data.shape:
                raise ModelError(
                    f"simulate gave {name!r} the shape {np.shape(made[name])}, but the data "
                    f"have {data.shape}."
                )
            if name in self._labelled and isinstance(made[name], pd.Series | pd.DataFrame):
                require_aligned(
                    **{name: self._labelled[name], "what simulate returned": made[name]}
                )
        try:
            return np.concatenate(
                [np.asarray(made[k], float)[~np.ma.getmaskarray(v)] for k, v in self._data.items()]
            )
        except (TypeError, ValueError) as error:
            raise ModelError(f"simulate must return arrays of numbers: {error}") from error

    def _score_of(self, values: Values, x: Array) -> Array:
        data = _plain(self._as_given(x))
        assert self._score is not None
        found = _called("score(draw, data)", self._score, values, data)
        parts = found.values() if isinstance(found, Mapping) else [found]
        try:
            return np.concatenate(
                [np.asarray(part, float).ravel() for part in sorted(parts, key=np.size)]
            )
        except (TypeError, ValueError) as error:
            raise ModelError(f"score must return a vector of numbers: {error}") from error


def _with_gaps(values: Any) -> np.ma.MaskedArray:
    if isinstance(values, pd.Series | pd.DataFrame) and np.any(values.isna()):
        values = values.astype(float)
    array = np.ma.array(values, copy=True)
    return np.ma.masked_where(np.isnan(array.data), array) if array.dtype.kind == "f" else array


def _plain(data: dict[str, Any]) -> Values:
    return {k: v if np.ma.is_masked(v) else v.data for k, v in data.items()}


@users_arithmetic()
def _called(name: str, function: Callable[[Values, Any], Any], values: Values, other: Any) -> Any:
    stop_if_cancelled()
    try:
        # Copied, in case the function changes its argument.
        return function({key: value.copy()[()] for key, value in values.items()}, other)
    except Exception as error:
        raise ModelError(
            f"{name} raised {type(error).__name__}: {error}. The draw holds {listed(values)}."
        ) from error
