"""`StanProgram`, the adapter by which every public call takes a Stan program and its data.

It opens as a `Source` if the program can be read into a PyMC model, and otherwise as an
`UnreadProgram`, which is tested through its generated quantities.
"""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, ClassVar

import numpy as np
import pymc as pm

from acss_ppl.base.aliases import FilePath
from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import ModelError, listed
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.reading.declaration import as_names, clone_model
from acss_ppl.model.reading.languages import STAN
from acss_ppl.model.reading.source import Foreign, Source, as_source
from acss_ppl.model.reading.view import DataView
from acss_ppl.stan import runtime
from acss_ppl.stan.columns import column_names_in
from acss_ppl.stan.data import declared_data, given_data
from acss_ppl.stan.draws import doubts_about_draws
from acss_ppl.stan.fits import Fits, as_dataset
from acss_ppl.stan.limits import require_finite_loops
from acss_ppl.stan.replicates import disagreements
from acss_ppl.stan.responses import censoring_in, modelled_data
from acss_ppl.stan.syntax import Syntax, parse
from acss_ppl.stan.text import (
    DataRefused,
    NoDistribution,
    NotRead,
    PastLimit,
    ProgramText,
    program_text,
)
from acss_ppl.stan.translation import SamplingStatement, StanReading, read_program
from acss_ppl.stan.unread import UnreadProgram

Names = str | Sequence[str] | None
_TRANSLATED = "translated from Stan"
"""The attribute that marks a posterior which is in the PyMC model's variables already."""


@dataclass(frozen=True, eq=False)
class Translation:
    """What a PyMC model's `Source` keeps of the Stan program that it was read from.

    The other subpackages know it only by the protocol `Program`.
    """

    language: ClassVar[str] = STAN

    text: ProgramText
    reading: StanReading
    fits: Fits

    @property
    def tested(self) -> tuple[str, ...]:
        """The observed variables that are tested by default."""
        return self.reading.tested

    @property
    def statements(self) -> dict[str, tuple[SamplingStatement, ...]]:
        """The program's statements for each of the model's variables."""
        return self.reading.statements

    def names_to_test(self, var_names: Names) -> Sequence[str]:
        """Return the variables that a call asks for, or the default. It refuses any that were held."""
        names = self.tested if var_names is None else as_names(var_names)
        # The reading may have let a held variable's values decide something, such as which rows exist.
        if held := set(names).intersection(self.reading.held):
            raise ValueError(
                f"The program was read with {listed(held)} held at its data, so that cannot be tested."
            )
        return names

    def view_of(self, names: Sequence[str]) -> DataView | None:
        """Return the way from these variables back to the data as passed, or None if they are those."""
        view = self.reading.view
        parts = {name: part for name, part in view.parts.items() if name in names}
        data = {part.variable: view.data[part.variable] for part in parts.values()}
        return DataView(data, parts) if parts else None

    def group_name(self, name: str, n_groups: int) -> str | None:
        """Return the one index, such as "county", that picks among a variable's groups, if there is one."""
        # By name, the integer data that index an axis of this length, with the variables that each
        # indexes.
        indexes = self.reading.indexes.get(n_groups, {})
        direct = [index for index, indexed in indexes.items() if name in indexed]
        candidates = direct or list(indexes)
        return candidates[0] if len(candidates) == 1 else None

    def doubts_at(self, likelihood: Likelihood, theta: Array, draws: Array) -> list[str]:
        """Return warnings where `draws`, data sets simulated at θ, are not the program's."""
        return doubts_about_draws(likelihood, theta, draws, self.reading.bounds)

    def groups_of(self, fit: Any) -> SimpleNamespace:
        """Return a fit of the program as ArviZ's groups, in the PyMC model's variables."""
        if _TRANSLATED in getattr(getattr(fit, "posterior", None), "attrs", ()):
            return fit
        draws = self.fits.read(fit)
        chains_by_draws = next(iter(draws.values.values())).shape[:2]
        values = {
            rv.name: self.reading.index_maps[rv.name].to_pymc(draws.values, chains_by_draws)
            for rv in self.reading.model.free_RVs
        }
        # Stan's log density is left out: it has other Jacobians, and was compared already.
        # `divergences` is the share of divergent steps, so that the mean of this array gives it again.
        stats = {"diverging": np.full(chains_by_draws, draws.divergences)}
        posterior = as_dataset(values).assign_attrs({_TRANSLATED: 1})
        return SimpleNamespace(posterior=posterior, sample_stats=as_dataset(stats))


