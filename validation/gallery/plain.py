"""Regressions, series and mixtures with a few parameters."""

from __future__ import annotations

from typing import Any

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
from pandas import DataFrame

from validation.gallery.tools import Gallery, linear, standard

MODELS = Gallery()
ORDERED = pm.distributions.transforms.ordered


@MODELS.add("Linear regression", "datasets::cars")
def _(d: DataFrame) -> None:
    mean = pm.Normal("a", 0, 50) + pm.Normal("b", 0, 10) * d["speed"].values
    pm.Normal("dist", mean, pm.HalfNormal("sigma", 30), observed=d["dist"])


@MODELS.add("Linear regression, Bambi", "datasets::mtcars")
def _(d: DataFrame) -> Any:
    return bmb.Model("mpg ~ wt + hp", d)


@MODELS.add("Student t regression", "datasets::stackloss")
def _(d: DataFrame) -> None:
    mean = linear(d[["Air.Flow", "Water.Temp", "Acid.Conc."]], 10, 15)
    pm.StudentT("loss", nu=4, mu=mean, sigma=pm.HalfNormal("sigma", 5), observed=d["stack.loss"])


@MODELS.add("Michaelis-Menten curve", "datasets::Puromycin")
def _(d: DataFrame) -> None:
    top = pm.LogNormal("top", 5, 1, shape=2)
    half = pm.LogNormal("half", -2, 1)
    mean = (
        top[(d["state"] == "treated").to_numpy(int)] * d["conc"].values / (half + d["conc"].values)
    )
    pm.Normal("rate", mean, pm.HalfNormal("sigma", 20), observed=d["rate"])


@MODELS.add("Gamma regression", "datasets::trees")
def _(d: DataFrame) -> None:
    shape = pm.LogNormal("shape", 3, 2)
    mean = pm.math.exp(linear(np.log(d[["Girth", "Height"]]), 1, 3))
    pm.Gamma("volume", shape, shape / mean, observed=d["Volume"])


@MODELS.add("Beta regression", "betareg::GasolineYield")
def _(d: DataFrame) -> None:
    mean = pm.math.sigmoid(linear(d[["temp", "pressure"]]))
    pm.Beta("yield", mu=mean, nu=pm.LogNormal("precision", 3, 2), observed=d["yield"])


@MODELS.add("Logistic regression", "carData::Wells")
def _(d: DataFrame) -> None:
    predictor = linear(d[["distance", "arsenic", "education"]])
    pm.Bernoulli("switch", logit_p=predictor, observed=d["switch"] == "yes")


@MODELS.add("Binomial probit", "MASS::menarche")
def _(d: DataFrame) -> None:
    pm.Binomial(
        "reached", d["Total"].values, pm.math.invprobit(linear(d["Age"])), observed=d["Menarche"]
    )


@MODELS.add("Poisson regression, Bambi", "datasets::warpbreaks")
def _(d: DataFrame) -> Any:
    return bmb.Model("breaks ~ wool * tension", d, family="poisson")


@MODELS.add("Negative binomial regression", "MASS::quine")
def _(d: DataFrame) -> None:
    mean = pm.math.exp(linear(d[["Eth", "Sex", "Age", "Lrn"]]))
    pm.NegativeBinomial("days", mu=mean, alpha=pm.Exponential("alpha", 0.5), observed=d["Days"])


@MODELS.add("Zero-inflated Poisson", "pscl::bioChemists")
def _(d: DataFrame) -> None:
    mean = pm.math.exp(linear(d[["fem", "mar", "kid5", "ment"]]))
    pm.ZeroInflatedPoisson("articles", pm.Beta("psi", 2, 2), mean, observed=d["art"])


@MODELS.add("Ordered logit", "MASS::housing")
def _(d: DataFrame) -> None:
    d = d.loc[d.index.repeat(d["Freq"])]
    design = pd.get_dummies(d[["Infl", "Type", "Cont"]], drop_first=True).to_numpy(float)
    cuts = pm.Normal("cuts", 0, 2, shape=2, transform=ORDERED, initval=[-1, 1])
    level = d["Sat"].map({"Low": 0, "Medium": 1, "High": 2}).to_numpy(int)
    pm.OrderedLogistic(
        "satisfaction", pm.math.dot(design, pm.Normal("b", shape=6)), cuts, observed=level
    )


@MODELS.add("Softmax regression, Bambi", "datasets::iris")
def _(d: DataFrame) -> Any:
    return bmb.Model(
        "Species ~ width", d.rename(columns={"Sepal.Width": "width"}), family="categorical"
    )


@MODELS.add("Tobit", "AER::Affairs")
def _(d: DataFrame) -> None:
    uncensored = pm.Normal.dist(
        linear(d[["age", "yearsmarried", "religiousness", "rating"]], 5), pm.HalfNormal("sigma", 10)
    )
    pm.Censored("affairs", uncensored, lower=0, upper=None, observed=d["affairs"].to_numpy(float))


@MODELS.add("Weibull survival, randomly censored", "survival::cancer")
def _(d: DataFrame) -> None:
    years = d["time"].values / 365
    uncensored = pm.Weibull.dist(pm.LogNormal("shape"), pm.math.exp(linear(d[["age", "sex"]])))
    pm.Censored(
        "years",
        uncensored,
        lower=None,
        upper=np.where(d["status"] == 1, years, np.inf),
        observed=years,
    )


@MODELS.add("Normal mixture", "datasets::faithful")
def _(d: DataFrame) -> None:
    means = pm.Normal("means", 70, 20, shape=2, transform=ORDERED, initval=[55, 80])
    pm.NormalMixture(
        "waiting",
        pm.Dirichlet("w", [1, 1]),
        means,
        pm.HalfNormal("sigma", 10, shape=2),
        observed=d["waiting"],
    )


@MODELS.add("AR(2)", "datasets::LakeHuron")
def _(d: DataFrame) -> None:
    rho = pm.Normal("rho", shape=3)
    sigma = pm.HalfNormal("sigma")
    pm.AR(
        "level",
        rho,
        sigma,
        constant=True,
        init_dist=pm.Normal.dist(0, 2),
        observed=standard(d["value"]),
    )


@MODELS.add("GARCH(1, 1)", "MASS::SP500")
def _(d: DataFrame) -> None:
    alpha = pm.Uniform("alpha")
    beta = pm.Uniform("beta", 0, 1 - alpha)
    omega = pm.HalfNormal("omega")
    pm.GARCH11("returns", omega, alpha, beta, initial_vol=1.0, observed=d["dat"].values[-300:])


@MODELS.add("Median regression, Laplace errors", "quantreg::engel")
def _(d: DataFrame) -> None:
    pm.Laplace(
        "food", linear(d["income"], 300, 600), pm.HalfNormal("b", 200), observed=d["foodexp"]
    )


@MODELS.add("Uniform(0, θ)", "datasets::randu")
def _(d: DataFrame) -> None:
    pm.Uniform("x", 0, pm.LogNormal("top"), observed=d["x"])
