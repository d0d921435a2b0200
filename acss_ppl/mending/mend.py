"""The public call."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from acss_ppl.base.aliases import ColumnLike, PosteriorDraws, TableLike
from acss_ppl.base.arrays import Seed, resolve_seed
from acss_ppl.base.errors import listed, require_count, require_positive, warn
from acss_ppl.base.parallel import pytensor_flags, single_threaded_blas
from acss_ppl.base.progress import progress
from acss_ppl.checks.given import Given
from acss_ppl.conditioning.estimators.noise import NoiseSetting
from acss_ppl.conditioning.estimators.problem import Estimator
from acss_ppl.conditioning.samplers.run import SamplingOptions
from acss_ppl.expansion.building import with_priors
from acss_ppl.expansion.distribution import read_distribution
from acss_ppl.expansion.expand import cannot_expand, require_a_density
from acss_ppl.expansion.lags import autoregressions_of
from acss_ppl.mending.bambi_code import bambi_code
from acss_ppl.mending.code import calls_of_expand, equations_of
from acss_ppl.mending.comparison import Comparer, label_of_the_focus
from acss_ppl.mending.ranking import Candidate
from acss_ppl.mending.search import INTERRUPTED, Search
from acss_ppl.mending.stages import Checker, with_a_hessian
from acss_ppl.mending.steps import Step
from acss_ppl.model.adapters.dispatch import WithDensity, read
from acss_ppl.model.aliases import ModelWithDensity
from acss_ppl.model.design.terms import POINT_MASS
from acss_ppl.model.design.variables import UNNAMED
from acss_ppl.model.families import MEAN
from acss_ppl.model.posterior.chains import RunOptions
from acss_ppl.model.reading.declaration import clone_model, tested_variables
from acss_ppl.model.reading.languages import errors_in_the_models_language
from acss_ppl.results.mended import Mended
from acss_ppl.workflow.check import Statistics, as_statistics
from acss_ppl.workflow.choosing import posterior_of

_COLUMNS = ["kind", "slot", "along", "gain", "pvalue"]


@errors_in_the_models_language
@pytensor_flags()
def mend(
    model: ModelWithDensity,
    statistics: Statistics | None = None,
    *,
    focus: str | None = None,
    exclude: str | Sequence[str] | None = None,
    max_steps: int = 5,
    covariates: TableLike | None = None,
    groups: TableLike | None = None,
    order: ColumnLike | None = None,
    locations: TableLike | None = None,
    censoring_strata: ColumnLike | None = None,
    posterior: PosteriorDraws | None = None,
    estimator: Estimator | None = None,
    noise: float | None = None,
    sigma: float | None = None,
    n_copies: int = 499,
    sampler: str = "auto",
    scheme: str = "hub-and-spoke",
    n_rounds: int | None = None,
    var_names: str | Sequence[str] | None = None,
    cores: int | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
    max_memory: float = 1e9,
) -> Mended:
    """Widen a model until it passes `check`, and show whether its conclusions survive.

    Each round ranks the changes that `expand` can make, builds the best, and keeps it if its log
    evidence rises. If the search is interrupted, it returns the steps that it has finished. The user's
    model is not changed.

    Parameters
    ----------
    model : pymc.Model, bambi.Model, StanProgram or Counted
        The model to start from.
    statistics : list or dict, optional
        Those that each check uses instead of the battery, as in `check`.
    focus : str, optional
        The quantity of interest: a covariate, whose average effect is meant; a parameter; or a scalar
        Deterministic. The printed result opens with it, and `.sensitivity` lists it under each model.
    exclude : str or list of str, optional
        Changes that are not to be made: kinds such as "family" or "product", families, variables, or
        formulas such as "mean ~ I(x**2)".
    max_steps : int, default 5
        The most changes to make.
    covariates, groups, order : optional
        Columns that the model lacks, as in `check`. Terms can follow these and the model's own.
    locations : array-like, optional
        Coordinates for each row. They add a check for spatial correlation, and no change.
    censoring_strata : array-like, optional
        A label for each row, within which censoring is independent of the response.
    posterior : InferenceData or DataTree, optional
        A fit of the model. It serves the first check, and gives the estimates before the changes.
    estimator : Estimator, optional
        What each check's copies are conditioned on. By default that is chosen from the model.
    noise, sigma : float, optional
        The size of a noisy fit's perturbation, in standard errors or on the paper's scale.
    n_copies : int, default 499
        The number of copies in each check.
    sampler : str, default "auto"
        What draws the copies, as in `goodness_of_fit`.
    scheme : {"hub-and-spoke", "serial"}, default "hub-and-spoke"
        How the copies' chains are arranged.
    n_rounds : int, optional
        The length of each of those chains. By default a pilot sets it.
    var_names : str or list of str, optional
        The observed variables to check and to change. By default, all.
    cores : int, optional
        The most cores to use. By default, all.
    random_seed : int or numpy.random.Generator, optional
        It makes the result repeatable.
    progressbar : bool, default True
        Whether to show progress.
    max_memory : float, default 1e9
        The most bytes of copies that the last report keeps.

    Returns
    -------
    Mended
        The final model and its code, the steps, and the estimates and effects before and after.

    Raises
    ------
    ModelError
        If the model's distribution is not one that can be expanded.

    Examples
    --------
    >>> import numpy as np, pymc as pm, acss_ppl as acss
    >>> counts = np.random.default_rng(0).negative_binomial(2, 0.3, 80)
    >>> with pm.Model() as model:
    ...     _ = pm.Poisson("y", pm.Exponential("mean", 0.1), observed=counts)
    >>> print(acss.mend(model, n_copies=99, random_seed=1).code)
    model = acss.expand(model, family="NegativeBinomial")
    """
    require_count("max_steps", max_steps)
    require_positive("max_memory", max_memory)
    checker = Checker(
        as_statistics(statistics),
        Given(covariates, groups, order, locations),
        SamplingOptions(n_copies, sampler, scheme, None, n_rounds, cores),
        resolve_seed(random_seed),
        estimator,
        NoiseSetting(noise, sigma),
        censoring_strata,
        RunOptions(progressbar, cores),
        max_memory,
    )
    with progress("Reading the model", progressbar):
        # Estimates are worked out later, so nothing that the user then does to their model may show.
        own = clone_model(model) if isinstance(model, pm.Model) else model
        reading = read(
            own, var_names, posterior_of(estimator, posterior), censoring_strata, checker.seed
        )
        first = _expandable(require_a_density(reading, "mend"))
    search = Search(with_a_hessian(first), checker, exclude)
    label = label_of_the_focus(search, focus)
    with progress("Mending", progressbar, max_steps, "step") as bar:
        try:
            ending = search.run(max_steps, bar.update)
        except KeyboardInterrupt:
            ending = INTERRUPTED
    mended = _result(search, ending, label)
    warn([*mended.report.warnings, *([ending] if ending == INTERRUPTED else [])])
    return mended


def _expandable(model: WithDensity) -> WithDensity:
    names = model.layout.names
    rvs = tested_variables(model.source.model, names)
    is_unread = all(read_distribution(rv) is None for rv in rvs)
    if is_unread and not (model.hierarchy.tested or autoregressions_of(model.hierarchy)):
        raise cannot_expand(model.hierarchy, names)
    return model


def _result(search: Search, ending: str, focus: str | None) -> Mended:
    first, last = search.first, search.last
    assert first.report is not None
    has_several = len(first.model.layout.names) > 1
    comparer = Comparer(search, focus)
    return Mended(
        report=search.report,
        steps=_table_of_steps(search),
        candidates=_table_of_candidates(search),
        first_pvalue=first.report.pvalue,
        words=tuple(
            f"for {step.change.variable}, {step.words}"
            if has_several and step.change.variable in last.expansions
            else step.words
            for step in last.steps
        ),
        equations=tuple(
            line
            for name in last.expansions
            if any(step.change.variable == name for step in last.steps)
            for line in equations_of(last.expanded(name))
        ),
        ending=ending,
        notes=tuple(_notes(search)),
        write_code=cache(lambda: _code(search)),
        compare=comparer.comparison,
        draw_curves=cache(comparer.curves),
        # The estimates are worked out from the search's own copy, so the user may change this one.
        mended_model=clone_model(last.model.source.model)
        if last.steps
        else with_priors(first.model.source, {}),
    )


def _row(candidate: Candidate, pvalue: float) -> list[Any]:
    step = candidate.step
    return [step.kind, step.slot, step.along, candidate.gain, pvalue]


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
    taken = {each.taken.step: each for each in search.rounds if each.taken is not None}
    rounds = [taken[step] for step in search.last.steps]
    rows = [[*_row(r.taken, r.pvalue), _formula(search, r.taken.step)] for r in rounds if r.taken]
    index = pd.RangeIndex(1, len(rows) + 1, name="step")
    return pd.DataFrame(rows, index, [*_COLUMNS, "formula"]).astype(
        {"gain": float, "pvalue": float}
    )


def _table_of_candidates(search: Search) -> pd.DataFrame:
    rows = []
    for number, each in enumerate(search.rounds, 1):
        for candidate in sorted(each.candidates, key=lambda c: np.nan_to_num(-c.gain, nan=np.inf)):
            pvalue = each.pvalue if candidate is each.taken else np.nan
            step = candidate.step
            rows.append([number, *_row(candidate, pvalue), step.words, _formula(search, step)])
    table = pd.DataFrame(rows, columns=["round", *_COLUMNS, "change", "formula"])
    return table.astype({"round": int, "gain": float, "pvalue": float})


def _notes(search: Search) -> list[str]:
    last = search.last
    notes = list(dict.fromkeys(last.notes))
    # Rows that would have led to a step matter most if nothing else has taken them up.
    notes += [note for each in search.rounds for note in each.notes[:1]][-1:]
    # A few rows with much leverage are met as well by a curve, which hides them from the last check.
    may_hide_rows = any(
        step.kind in ("curve", "product") and step.slot == MEAN for step in last.steps
    )
    assert search.first.report is not None
    if (may_hide_rows or not last.steps) and (
        sentence := search.first.report.on_demand.influential_rows()
    ):
        notes.append(
            f"In your model, {sentence[0].lower()}{sentence[1:]}" if last.steps else sentence
        )
    notes += _notes_on_the_data(search)
    widened = {*last.expansions, *search.builder.autoregressions}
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
    first, last = search.first, search.last
    calls = search.builder.expansions_in(last.steps)
    if len(calls) == 1 and calls[0].variable in last.expansions and not calls[0].priors:
        with single_threaded_blas():
            in_bambi = bambi_code(first.model.source, last.expanded(calls[0].variable), last.mode)
        if in_bambi is not None:
            return in_bambi
    return calls_of_expand(calls, search.checker.given, _only_response(search))
