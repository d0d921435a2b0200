"""The public call `expand`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
from pytensor.tensor import TensorVariable

from acss_ppl.base.aliases import ColumnLike, TableLike
from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import ModelError, listed, warn
from acss_ppl.base.parallel import pytensor_flags, single_threaded_blas
from acss_ppl.checks.given import Given, GivenVariables, read_given
from acss_ppl.expansion.building import build
from acss_ppl.expansion.coefficients import is_in_the_model
from acss_ppl.expansion.distribution import CENSORED, read_distribution
from acss_ppl.expansion.formulas import parse_formula
from acss_ppl.expansion.lags import autoregressions_of
from acss_ppl.expansion.redeclaring import with_priors
from acss_ppl.expansion.response import Response, responses_of
from acss_ppl.expansion.specify import specify
from acss_ppl.model.adapters.dispatch import WithDensity, read
from acss_ppl.model.adapters.interface import ReadModel, Simulable
from acss_ppl.model.aliases import ModelWithDensity
from acss_ppl.model.design.expansion import Expansion
from acss_ppl.model.design.terms import IDENTITY, Term
from acss_ppl.model.families import FAMILIES, MEAN
from acss_ppl.model.reading.declaration import tested_variables
from acss_ppl.model.reading.families import family_name
from acss_ppl.model.reading.languages import errors_in_the_models_language
from acss_ppl.model.reading.source import ExpandedModel
from acss_ppl.model.structure.hierarchy import Hierarchy
from acss_ppl.model.structure.latent_variables import latent_name
from acss_ppl.model.structure.structure import structure_of


@errors_in_the_models_language
@pytensor_flags()
def expand(
    model: ModelWithDensity,
    *formulas: str,
    family: str | None = None,
    link: str | None = None,
    priors: Mapping[str, TensorVariable] | None = None,
    var_name: str | None = None,
    covariates: TableLike | None = None,
    groups: TableLike | None = None,
    order: ColumnLike | None = None,
) -> pm.Model:
    """Return a wider PyMC model, with further terms, another family, another link or other priors.

    The user's variables keep their names, and their model is not changed. With the new coefficients at
    zero the density is the old one, and a new family keeps the old mean. New terms are functions of the
    model's `pm.Data` containers, so `pm.set_data` predicts for new rows.

    Parameters
    ----------
    model : pymc.Model, bambi.Model, StanProgram or Counted
        The model to start from.
    *formulas : str
        Each adds terms to one distributional parameter, on the scale of its link. The left side is
        `mean`, `scale`, `shape`, `zeros` or `thresholds`. The right side sums terms such as `x`,
        `log(x)`, `I(x**2)`, `bs(x, df=5)`, `C(g)`, `x:z`, `(1 | g)`, `(x | g)`, `season(t, 12)`,
        `ar(t, g)`, `group_mean(x, g)`, `log(mean)` and `mass(99)`; a `pm.AR` takes `lag(2)`.
        A name that is no plain word goes in backticks.
    family : str, optional
        Such as "StudentT", "NegativeBinomial" or "LogNormal". It may start with "ZeroInflated",
        "Hurdle", "Truncated" or "Censored".
    link : str, optional
        A new link for the mean, such as "log", "probit" or "cloglog".
    priors : dict, optional
        For the names of new or old parameters, distributions made by `.dist()`.
    var_name : str, optional
        The observed variable or the vector of group effects to expand. It is needed only if the
        model observes several variables.
    covariates, groups, order : optional
        Columns that the model lacks, as `check` takes them, so that formulas can name them.

    Returns
    -------
    pymc.Model
        A variable `x` that had no container gets one, called `x`, or `x_data` if that name is taken.
        A factor's holds codes from 0, and is called `x_index` in that case.

    Raises
    ------
    ValueError
        If a formula, the family or the link does not suit the model. The message names the cause.
    ModelError
        If the variable's distribution is not one that can be expanded.

    Examples
    --------
    >>> import numpy as np, pymc as pm, acss_ppl as acss
    >>> rng = np.random.default_rng(0)
    >>> with pm.Model() as model:
    ...     x = pm.Data("x", rng.uniform(1, 5, 50))
    ...     mean = pm.Normal("a") + pm.Normal("b") * x
    ...     _ = pm.Normal("y", mean, pm.HalfNormal("sigma"), observed=rng.normal(size=50))
    >>> wider = acss.expand(model, "mean ~ I(x**2)", "scale ~ log(x)", family="StudentT")
    >>> [rv.name for rv in wider.free_RVs]
    ['a', 'b', 'sigma', 'nu', 'b_x_squared', 'scale_log_x']
    """
    for keyword, value in (("family", family), ("link", link), ("var_name", var_name)):
        if value is not None and not isinstance(value, str):
            raise TypeError(f"{keyword} must be a name in quotes; got {value!r}.")
    if priors is not None and not isinstance(priors, Mapping):
        raise TypeError("priors must be a dict, such as {'slope': pm.Normal.dist(0, 10)}.")
    hierarchy = require_a_density(read(model), "expand").hierarchy
    if not (formulas or family or link or var_name):
        return with_priors(hierarchy.likelihood.source, priors or {})
    name = _variable_to_expand(hierarchy, var_name)
    if (series := autoregressions_of(hierarchy).get(name)) is not None:
        lags = tuple(t for text in formulas for t in series.terms_in(text))
        return series.with_lags(Expansion(name, lags, family or "", link or ""), priors or {})
    with single_threaded_blas():
        given = given_variables(hierarchy, Given(covariates, groups, order))
        response = _response_named(hierarchy, responses_of(hierarchy, given), name)
        if not (formulas or family or link):
            return with_priors(hierarchy.likelihood.source, priors or {})
        terms = _terms_in(formulas, response, given)
        if formulas and not (terms or family or link or priors):
            raise ValueError(f"The model has every term of {listed(formulas)} already.")
        expansion = Expansion(response.name, tuple(dict.fromkeys(terms)), family or "", link or "")
        wider, notes = build_expansion(response, expansion, priors)
    warn([*given.warnings, *notes])
    return wider


def _terms_in(formulas: tuple[str, ...], response: Response, given: GivenVariables) -> list[Term]:
    """Parse formulas, whose left sides may also be the response's name or one such as `sigma`."""
    aliases = {response.name: MEAN}
    for role, parameter in response.distribution.family.parameters.items():
        aliases[parameter.name] = role
    terms = []
    try:
        for formula in formulas:
            terms += parse_formula(formula, response.design.by_name, aliases)
    except ValueError as error:
        raise ValueError(" ".join([str(error), *given.notes])) from None
    # As in Bambi, `x*z` and `poly(x, 3)` name lines too, which the model may have already.
    return [term for term in terms if not _is_a_line_of_the_model(response, term)]


