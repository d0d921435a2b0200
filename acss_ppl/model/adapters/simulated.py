"""A model that is given as a Python simulator."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from acss_ppl.base.aliases import PosteriorLike
from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import ModelError, listed
from acss_ppl.base.parallel import stop_if_cancelled, users_arithmetic
from acss_ppl.base.tables import require_aligned
from acss_ppl.model.adapters.interface import MOST_SCORED, AtDraw, Simulable, Values, layout_of
from acss_ppl.model.posterior.chains import RunOptions
from acss_ppl.model.posterior.named import NamedDraws, read_draws
from acss_ppl.model.reading.layout import Layout
from acss_ppl.model.structure.structure import Structure


class Simulated(Simulable):
    """Any model that you can simulate, such as one in NumPyro. A test of it needs `posterior=`.

    Pass it as the model to `check`, `goodness_of_fit`, `condition` or `calibrate`. The copies are
    replicates at one posterior draw, so the test is exact on average over the prior.

    Parameters
    ----------
    observed : dict of str to array_like
        The data by name. Entries that are masked or NaN are left out. The index of a pandas object labels
        its rows.
    simulate : callable
        `simulate(draw, rng)` gets one posterior draw, as arrays by name, and a NumPy Generator. It
        returns new data like `observed`, and must not read the observed values.
    score : callable, optional
        `score(draw, data)` returns the gradient of the log-likelihood in the parameters, as a vector or
        as arrays by name. It adds power. Put the parameters that all rows share first, since only the
        first 100 entries are used.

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
        observed: Mapping[str, ArrayLike],
        simulate: Callable[[Values, np.random.Generator], Mapping[str, ArrayLike]],
        score: Callable[[Values, Values], ArrayLike | Mapping[str, ArrayLike]] | None = None,
    ) -> None:
        if not isinstance(observed, Mapping) or not observed:
            raise TypeError('observed must be a dict of arrays by name, such as {"y": y}.')
        if not callable(simulate) or not (score is None or callable(score)):
            raise TypeError(
                "simulate must be a function of (draw, rng), and score one of (draw, data)."
            )
        self._simulate = simulate
        self._score = score
        self._data = {str(name): _masked_where_missing(values) for name, values in observed.items()}
        self._labelled = {
            str(name): values
            for name, values in observed.items()
            if isinstance(values, pd.Series | pd.DataFrame)
        }
        _require_aligned_where_equally_long(self._labelled)
        self.layout, self.observed = self._layout_and_data()

    def _layout_and_data(self) -> tuple[Layout, Array]:
        """Return the layout, with missing entries and pandas labels recorded, and the flat data."""
        present = {
            name: values.compressed() if np.ma.is_masked(values) else values.data
            for name, values in self._data.items()
        }
        unlabelled, observed = layout_of(present)
        blocks = []
        coords: dict[str, list[Any]] = {}
        for block in unlabelled.blocks:
            missing = np.flatnonzero(np.ma.getmaskarray(self._data[block.name]))
            if missing.size:
                blocks.append(replace(block, missing=tuple(missing.tolist())))
                continue
            axes = self._labelled[block.name].axes if block.name in self._labelled else []
            dims = (f"{block.name}_row", f"{block.name}_column")[: len(axes)]
            coords |= dict(zip(dims, map(list, axes), strict=True))
            blocks.append(replace(block, dims=dims))
        return Layout(tuple(blocks), coords), observed

    def definition(self) -> list[Any]:
        """Return the user's two functions, which a checkpoint hashes."""
        return [self._simulate, self._score]

    def structure(self) -> Structure:
        """Return a structure that holds only the rows' index, if the data came with one."""
        first = next(iter(self._labelled.values()), None)
        return Structure(frame=None if first is None else pd.DataFrame(index=first.index))

    def with_data(self, x: Array) -> Simulated:
        """Return the same model with another flat data set, as a study simulates them."""
        other = super().with_data(x)
        vars(other).update(_data=self._as_given(x), _is_own=False)
        return other

    def _as_given(self, x: Array) -> dict[str, Any]:
        """Return a flat data set as arrays of the user's shapes and types, masked where theirs were."""
        arrays = {}
        for name, values in self.layout.split(x.copy()).items():
            original = self._data[name]
            if original.dtype.kind != "f" and not np.any(values % 1):
                values = values.astype(np.int64)
            arrays[name] = np.ma.masked_all(original.shape, values.dtype)
            arrays[name][~np.ma.getmaskarray(original)] = values.ravel()
        return arrays

    def __repr__(self) -> str:
        return f"Simulated({listed(self._data)})"

    def draws(
        self, posterior: PosteriorLike | None, rng: np.random.Generator, run_options: RunOptions
    ) -> NamedDraws:
        """Return the draws in `posterior`. If that is a function, it is first called on the data."""
        if posterior is None:
            raise ValueError(
                "A Simulated model needs posterior=: ArviZ data, a dict of arrays of draws, or a "
                "function of (data, rng) that returns either."
            )
        if callable(posterior):
            with users_arithmetic():
                posterior = posterior(_unmasked_where_complete(self._as_given(self.observed)), rng)
        # A posterior that records its data must agree with these.
        comparable = {
            name: values
            for name, values in self._data.items()
            if self._is_own and not np.ma.is_masked(values)
        }
        return read_draws(posterior, None, comparable)

    def at(self, values: Values) -> AtDraw:
        """Return the user's functions at one posterior draw, as functions of flat data sets."""

        def simulate(rng: np.random.Generator, count: int) -> Array:
            return np.array([self._replicate(values, rng) for _ in range(count)])

        def score(x: Array) -> Array:
            scores = [self._score_of(values, data_set) for data_set in x]
            if len(set(map(len, scores))) > 1:
                raise ModelError(
                    "score must return a vector of the same length for every data set."
                )
            return np.array(scores)[:, :MOST_SCORED]

        if self._score is None:
            return AtDraw(simulate)
        size = self._score_of(values, self.observed).size
        return AtDraw(simulate, score, is_score_whole=size <= MOST_SCORED)

    def _replicate(self, values: Values, rng: np.random.Generator) -> Array:
        """Return one flat data set from the user's simulator, without the entries that are missing."""
        replicate = _called("simulate(draw, rng)", self._simulate, values, rng)
        self._require_like_the_data(replicate)
        try:
            return np.concatenate(
                [
                    np.asarray(replicate[name], float)[~np.ma.getmaskarray(data)]
                    for name, data in self._data.items()
                ]
            )
        except (TypeError, ValueError) as error:
            raise ModelError(f"simulate must return arrays of numbers: {error}") from error

    def _require_like_the_data(self, made: Any) -> None:
        """Raise unless what the simulator returned has the data's names, shapes and labels."""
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

    def _score_of(self, values: Values, x: Array) -> Array:
        """Return the user's score of one data set as a vector, with any smaller arrays first."""
        data = _unmasked_where_complete(self._as_given(x))
        assert self._score is not None
        score = _called("score(draw, data)", self._score, values, data)
        parts = score.values() if isinstance(score, Mapping) else [score]
        try:
            return np.concatenate(
                [np.asarray(part, float).ravel() for part in sorted(parts, key=np.size)]
            )
        except (TypeError, ValueError) as error:
            raise ModelError(f"score must return a vector of numbers: {error}") from error


def _require_aligned_where_equally_long(labelled: dict[str, Any]) -> None:
    for length in set(map(len, labelled.values())):
        require_aligned(**{name: rows for name, rows in labelled.items() if len(rows) == length})


def _masked_where_missing(values: Any) -> np.ma.MaskedArray:
    if isinstance(values, pd.Series | pd.DataFrame) and np.any(values.isna()):
        values = values.astype(float)
    array = np.ma.array(values, copy=True)
    return np.ma.masked_where(np.isnan(array.data), array) if array.dtype.kind == "f" else array


def _unmasked_where_complete(data: dict[str, Any]) -> Values:
    return {name: array if np.ma.is_masked(array) else array.data for name, array in data.items()}


@users_arithmetic()
def _called(name: str, function: Callable[[Values, Any], Any], values: Values, other: Any) -> Any:
    """Call a user's function on a draw and `other`. Any failure becomes a `ModelError` that gives `name`."""
    stop_if_cancelled()
    try:
        # Copied, in case the function changes its argument.
        return function({key: value.copy()[()] for key, value in values.items()}, other)
    except Exception as error:
        raise ModelError(
            f"{name} raised {type(error).__name__}: {error}. The draw holds {listed(values)}."
        ) from error