class StanProgram(Foreign):
    """A Stan program with its data, for any call that takes a model. It needs the extra `stan`.

    The program is read into a PyMC model, whose log density is then held to Stan's own.

    Parameters
    ----------
    code
        The program's text, or the path of its file.
    data
        A dict, or the path of a JSON file or an R dump. A matrix that is given as a pandas DataFrame
        keeps its columns' names in reports.
    observed
        The name of the data to test, or a list. By default all that the program gives a distribution.
    replicated
        The name of their replicate in `generated quantities`, or a list. Only a program that cannot be
        read needs one. By default it is the data's name with `_rep`, if there is such a quantity.
        Otherwise a replicate is only compared with the model block; `[]` skips that.

    Examples
    --------
    >>> import acss_ppl as acss
    >>> code = "data { vector[3] y; } parameters { real mu; } model { y ~ normal(mu, 1); }"
    >>> program = acss.StanProgram(code, {"y": [0.1, -0.4, 1.2]})
    >>> [rv.name for rv in program.to_pymc().observed_RVs]
    ['y']
    """

    language = STAN

    def __init__(
        self,
        code: str | os.PathLike[str],
        data: Mapping[str, object] | FilePath,
        observed: Names = None,
        replicated: Names = None,
    ) -> None:
        text = program_text(code)
        given = given_data(data)
        try:
            self._opened = _open(text, given, observed, replicated)
        except NotRead as error:
            cause = "is past a limit" if isinstance(error, PastLimit) else "cannot be read"
            raise ModelError(f"The Stan program {cause}: {text.explained(error)}.") from None
        except DataRefused as error:
            if isinstance(data, Mapping):
                raise
            raise ModelError(f"{error} They are in {os.fspath(data)!r}.") from None

    def __repr__(self) -> str:
        opened = self._opened
        if isinstance(opened, UnreadProgram):
            return f"StanProgram({listed(opened.layout.names)}, not read)"
        assert opened.program is not None
        return f"StanProgram({listed(opened.program.names_to_test(None))})"

    def opened(self) -> Source | UnreadProgram:
        """Return the program in the form that the rest of the library works on."""
        return self._opened

    def to_pymc(self) -> pm.Model:
        """Return a new PyMC model with the program's names, whose coordinates count from 1."""
        return clone_model(as_source(self).model)


def _open(
    text: ProgramText, given: Mapping[str, Any], observed: Names, replicated: Names
) -> Source | UnreadProgram:
    """Read a program and its data `given` into a PyMC model, or else into a simulator of its replicates.

    `observed` and `replicated` are the user's names of the responses and of their generated copies.
    """
    syntax = _checked_syntax(text)
    data = declared_data(syntax, given)
    require_finite_loops(syntax, data)
    names = None if observed is None else as_names(observed)
    replicates = None if replicated is None else as_names(replicated)
    if names is not None:
        _require_valid_names(syntax, names, replicates)
    try:
        reading = read_program(
            text, syntax, data, observed=names, column_names=column_names_in(given)
        )
    except PastLimit:
        raise
    except NotRead as error:
        return _as_simulator(text, syntax, data, names=names, replicates=replicates, error=error)

    warnings = _replicate_warnings(text, syntax, data, reading, names=names, replicates=replicates)
    source = as_source(reading.model)
    program = Translation(text, reading, Fits(text, syntax, data))
    return Source(
        source.model, values=source.values, warnings=warnings, notes=reading.notes, program=program
    )


def _checked_syntax(text: ProgramText) -> Syntax:
    tokens = text.tokens()  # This refuses deep nesting before stanc3 meets it.
    runtime.compiled(text.as_given, text.folder)  # stanc3's messages are the best there are.
    syntax = parse(tokens)
    _refuse_random_data(syntax)
    _refuse_several_length_scales(syntax)
    return syntax


def _refuse_random_data(syntax: Syntax) -> None:
    """Raise `NotRead` if the block `transformed data` calls any `_rng` function."""
    for tree in syntax.walk("transformed data"):
        if tree.form == "call" and tree.word.endswith("_rng"):
            raise NotRead(
                f"{tree.word} draws random numbers in transformed data, so every fit has a model of "
                "its own. Draw them beforehand, and pass them as data",
                tree.start,
            )


