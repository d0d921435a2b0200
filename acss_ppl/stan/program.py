"""The door for Stan programs."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any, ClassVar

import numpy as np
import pymc as pm

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import ModelError, listed
from acss_ppl.model.likelihood.likelihood import Likelihood
from acss_ppl.model.reading.declaration import as_names, clone_model
from acss_ppl.model.reading.languages import STAN
from acss_ppl.model.reading.source import Foreign, Source, as_source
from acss_ppl.model.reading.view import DataView
from acss_ppl.stan import runtime
from acss_ppl.stan.columns import ColumnNames, column_names_in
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

Named = str | Sequence[str] | None
_TRANSLATED = "translated from Stan"


@dataclass(frozen=True, eq=False)
class Translation:
    """What a PyMC model's `Source` keeps of the Stan program that it was read from."""

    language: ClassVar[str] = STAN

    text: ProgramText
    reading: StanReading
    fits: Fits

    @property
    def tested(self) -> tuple[str, ...]:
        return self.reading.tested

    @property
    def statements(self) -> dict[str, tuple[SamplingStatement, ...]]:
        return self.reading.statements

    def names_to_test(self, var_names: Named) -> Sequence[str]:
        names = self.tested if var_names is None else as_names(var_names)
        if held := set(names).intersection(self.reading.held):
            raise ValueError(
                f"The program was read with {listed(held)} held at its data, so that cannot be tested."
            )
        return names

    def view_of(self, names: Sequence[str]) -> DataView | None:
        view = self.reading.view
        parts = {name: part for name, part in view.parts.items() if name in names}
        data = {part.variable: view.data[part.variable] for part in parts.values()}
        return DataView(data, parts) if parts else None

    def group_name(self, name: str, n_groups: int) -> str | None:
        """The index that picks among a variable's groups, such as "county"."""
        found = self.reading.indexes.get(n_groups, {})
        own = [index for index, sources in found.items() if name in sources] or list(found)
        return own[0] if len(own) == 1 else None

    def doubts_at(self, likelihood: Likelihood, theta: Array, draws: Array) -> list[str]:
        """Return warnings where `draws`, data sets simulated at θ, are not the program's."""
        return doubts_about_draws(likelihood, theta, draws, self.reading.bounds)

    def groups_of(self, fit: Any) -> SimpleNamespace:
        """A fit of the program, in the PyMC model's variables."""
        if _TRANSLATED in getattr(getattr(fit, "posterior", None), "attrs", ()):
            return fit
        draws = self.fits.read(fit)
        outer = next(iter(draws.values.values())).shape[:2]
        entries = self.reading.index_maps
        values = {
            rv.name: entries[rv.name].to_pymc(draws.values, outer)
            for rv in self.reading.model.free_RVs
        }
        # Stan's log density has other Jacobians, and was compared already.
        stats = {"diverging": np.full(outer, draws.divergences)}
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
    """

    language = STAN

    def __init__(
        self,
        code: str | os.PathLike[str],
        data: Mapping[str, Any] | str | os.PathLike[str],
        observed: Named = None,
        replicated: Named = None,
    ) -> None:
        text, given = program_text(code), given_data(data)
        try:
            tokens = text.tokens()
            runtime.compiled(text.as_given, text.folder)  # stanc's messages are the best there are.
            syntax = parse(tokens)
            _refuse_random_data(syntax)
            _refuse_several_length_scales(syntax)
            require_finite_loops(syntax, arrays := declared_data(syntax, given))
            self._opened = _opened(
                text, syntax, arrays, observed, replicated, column_names_in(given)
            )
        except NotRead as error:
            cause = "is past a limit" if isinstance(error, PastLimit) else "cannot be read"
            raise ModelError(f"The Stan program {cause}: {text.explained(error)}.") from None
        except DataRefused as error:
            if isinstance(data, Mapping):
                raise
            raise ModelError(f"{error} They are in {os.fspath(data)!r}.") from None

    def __repr__(self) -> str:
        own = self._opened
        if isinstance(own, UnreadProgram):
            return f"StanProgram({listed(own.layout.names)}, not read)"
        assert own.program is not None
        return f"StanProgram({listed(own.program.names_to_test(None))})"

    def opened(self) -> Source | UnreadProgram:
        return self._opened

    def to_pymc(self) -> pm.Model:
        """A new PyMC model with the program's names, whose coordinates count from 1."""
        return clone_model(as_source(self).model)


def _refuse_random_data(syntax: Syntax) -> None:
    trees = (
        tree for statement in syntax.statements("transformed data") for tree in statement.walk()
    )
    for tree in (tree for tree in trees if tree.form == "call" and tree.word.endswith("_rng")):
        raise NotRead(
            f"{tree.word} draws random numbers in transformed data, so every fit has a model of its "
            "own. Draw them beforehand, and pass them as data",
            tree.start,
        )


