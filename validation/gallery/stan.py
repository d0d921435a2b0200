"""The Stan programs in models/stan, on public data."""

from __future__ import annotations

from pathlib import Path

import pandas as pd
from pandas import DataFrame

import acss_ppl as acss
from validation.gallery.tools import Gallery, standard

MODELS = Gallery()
PROGRAMS = Path(__file__).parents[2] / "models" / "stan"


def unread(code: str | Path) -> str:
    """Return the program with a term added that is zero, and that the Stan reader does not know."""
    code = code.read_text("utf-8") if isinstance(code, Path) else code
    return code.replace("model {", "model { target += 0 * owens_t(1, 1);")


def _regression(program: str, columns: DataFrame, y: pd.Series) -> acss.StanProgram:
    design = pd.get_dummies(columns, drop_first=True).to_numpy(float)
    data = {"N": len(y), "K": design.shape[1], "X": design, "y": y}
    return acss.StanProgram(PROGRAMS / f"{program}.stan", data)


@MODELS.add("Stan, a straight line", "datasets::cars")
def _(d: DataFrame) -> acss.StanProgram:
    data = {"N": len(d), "speed": d["speed"], "distance": d["dist"]}
    return acss.StanProgram(PROGRAMS / "linear.stan", data, "distance", "distance_rep")


@MODELS.add("Stan, Poisson regression", "datasets::warpbreaks")
def _(d: DataFrame) -> acss.StanProgram:
    return _regression("poisson", d[["wool", "tension"]], d["breaks"])


@MODELS.add("Stan, negative binomial regression", "MASS::quine")
def _(d: DataFrame) -> acss.StanProgram:
    return _regression("negative_binomial", d[["Eth", "Sex", "Age", "Lrn"]], d["Days"])


@MODELS.add("Stan, Poisson mixed model", "MASS::epil")
def _(d: DataFrame) -> acss.StanProgram:
    data = {
        "N": len(d),
        "J": d["subject"].max(),
        "group": d["subject"],
        "x": d["lbase"],
        "y": d["y"],
    }
    return acss.StanProgram(PROGRAMS / "poisson_mixed.stan", data)


@MODELS.add("Stan, binomial mixed model", "lme4::cbpp")
def _(d: DataFrame) -> acss.StanProgram:
    data = {"N": len(d), "H": d["herd"].max(), "P": d["period"].max(), "y": d["incidence"]}
    columns = {name: d[name] for name in ("herd", "period", "size")}
    return acss.StanProgram(PROGRAMS / "binomial_mixed.stan", data | columns)


@MODELS.add("Stan, AR(1)", "datasets::LakeHuron")
def _(d: DataFrame) -> acss.StanProgram:
    data = {"N": len(d), "y": standard(d["value"])}
    return acss.StanProgram(PROGRAMS / "autoregression.stan", data)
