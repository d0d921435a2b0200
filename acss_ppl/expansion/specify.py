"""Makes the `Specification` that a family, a link and terms ask for, or says why there is none."""

from __future__ import annotations

import numpy as np

from acss_ppl.base.arrays import Array
from acss_ppl.base.errors import listed
from acss_ppl.engine.graphs.graphs import evaluate
from acss_ppl.expansion.distribution import (
    CENSORED,
    CORRELATION,
    HURDLE,
    INFLATED,
    TRUNCATED,
)
from acss_ppl.expansion.links import OF_CHANCES
from acss_ppl.expansion.response import Response
from acss_ppl.expansion.specification import (
    CONTINUOUS_KINDS,
    PREFIXES,
    Specification,
    limits_of,
    split_family,
)
from acss_ppl.model.autoregression import FAMILY_NAMES
from acss_ppl.model.design.terms import (
    AUTOREGRESSION,
    LAG,
    POINT_MASS,
    ZEROS,
    Term,
)
from acss_ppl.model.families import (
    FAMILIES,
    Family,
)

_PRINTED_PRECISION = 1e-5
"""The relative tolerance on the value in `mass(...)`, since a formula shows six digits of a number."""


def specify(response: Response, family: str, link: str, terms: tuple[Term, ...]) -> Specification:
    """Return the specification that an expansion asks for, or raise a `ValueError` that says why not."""
    parent = response.distribution
    prefix, plain = split_family(family)
    chosen = _family_named(plain, response) if plain else parent.family
    if any(term.function == LAG for term in terms):
        raise ValueError(
            f"Only a pm.AR can gain a lag(...), and {response.name!r} is none. For errors that depend "
            "on earlier ones, use ar(t)."
        )
    mass = _location_of_the_mass(response, terms)
    has_a_mass = bool(parent.zeros) or mass is not None
    # A formula for `zeros` implies a point mass. `parent.zeros` is the kind that the user has, or "".
    if not prefix and not has_a_mass and any(term.parameter == ZEROS for term in terms):
        prefix = INFLATED if chosen.is_discrete else HURDLE
    if prefix == parent.zeros or (prefix in (TRUNCATED, CENSORED) and parent.bounds(prefix)):
        prefix = ""
    if link and link not in response.possible_links:
        raise ValueError(
            f"link={link!r} is not a link of {response.name!r}, which can have "
            f"{listed(response.possible_links)}."
        )
    link = "" if link == response.links[response.linked_role] else link
    is_autoregressive = any(term.function == AUTOREGRESSION for term in terms)
    specification = Specification(
        response,
        family=chosen,
        prefix=prefix,
        link=link,
        has_new_autoregression=is_autoregressive,
        mass=mass,
    )
    if reason := _why_impossible(specification):
        raise ValueError(f"{response.name!r} cannot be given {_change(specification)}: {reason}.")
    return specification


def _location_of_the_mass(response: Response, terms: tuple[Term, ...]) -> float | None:
    """Return the value in the data that a term `mass(...)` names, to the six digits that are printed."""
    masses = [term for term in terms if term.function == POINT_MASS]
    if not masses:
        return None
    term = masses[0]
    if len(masses) > 1 or term.parameter != ZEROS or term.group or response.y is None:
        raise ValueError(
            f"The term {term.formula!r} must be the only one of its kind, in a formula for an observed "
            f"variable such as 'zeros ~ {term.components[0].formula}'."
        )
    values, counts = np.unique(response.y, return_counts=True)
    is_named = np.isclose(values, term.components[0].number, rtol=_PRINTED_PRECISION, atol=0)
    if not is_named.any():
        raise ValueError(
            f"The term {term.formula!r} names a value that {response.name!r} never has."
        )
    return float(values[np.argmax(counts * is_named)])


def _change(specification: Specification) -> str:
    """Return what a specification changes, as a phrase for an error message."""
    changes = []
    if specification.link:
        changes.append(f"the link {specification.link}")
    if specification.has_new_autoregression:
        changes.append("autoregressive errors")
    if specification.mass is not None:
        changes.append("a point mass")
    if specification.changes_the_family or specification.prefix or not changes:
        changes.insert(0, f"the family {specification.name}")
    return " with ".join(changes)


def possible_families(response: Response) -> list[Family]:
    """Return the plain families that describe the same kind of data."""
    kind = response.distribution.family.kind
    kinds = CONTINUOUS_KINDS if kind in CONTINUOUS_KINDS and response.y is not None else (kind,)
    declared = response.distribution.family
    return [
        family
        for family in FAMILIES.values()
        if family.kind in kinds
        and family.parameters
        and (family.fixed == declared.fixed or not family.fixed)
    ]


def _family_named(name: str, response: Response) -> Family:
    """Return the family with this name in PyMC or Bambi. Raise `ValueError` if it does not suit."""
    families = possible_families(response)
    for family in families:
        if name.lower() in (family.name.lower(), family.bambi or None):
            return family
    names = listed(family.name for family in families) or "no other family"
    raise ValueError(
        f"family={name!r} is no family for {response.name!r}, which can have {names}. A name may "
        f"start with one of {listed(PREFIXES)}."
    )


