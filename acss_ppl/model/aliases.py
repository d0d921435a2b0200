"""The types of the models that users pass, for annotations."""

from __future__ import annotations

from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    import bambi as bmb
    import pymc as pm

    from acss_ppl.model.adapters.interface import Simulable
    from acss_ppl.model.reading.source import Foreign

ModelWithDensity: TypeAlias = "pm.Model | bmb.Model | Foreign"
"""A PyMC or a Bambi model, a `StanProgram` or a `Counted`."""
ModelLike: TypeAlias = "ModelWithDensity | Simulable"
"""Any model that `check` takes: one with a density, or a `Simulated`."""
