"""Makes the `Mended` of a finished search: its tables, its notes and its code."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from acss_ppl.base.errors import listed
from acss_ppl.base.parallel import pytensor_flags, single_threaded_blas
from acss_ppl.expansion.redeclaring import with_priors
from acss_ppl.mending.bambi_code import bambi_code
from acss_ppl.mending.code import calls_of_expand, equations_of
from acss_ppl.mending.comparison import Comparer
from acss_ppl.mending.ranking import Candidate
from acss_ppl.mending.search import Search
from acss_ppl.mending.steps import Step
from acss_ppl.model.design.terms import POINT_MASS
from acss_ppl.model.design.variables import UNNAMED
from acss_ppl.model.families import MEAN
from acss_ppl.model.reading.declaration import clone_model
from acss_ppl.results.mended import Mended

_COLUMNS = ["kind", "slot", "along", "gain", "pvalue"]
"""The columns that `.steps` and `.candidates` share."""


def result_of(search: Search, ending: str, focus: str | None) -> Mended:
    """Return a search's result. `ending` says why it stopped, and `focus` is a label in the tables."""
    first = search.first
    last = search.last
    assert first.report is not None
    comparer = Comparer(search, focus)
    return Mended(
        report=search.report,
        steps=_table_of_steps(search),
        candidates=_table_of_candidates(search),
        first_pvalue=first.report.pvalue,
        words=tuple(_words(search, step) for step in last.steps),
        equations=tuple(_equations(search)),
        ending=ending,
        notes=tuple(_notes(search)),
        write_code=cache(lambda: _code(search)),
        compare=comparer.comparison,
        draw_curves=cache(comparer.curves),
        mended_model=_copy_of_the_last_model(search),
    )


def _words(search: Search, step: Step) -> str:
    """Return a step as a phrase, which names its response if the model has several."""
    has_several = len(search.first.model.layout.names) > 1
    if has_several and step.change.variable in search.last.expansion_caches:
        return f"for {step.change.variable}, {step.words}"
    return step.words


def _equations(search: Search) -> list[str]:
    """Return the equations of each response that a step has changed."""
    changed = {step.change.variable for step in search.last.steps}
    lines = []
    for name in search.last.expansion_caches:
        if name in changed:
            lines += equations_of(search.last.numeric(name))
    return lines


def _copy_of_the_last_model(search: Search) -> pm.Model:
    """Return a model that the user may change. The estimates are worked out from the search's own."""
    if search.last.steps:
        return clone_model(search.last.model.source.model)
    # With no priors to replace, this only copies the model.
    return with_priors(search.first.model.source, {})


def _row(candidate: Candidate, pvalue: float) -> list[Any]:
    """Return a candidate's entries in `_COLUMNS`."""
    step = candidate.step
    return [step.kind, step.parameter, step.along, candidate.gain, pvalue]


def _only_response(search: Search) -> str | None:
    """Return the variable that `expand` changes when it is given no `var_name`, if there is one."""
    model = search.first.model
    return model.layout.names[0] if len(model.source.model.observed_RVs) == 1 else None


def _formula(search: Search, step: Step) -> str:
    """Return a step as the arguments of `expand`."""
    change = step.change
    if change.variable in ("", _only_response(search)):
        return change.formula
    return f'{change.formula}, var_name="{change.variable}"'


def _table_of_steps(search: Search) -> pd.DataFrame:
    """Return `.steps`, with a row for each step of the final model."""
    taken = {
        search_round.taken.step: search_round
        for search_round in search.rounds
        if search_round.taken is not None
    }
    rounds = [taken[step] for step in search.last.steps]
    rows = [[*_row(r.taken, r.pvalue), _formula(search, r.taken.step)] for r in rounds if r.taken]
    index = pd.RangeIndex(1, len(rows) + 1, name="step")
    return pd.DataFrame(rows, index, [*_COLUMNS, "formula"]).astype(
        {"gain": float, "pvalue": float}
    )


def _table_of_candidates(search: Search) -> pd.DataFrame:
    """Return `.candidates`, with each round's in order of gain."""
    rows = []
    for number, search_round in enumerate(search.rounds, 1):
        for candidate in sorted(
            search_round.candidates, key=lambda c: np.nan_to_num(-c.gain, nan=np.inf)
        ):
            pvalue = search_round.pvalue if candidate is search_round.taken else np.nan
            step = candidate.step
            rows.append([number, *_row(candidate, pvalue), step.words, _formula(search, step)])
    table = pd.DataFrame(rows, columns=["round", *_COLUMNS, "change", "formula"])
    return table.astype({"round": int, "gain": float, "pvalue": float})


def _notes(search: Search) -> list[str]:
    """Return the sentences that qualify the result, such as on influential rows."""
    last = search.last
    notes = list(dict.fromkeys(last.notes))
    # Rows that would have led to a step matter most if nothing else has taken them up.
    notes += [note for search_round in search.rounds for note in search_round.notes[:1]][-1:]
    # A few rows with much leverage are met as well by a curve, which hides them from the last check.
    may_hide_rows = any(
        step.kind in ("curve", "product") and step.parameter == MEAN for step in last.steps
    )
    assert search.first.report is not None
    if (may_hide_rows or not last.steps) and (
        sentence := search.first.report.on_demand.influential_rows()
    ):
        notes.append(
            f"In your model, {sentence[0].lower()}{sentence[1:]}" if last.steps else sentence
        )
    notes += _notes_on_the_data(search)
    widened = {*last.expansion_caches, *search.builder.autoregressions}
    if unread := [name for name in last.model.layout.names if name not in widened]:
        notes.append(
            f"The distribution of {listed(unread)} cannot be widened, so no change to it was tried."
        )
    return notes


def _notes_on_the_data(search: Search) -> list[str]:
    """Return what only the user can say of the values and the columns that the steps rest on."""
    notes = []
    for step in search.last.steps:
        term = step.main_term
        # The number is the place of the mass. One at zero needs no note.
        if term is not None and term.function == POINT_MASS and term.components[0].number:
            notes.append(
                f"The effects count the value {term.components[0].number:g} as data. If it stands "
                "for a missing value, write NaN in its place."
            )
        response = search.builder.responses.get(step.change.variable)
        if response and any(response.variables[k].source == UNNAMED for k in step.variables):
            notes.append("Pass your data frame as covariates= to see the columns' names and units.")
    return list(dict.fromkeys(notes))


@pytensor_flags()
def _code(search: Search) -> str:
    """Return code for the final model: in Bambi if that is the same model, and else calls of `expand`."""
    first = search.first
    last = search.last
    calls = search.builder.expansions_in(last.steps)
    if len(calls) == 1 and calls[0].variable in last.expansion_caches and not calls[0].priors:
        with single_threaded_blas():
            in_bambi = bambi_code(first.model.source, last.numeric(calls[0].variable), last.mode)
        if in_bambi is not None:
            return in_bambi
    return calls_of_expand(calls, search.checker.given, _only_response(search))