def _why_impossible(specification: Specification) -> str:
    """Return a clause that says why the response cannot have a specification, or "" if it can."""
    y = specification.response.y
    if y is None:  # The response is a vector of group effects, and has no data.
        is_more_than_a_family = specification.prefix or specification.has_new_autoregression
        return "group effects take only another family" if is_more_than_a_family else ""
    return (
        _why_no_mass(specification)
        or _why_no_autoregression(specification)
        or _why_no_prefix(specification)
        or _why_no_imputation(specification)
        or _why_the_data_forbid_it(specification, y)
    )


def _kind_of_point_mass(specification: Specification) -> str:
    """Return `INFLATED` or `HURDLE` if the expanded distribution has a point mass, and else ""."""
    if specification.mass is not None:
        return HURDLE
    if specification.prefix in (INFLATED, HURDLE):
        return specification.prefix
    return specification.parent.zeros


def _has_bounds(specification: Specification) -> bool:
    """Tell whether the user's distribution is censored or truncated."""
    return bool(specification.parent.bounds(CENSORED) or specification.parent.bounds(TRUNCATED))


def _why_no_autoregression(specification: Specification) -> str:
    """Return why its autoregressive errors, new or old, are impossible; "" if they are not."""
    block = specification.response.block
    has_them_already = CORRELATION in specification.parent.parameters
    if not (specification.has_new_autoregression or has_them_already):
        return ""
    is_wrapped = (
        _kind_of_point_mass(specification) or specification.prefix or _has_bounds(specification)
    )
    if specification.family.name not in FAMILY_NAMES or is_wrapped:
        return f"autoregressive errors need a plain {listed(FAMILY_NAMES)}"
    if specification.has_new_autoregression and has_them_already:
        return "it has autoregressive errors already"
    if block.missing or len(block.shape) != 1:
        return "they need a vector of data with no missing values"
    return ""


def _why_no_prefix(specification: Specification) -> str:
    """Return why the family cannot have its point mass or its bounds; "" if it can."""
    family = specification.family
    prefix = specification.prefix
    fixed = specification.parent.fixed
    zeros = _kind_of_point_mass(specification)
    # `width` is 0 unless a row has a vector of means, shares or thresholds.
    if prefix and (specification.response.width or family.kind == "binary"):
        return "its data can have no point mass and no bounds"
    if prefix in (INFLATED, HURDLE) and _has_bounds(specification):
        return "it is censored or truncated"
    if zeros == HURDLE and family.is_discrete and family.with_zeros(HURDLE) is None:
        return "a hurdle for counts needs a Poisson or a NegativeBinomial"
    if zeros == INFLATED and not family.is_discrete:
        return "continuous data with a mass at zero need a Hurdle"
    if prefix == HURDLE and "mass" in fixed and evaluate([fixed["mass"]])[0].any():
        return "its point mass is not at zero"
    return ""


def _why_no_imputation(specification: Specification) -> str:
    """Return why its missing values could not be sampled; "" if they can, or if there are none."""
    has_a_new_mass = specification.adds_zeros or specification.prefix == CENSORED
    if (
        specification.response.block.missing
        and has_a_new_mass
        and not specification.family.is_discrete
    ):
        return "PyMC cannot impute continuous values beside a point mass, so drop the rows that have none"
    return ""


def _why_the_data_forbid_it(specification: Specification, y: Array) -> str:
    """Return why the data `y` rule out the family, its bounds or its link; "" if they do not."""
    response = specification.response
    family = specification.family
    fixed = specification.parent.fixed
    zeros = _kind_of_point_mass(specification)
    has_another_mass = bool(zeros) and specification.mass is None
    if specification.mass is not None:
        y = y[y != specification.mass]
    location = evaluate([fixed["mass"]])[0] if "mass" in fixed else 0
    off_the_mass = y[~np.isin(y, location)] if has_another_mass else y
    least = off_the_mass.min(initial=np.inf)
    if family.kind == "positive" and (least < 0 or (least == 0 and not _has_bounds(specification))):
        return f"its smallest value is {least:g}"
    if specification.prefix == TRUNCATED and (y.min() <= 0 or zeros):
        return "that rules out the values of zero or less that it has"
    if specification.prefix == CENSORED and (
        has_another_mass or limits_of(response) == (None, None)
    ):
        return "no rows are piled on its least or its greatest value"
    has_a_new_link_of_amounts = specification.link and specification.link not in OF_CHANCES
    if has_a_new_link_of_amounts and not response.typical_value > 0:
        return "its mean is not positive"
    is_one_vector = family.kind == "joint" and len(response.block.shape) < 2
    if is_one_vector and specification.changes_the_family:
        return "it is a single vector"
    return ""


def _why_no_mass(specification: Specification) -> str:
    """Return why a term `mass(...)` is impossible; "" if it is not, or if there is none."""
    if specification.mass is None:
        return ""
    response = specification.response
    parent = specification.parent
    if specification.family.kind not in (*CONTINUOUS_KINDS, "proportion"):
        return "mass(...) is for continuous data with one value a row"
    if parent.zeros or specification.prefix in (INFLATED, HURDLE):
        return "it has a point mass already"
    if parent.bounds(TRUNCATED):
        return "it is truncated"
    if specification.prefix == CENSORED and specification.mass in limits_of(response):
        return "it is censored at that value"
    return ""