def _is_a_line_of_the_model(response: Response, term: Term) -> bool:
    is_a_line = term.function == IDENTITY and not term.group
    return is_a_line and is_in_the_model(response, term)


def build_expansion(
    response: Response, expansion: Expansion, priors: Mapping[str, Any] | None = None
) -> tuple[ExpandedModel, list[str]]:
    """Build an expansion of a response that has been read. Also return what the user should be told."""
    specification = specify(response, expansion.family, expansion.link, expansion.terms)
    model, guessed = build(specification, expansion.terms, priors or {})
    note = (
        f"In the rows with no response, {listed(guessed)} is not known, so their imputed values "
        "take a typical one."
    )
    return model, [note] if guessed else []


def require_a_density(model: ReadModel, call: str) -> WithDensity:
    """Return a model whose data can be declared again, or raise a `ModelError` that says why not."""
    if isinstance(model, WithDensity) and not model.tested_latents:
        return model
    cause = model.reason if isinstance(model, Simulable) else "var_names names a latent variable"
    raise ModelError(
        f"{call} declares the model's data again, and cannot, because {cause}. Use check."
    )


def given_variables(hierarchy: Hierarchy, given: Given) -> GivenVariables:
    """Read the columns beside a model that has not been fitted, as `check` reads them.

    A column that was made from the response is left out, since it would stay fixed in the copies. Such a
    column may repeat the response's values, its censoring flags, or the counts of the table that its rows
    came from, so all three are passed on.
    """
    if given.is_empty:
        return GivenVariables()
    likelihood = hierarchy.likelihood
    structure = structure_of(likelihood, hierarchy)
    assert structure.design is not None
    return read_given(
        given,
        likelihood.layout,
        frame=structure.frame,
        latent_sizes=structure.latent_sizes,
        observed=likelihood.observed,
        latent_variables=structure.latent_variables,
        # The model's own columns, which always stay. An attribute has a column for each alternative of a
        # choice, and so is not one value an entry.
        known=[c.values for c in structure.design.covariates if not c.is_attribute],
        is_censored=_censoring_flags(hierarchy),
        counts=structure.counts,  # None unless the data came as a table of counts.
    )


def _censoring_flags(hierarchy: Hierarchy) -> Array | None:
    """Return whether each entry of the data lies on a censoring limit, or None if none does."""
    likelihood = hierarchy.likelihood
    flags = np.zeros(likelihood.layout.size, bool)
    rvs = tested_variables(likelihood.source.model, likelihood.layout.names)
    for block, rv in zip(likelihood.layout.blocks, rvs, strict=True):
        distribution = read_distribution(rv)
        for bound in (distribution and distribution.bounds(CENSORED)) or ():
            if bound is not None:
                (limits,) = hierarchy.of_theta([bound])(theta=likelihood.start)
                flags[block.span] |= (
                    likelihood.observed[block.span].reshape(block.shape) == limits
                ).ravel()
    return flags if flags.any() else None


def _variable_to_expand(hierarchy: Hierarchy, name: str | None) -> str:
    """Return the name that was passed, as reports have it, or else that of the only observed variable."""
    observed = hierarchy.likelihood.layout.names
    if name is None and len(observed) > 1:
        raise ValueError(f"The model observes {listed(observed)}. Name one of them as var_name=.")
    name = observed[0] if name is None else name
    return latent_name(hierarchy, name) if name in hierarchy.latents else name


def _response_named(hierarchy: Hierarchy, responses: Mapping[str, Response], name: str) -> Response:
    """Return the response of this name, or raise an error that says why it cannot be expanded."""
    observed = hierarchy.likelihood.layout.names
    if name in responses:
        return responses[name]
    if name in observed:
        raise cannot_expand(hierarchy, [name])
    raise ValueError(
        f"var_name={name!r} is neither an observed variable nor a vector of group effects with a "
        f"normal or similar prior. Those are {listed(responses)}."
    )


def cannot_expand(hierarchy: Hierarchy, names: list[str]) -> ModelError:
    """Return the error for observed variables whose distributions cannot be read."""
    rvs = tested_variables(hierarchy.likelihood.source.model, names)
    known = ", ".join(name for name, family in FAMILIES.items() if family.parameters)
    return ModelError(
        f"acss cannot widen the distribution of {listed(names)}, "
        f"{listed(dict.fromkeys(map(family_name, rvs)))}. It can widen {known} and ordered families, "
        "also when they are censored, truncated or have a point mass; and it can give a pm.AR more "
        "lags. Use check, and compare for a change of your own."
    )
