"""Finds the effect or the parameter that `mend`'s argument `focus` names."""

from __future__ import annotations

from acss_ppl.base.errors import listed
from acss_ppl.mending.estimates import Parameters
from acss_ppl.mending.search import Search
from acss_ppl.model.families import MEAN


def label_of_the_focus(search: Search, focus: str | None) -> str | None:
    """Return the row of `.effects` or `.estimates` that `focus` names. Raise `ValueError` if none."""
    if focus is None:
        return None
    if not isinstance(focus, str):
        raise TypeError(f"focus must be one name in quotes; got {focus!r}.")
    effects = _labelled_effects(search, focus)
    matches = [label for label, _ in effects if label == focus]
    if not matches:
        matches = [label for label, variable in effects if variable == focus]
    if len(matches) > 1:
        raise ValueError(f"focus={focus!r} has several effects. Name one of {listed(matches)}.")
    if matches:
        return matches[0]
    model = search.first.model
    parameters = Parameters(model.hierarchy).labels
    scalars = [d.name for d in model.source.model.deterministics if not d.type.ndim]
    if focus in (*parameters, *scalars):
        return focus
    known = dict.fromkeys([*(label for label, _ in effects), *parameters, *scalars])
    raise ValueError(
        f"focus={focus!r} is no covariate of the model's mean, no top-level parameter and no scalar "
        f"Deterministic. Those are {listed(known)}."
    )


def _labelled_effects(search: Search, focus: str) -> list[tuple[str, str]]:
    """Return the label and the variable of each effect in the user's model.

    Raise `ValueError` if `focus` is a variable whose effect is left out.
    """
    first = search.first
    labelled = []
    for name in first.expansion_caches:
        effects = search.effects(first, name)
        numeric = first.numeric(name)
        n_outcomes = max(numeric.specification.predictor_widths[MEAN], 1)
        for contrast in effects.contrasts(numeric.expansion.terms):
            labels = effects.labels_of(contrast, n_outcomes)
            labelled += [(label, contrast.variable) for label in labels]
        if focus in effects.left_out:
            raise ValueError(
                f"The effect of {focus!r} cannot be had, because {effects.left_out[focus]}."
            )
    return labelled
