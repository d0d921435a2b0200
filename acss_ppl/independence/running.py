"""One test of conditional independence, once its inputs are read. It raises no warnings."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

from acss_ppl.checks.statistic import Statistic
from acss_ppl.independence.assumption import assumes_few_confounders, misfit_warnings
from acss_ppl.independence.fixed import Fixed
from acss_ppl.independence.model_for_x import DESCRIPTIONS, ModelForX
from acss_ppl.independence.options import Options
from acss_ppl.independence.statistics import built_in, weights_for
from acss_ppl.results.result import Result
from acss_ppl.workflow.pipeline import run_test

_MOST_BYTES_OF_COPIES = 1e9
FEW_CONFOUNDERS = (
    "With so many columns, the test assumes that the confounders are few, or stand out."
)


@dataclass(frozen=True, repr=False, eq=False)
class IndependenceResult(Result):
    """Its `details` add x's `family`, the `columns` of z that were picked, and any `misfit`."""

    def lines(self) -> list[str]:
        heading, *rest = super().lines()
        model = f"model for x: {DESCRIPTIONS[self.details['family']]}"
        if "columns" in self.details:
            model += f" on {len(self.details['columns'])} of the columns of z"
        return [heading, model, *rest]


def run_crt(
    model: ModelForX,
    fixed: Fixed,
    as_given: Callable[[], tuple[Any, Any]],
    options: Options,
    seed: int,
    notes: Iterable[str] = (),
) -> IndependenceResult:
    """`as_given` returns y and z as a user's statistic gets them. `notes` become warnings."""
    weights = None
    if callable(function := options.statistic):
        y, z = as_given()
        statistic = Statistic(lambda x: function(x[: fixed.n_labelled], y, z), options.alternative)
        statistic.name = Statistic(function, None).name
    else:
        weights = weights_for(function, model, fixed)
        statistic = built_in(function, model, weights, options.alternative)
        statistic.name = function
    is_redrawn = model.conditioned.target is not None and model.conditioned.target.exact
    result = run_test(
        model.conditioned,
        statistic,
        options.sampling,
        seed,
        options.progressbar,
        # The check needs the copies, unless it can draw its own.
        max_memory=_MOST_BYTES_OF_COPIES if is_redrawn or not options.check else float("inf"),
    )
    misfit = misfit_warnings(model, fixed, result, function, weights) if options.check else ()
    details: dict[str, Any] = result.details | {"family": model.family, "misfit": bool(misfit)}
    if model.active is not None and model.columns is not None:
        names = fixed.covariates.table.names
        details["columns"] = [names[k] for k in sorted(set(model.columns.sources))]
    if assumes_few_confounders(model, fixed):
        details["notes"] = [*details.get("notes", ()), FEW_CONFOUNDERS]
    warnings = tuple(dict.fromkeys([*notes, *model.warnings, *result.warnings, *misfit]))
    return IndependenceResult(**vars(replace(result, details=details, warnings=warnings)))