def _refuse_several_length_scales(syntax: Syntax) -> None:
    """stanli silently takes only the first, so even its replicates are of another model."""
    trees = list(syntax.walk_all())
    arrays = {tree.word for tree in trees if tree.type and tree.type.array_rank} | {"to_array_1d"}
    for tree in trees:
        if tree.form != "call" or tree.word != "gp_exp_quad_cov":
            continue
        length_scale = tree.parts[-1]
        if length_scale.form == "array" or length_scale.word in arrays:
            raise NotRead(
                "stanli takes only the first of several length scales. Divide the points by their "
                "scales, and pass 1",
                tree.start,
            )


def _require_valid_names(syntax: Syntax, names: list[str], replicates: list[str] | None) -> None:
    has_repeats = len(set(names)) < len(names)
    if not names or has_repeats or (replicates and len(replicates) != len(names)):
        raise ValueError("observed and replicated must name equally many variables, each once.")
    declared = syntax.declared("data", "transformed data")
    if missing := [name for name in names if name not in declared]:
        raise ModelError(f"observed names {listed(missing)}, but the data hold {listed(declared)}.")


def _pair_with_replicates(
    syntax: Syntax, names: Sequence[str], replicates: Sequence[str] | None
) -> list[tuple[str, str]]:
    """Pair responses with the given replicates, or by default with generated quantities by name.

    The default never decides what is tested.

    It returns no pairs if the given replicates differ in number from the responses.
    """
    if replicates is not None:
        return list(zip(names, replicates, strict=True)) if len(names) == len(replicates) else []
    generated = syntax.declared("generated quantities")
    pairs = [(name, f"{name}_rep") for name in names if f"{name}_rep" in generated]
    # A single response may have `y_rep` whatever its name, unless the program models a y too.
    if not pairs and len(names) == 1 and "y_rep" in generated and "y" not in modelled_data(syntax):
        return [(names[0], "y_rep")]
    return pairs


def _replicate_warnings(
    text: ProgramText,
    syntax: Syntax,
    data: dict[str, Array],
    reading: StanReading,
    names: list[str] | None,
    replicates: list[str] | None,
) -> tuple[str, ...]:
    """Return a warning for each replicate that disagrees with the model block."""
    tested = names or list(dict.fromkeys(reading.responses[name] for name in reading.tested))
    if replicates and len(replicates) != len(tested):
        raise ValueError(
            f"replicated must name one variable for each of {listed(tested)}. To test only some of "
            "them, name those as observed=."
        )
    pairs = _pair_with_replicates(syntax, tested, replicates)
    if not pairs:
        return ()
    mir = runtime.variant(text, syntax, generates=True)
    return tuple(disagreements(reading, syntax, mir, data, pairs, are_named=replicates is not None))


def _as_simulator(
    text: ProgramText,
    syntax: Syntax,
    data: dict[str, Array],
    names: list[str] | None,
    replicates: list[str] | None,
    error: NotRead,
) -> UnreadProgram:
    """Return a program that could not be read as a simulator, if its replicates can serve as one."""
    cause = text.explained(error)
    tested = names or modelled_data(syntax)
    # No replicate can mend that, unless it concerns only a response that is not tested.
    if isinstance(error, NoDistribution) and error.response in (None, *tested):
        raise ModelError(f"The Stan program cannot be tested: {cause}.") from None
    if (censoring := censoring_in(syntax, tested)) is not None:
        where = text.explained(NotRead("it adds censored rows", censoring.start))
        raise ModelError(
            f"The Stan program cannot be read: {cause}. Nor can replicates stand for its data, because "
            f"of {where}, and every copy would keep them. Pass each censored value as its limit, "
            "tell it by comparing the two, and censor the replicates likewise."
        ) from None
    pairs = _pair_with_replicates(syntax, tested, replicates)
    if not pairs or len(pairs) < len(tested):
        modelled = f" It models {listed(tested)}." if len(tested) > 1 and names is None else ""
        raise ModelError(
            f"The Stan program cannot be read: {cause}.{modelled} To test it all the same, draw a "
            "replicate of the data in generated quantities, and name the two as observed= and "
            "replicated=."
        ) from None
    return UnreadProgram(text, syntax, data, replicates=dict(pairs), cause=cause)
