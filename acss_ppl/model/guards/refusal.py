"""A failed precondition that chance cannot explain."""

from __future__ import annotations

from collections.abc import Iterable

from acss_ppl.base.errors import ModelError, NoVerdict


class Refusal(NoVerdict):
    """A reason for which a model is refused, if the data are its own.

    For a data set that a study simulated it only withholds the verdict, so that the study goes on.
    """


def refuse(reasons: Iterable[str]) -> None:
    """Raise the first `Refusal` among the reasons as a `ModelError`."""
    for reason in reasons:
        if isinstance(reason, Refusal):
            raise ModelError(str(reason))