def _refuse_several_length_scales(syntax: Syntax) -> None:
    """stanli takes only the first, without a word, so even its replicates are of another model."""
    functions = [function for overloads in syntax.functions.values() for function in overloads]
    roots = (*syntax.blocks.values(), *(function.body for function in functions))
    trees = [tree for root in roots for tree in root.walk()]
    arrays = {tree.word for tree in trees if tree.type and tree.type.array_rank} | {"to_array_1d"}
    for tree in (tree for tree in trees if tree.form == "call" and tree.word == "gp_exp_quad_cov"):
        if tree.parts[-1].form == "array" or tree.parts[-1].word in arrays:
            raise NotRead(
                "stanli takes only the first of several length scales. Divide the points by their "
                "scales, and pass 1",
                tree.start,
            )


def _pairs(
    syntax: Syntax, observed: Named, replicated: Named
) -> tuple[list[str] | None, list[str] | None]:
    names = None if observed is None else as_names(observed)
    copies = None if replicated is None else as_names(replicated)
    declared = syntax.declared("data", "transformed data")
    if names is not None:
        if not names or len(set(names)) < len(names) or (copies and len(copies) != len(names)):
            raise ValueError("observed and replicated must name equally many variables, each once.")
        if missing := [name for name in names if name not in declared]:
            raise ModelError(
                f"observed names {listed(missing)}, but the data hold {listed(declared)}."
            )
    return names, copies


def _usual_replicates(syntax: Syntax, names: Sequence[str]) -> list[tuple[str, str]]:
    """Pair responses with generated quantities by name. This never decides what is tested."""
    generated = syntax.declared("generated quantities")
    found = [(name, f"{name}_rep") for name in names if f"{name}_rep" in generated]
    is_anothers = "y" in modelled_data(syntax)
    if not found and len(names) == 1 and "y_rep" in generated and not is_anothers:
        return [(names[0], "y_rep")]
    return found


def _unread(
    text: ProgramText,
    syntax: Syntax,
    data: dict[str, Array],
    names: list[str] | None,
    copies: list[str] | None,
    error: NotRead,
) -> UnreadProgram:
    """Return a program that could not be read as a simulator, if its replicates can serve as one."""
    cause = text.explained(error)
    tested = names or modelled_data(syntax)
    if isinstance(error, NoDistribution) and error.response in (None, *tested):
        raise ModelError(f"The Stan program cannot be tested: {cause}.") from None
    if (censoring := censoring_in(syntax, tested)) is not None:
        where = text.explained(NotRead("it adds censored rows", censoring.start))
        raise ModelError(
            f"The Stan program cannot be read: {cause}. Nor can replicates stand for its data, because "
            f"of {where}, and every copy would keep them. Pass each censored value as its limit, "
            "tell it by comparing the two, and censor the replicates likewise."
        ) from None
    if copies is None:
        pairs = _usual_replicates(syntax, tested)
    else:
        pairs = list(zip(tested, copies, strict=False)) if len(tested) == len(copies) else []
    if not pairs or len(pairs) < len(tested):
        modelled = f" It models {listed(tested)}." if len(tested) > 1 and names is None else ""
        raise ModelError(
            f"The Stan program cannot be read: {cause}.{modelled} To test it all the same, draw a "
            "replicate of the data in generated quantities, and name the two as observed= and "
            "replicated=."
        ) from None
    return UnreadProgram(text, syntax, data, dict(pairs), cause)


def _opened(
    text: ProgramText,
    syntax: Syntax,
    data: dict[str, Array],
    observed: Named,
    replicated: Named,
    column_names: ColumnNames,
) -> Source | UnreadProgram:
    names, copies = _pairs(syntax, observed, replicated)
    try:
        reading = read_program(text, syntax, data, names, column_names)
    except PastLimit:
        raise
    except NotRead as error:
        return _unread(text, syntax, data, names, copies, error)
    tested = names or list(dict.fromkeys(reading.responses[name] for name in reading.tested))
    if copies and len(copies) != len(tested):
        raise ValueError(
            f"replicated must name one variable for each of {listed(tested)}. To test only some of "
            "them, name those as observed=."
        )
    pairs = (
        _usual_replicates(syntax, tested)
        if copies is None
        else list(zip(tested, copies, strict=False))
    )
    warnings: tuple[str, ...] = ()
    if pairs:
        mir = runtime.variant(text, syntax, generates=True)
        warnings = tuple(disagreements(reading, syntax, mir, data, pairs, copies is not None))
    source = as_source(reading.model)
    program = Translation(text, reading, Fits(text, syntax, data))
    return Source(
        source.model, values=source.values, warnings=warnings, notes=reading.notes, program=program
    )
