"""Hierarchical and latent-variable models."""

from __future__ import annotations

from typing import Any

import bambi as bmb
import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pandas import DataFrame

from validation.gallery.tools import Gallery, index, linear, standard

MODELS = Gallery()


@MODELS.add("Varying intercepts, centred", "HLMdiag::radon")
def _(d: DataFrame) -> None:
    county = index(d["county.name"], "county")
    a = pm.Normal("a", pm.Normal("mu", 0, 10), pm.Exponential("tau", 1), dims="county")
    mean = a[county] + pm.Normal("b", 0, 10) * pm.Data("floor", d["basement"].to_numpy(float))
    pm.Normal("log_radon", mean, pm.Exponential("sigma", 1), observed=d["log.radon"])


@MODELS.add("One-way random effects", "lme4::Dyestuff")
def _(d: DataFrame) -> None:
    batch = index(d["Batch"], "batch")
    means = pm.Normal("means", pm.Normal("mu", 1500, 500), pm.HalfNormal("tau", 100), dims="batch")
    pm.Normal("yield", means[batch], pm.HalfNormal("sigma", 100), observed=d["Yield"])


@MODELS.add("Correlated slopes, LKJ", "lme4::sleepstudy")
def _(d: DataFrame) -> None:
    subject = index(d["Subject"], "subject")
    root, _, _ = pm.LKJCholeskyCov("root", n=2, eta=2, sd_dist=pm.Exponential.dist(1 / 25, shape=2))
    effects = pm.Normal("fixed", [250, 0], 50) + pt.dot(root, pm.Normal("z", shape=(2, 18))).T
    mean = effects[subject, 0] + effects[subject, 1] * d["Days"].values
    pm.Normal("reaction", mean, pm.HalfNormal("sigma", 50), observed=d["Reaction"])


@MODELS.add("Varying slopes, Bambi", "nlme::Orthodont")
def _(d: DataFrame) -> Any:
    return bmb.Model("distance ~ years + Sex + (years|Subject)", d.assign(years=d["age"] - 11))


@MODELS.add("Crossed effects", "lme4::Penicillin")
def _(d: DataFrame) -> None:
    mean = pm.Normal("mu", 20, 10)
    for name in ("plate", "sample"):
        codes = index(d[name], f"{name}s")
        mean = mean + pm.Normal(name, 0, pm.HalfNormal(f"{name}_sd", 3), dims=f"{name}s")[codes]
    pm.Normal("diameter", mean, pm.HalfNormal("sigma", 3), observed=d["diameter"])


@MODELS.add("Nested effects, centred", "lme4::Pastes")
def _(d: DataFrame) -> None:
    cask = index(d["sample"], "cask")
    batch = index(d.groupby("sample")["batch"].first(), "batch")
    batches = pm.Normal(
        "batches", pm.Normal("mu", 60, 20), pm.HalfNormal("batch_sd", 5), dims="batch"
    )
    casks = pm.Normal("casks", batches[batch], pm.HalfNormal("cask_sd", 5), dims="cask")
    pm.Normal("strength", casks[cask], pm.HalfNormal("sigma", 5), observed=d["strength"])


@MODELS.add("Binomial mixed model, Bambi", "lme4::cbpp")
def _(d: DataFrame) -> Any:
    return bmb.Model("p(incidence, size) ~ C(period) + (1|herd)", d, family="binomial")


@MODELS.add("Poisson, effects for patients and visits", "MASS::epil")
def _(d: DataFrame) -> None:
    patient = index(d["subject"], "patient")
    of_patient = pm.HalfNormal("patient_sd") * pm.Normal("patient_z", dims="patient")
    of_visit = pm.HalfNormal("visit_sd") * pm.Normal("visit_z", shape=len(d))
    predictor = linear(d[["lbase", "trt", "lage", "V4"]], 1) + of_patient[patient] + of_visit
    pm.Poisson("seizures", pt.exp(predictor), observed=d["y"])


@MODELS.add("Meta-analysis, known errors", "HSAUR::BCG")
def _(d: DataFrame) -> None:
    ill = d[["BCGTB", "NoVaccTB"]].to_numpy(float)
    total = d[["BCGVacc", "NoVacc"]].to_numpy(float)
    counts = np.hstack([ill, total - ill])
    effects = pm.Normal("effects", pm.Normal("mu", 0, 2), pm.HalfNormal("tau"), shape=len(d))
    pm.Normal(
        "log_odds_ratio",
        effects,
        np.sqrt(np.sum(1 / counts, axis=1)),
        observed=np.log(counts) @ [1, -1, -1, 1],
    )


@MODELS.add("Binomial, an effect for each row", "lme4::cbpp")
def _(d: DataFrame) -> None:
    logits = pm.Normal("mu", 0, 2) + pm.HalfNormal("tau") * pm.Normal("z", shape=len(d))
    pm.Binomial("incidence", d["size"].values, logit_p=logits, observed=d["incidence"])


@MODELS.add("Normal means of eight trials", "HSAUR::toothpaste")
def _(d: DataFrame) -> None:
    d = d[:8]
    errors = np.sqrt(d["sdA"] ** 2 / d["nA"] + d["sdB"] ** 2 / d["nB"]).to_numpy()
    effects = pm.Normal("effects", pm.Normal("mu", 0, 2), pm.HalfCauchy("tau", 0.5), shape=8)
    pm.Normal("difference", effects, errors, observed=d["meanA"] - d["meanB"])


@MODELS.add("Yes/no data, crossed effects of 7 and 6 levels", "lme4::VerbAgg")
def _(d: DataFrame) -> None:
    d = d[d["id"] <= 7]
    logits = pm.Normal("mu", 0, 1.5)
    for name, labels in (("person", d["id"]), ("act", d["btype"] + d["situ"])):
        codes = index(labels, f"{name}s")
        logits = (
            logits + pm.Normal(name, 0, pm.Exponential(f"{name}_sd", 1), dims=f"{name}s")[codes]
        )
    pm.Bernoulli("yes", logit_p=logits, observed=d["r2"] == "Y")


@MODELS.add("Beta-binomial hierarchy", "pscl::EfronMorris")
def _(d: DataFrame) -> None:
    index(d["name"], "player")
    centre = pm.Uniform("centre")
    size = pt.exp(pm.Exponential("log_size", 1.5))
    rates = pm.Beta("rates", centre * size, (1 - centre) * size, dims="player")
    pm.Binomial("hits", 45, rates, observed=d.sort_values("name")["r"])


@MODELS.add("Gamma-Poisson hierarchy", "MASS::ships")
def _(d: DataFrame) -> None:
    d = d[d["service"] > 0]
    rates = pm.Gamma("rates", pm.Exponential("shape", 1), pm.Gamma("rate", 0.1, 1), shape=len(d))
    pm.Poisson("incidents", rates * d["service"].values / 1000, observed=d["incidents"])


@MODELS.add("Item response, two parameters", "psych::lsat6")
def _(d: DataFrame) -> None:
    answers = d.drop(columns="rownames").to_numpy(int)[::5]
    skill = pm.Normal("skill", shape=(len(answers), 1))
    slope = pm.LogNormal("slope", 0, pm.HalfNormal("slope_sd", 0.5), shape=5)
    difficulty = pm.Normal(
        "difficulty", pm.Normal("mu", 0, 2), pm.HalfNormal("difficulty_sd", 2), shape=5
    )
    pm.Bernoulli("right", logit_p=slope * (skill - difficulty), observed=answers)


@MODELS.add("Horseshoe regression", "MASS::UScrime")
def _(d: DataFrame) -> None:
    design = standard(d.drop(columns=["rownames", "y"]))
    scales = pm.HalfStudentT("tau", 2, 0.1) * pm.HalfStudentT("lam", 5, 1, shape=15)
    mean = pm.Normal("a") + pt.dot(design, scales * pm.Normal("z", shape=15))
    pm.Normal("crime", mean, pm.HalfNormal("sigma"), observed=standard(np.log(d["y"])))


@MODELS.add("Missing covariate", "datasets::airquality")
def _(d: DataFrame) -> None:
    ozone = pm.Normal(
        "ozone", pm.Normal("mu"), pm.HalfNormal("tau"), observed=standard(np.log(d["Ozone"]))
    )
    mean = pm.Normal("a") + pm.Normal("b") * ozone
    pm.Normal("temperature", mean, pm.HalfNormal("sigma"), observed=standard(d["Temp"]))


@MODELS.add("Discrete change point", "boot::coal")
def _(d: DataFrame) -> None:
    years = np.arange(1851, 1963)
    is_early = years <= pm.DiscreteUniform("change", 1851, 1962)
    rate = pt.switch(is_early, pm.Exponential("early", 1), pm.Exponential("late", 1))
    pm.Poisson("disasters", rate, observed=np.bincount(d["date"].to_numpy(int) - 1851))


@MODELS.add("Continuous change point", "datasets::Nile")
def _(d: DataFrame) -> None:
    means = pm.Normal("means", 900, 300, shape=2)
    mean = pt.switch(d["time"].values < pm.Uniform("change", 1871, 1970), means[0], means[1])
    pm.Normal("flow", mean, pm.HalfNormal("sigma", 200), observed=d["value"])


@MODELS.add("Local level", "datasets::Nile")
def _(d: DataFrame) -> None:
    level = pm.GaussianRandomWalk(
        "level", sigma=pm.HalfNormal("step", 100), init_dist=pm.Normal.dist(1000, 300), shape=100
    )
    pm.Normal("flow", level, pm.HalfNormal("sigma", 200), observed=d["value"])


@MODELS.add("Stochastic volatility", "MASS::SP500")
def _(d: DataFrame) -> None:
    log_sd = pm.GaussianRandomWalk(
        "log_sd", sigma=pm.Exponential("step", 10), init_dist=pm.Normal.dist(0, 2), shape=250
    )
    pm.StudentT(
        "returns",
        nu=pm.Exponential("nu", 0.1),
        sigma=pt.exp(log_sd),
        observed=d["dat"].values[-250:],
    )


@MODELS.add("Hilbert-space GP", "MASS::mcycle")
def _(d: DataFrame) -> None:
    kernel = pm.Exponential("size", 1) ** 2 * pm.gp.cov.Matern52(
        1, ls=pm.LogNormal("length", 2, 0.7)
    )
    curve = pm.gp.HSGP(m=[30], c=1.5, cov_func=kernel).prior("f", X=d[["times"]].values)
    pm.Normal("acceleration", curve, pm.Exponential("sigma", 1), observed=standard(d["accel"]))


@MODELS.add("Latent GP for counts", "datasets::discoveries")
def _(d: DataFrame) -> None:
    d = d[:40]
    kernel = pm.HalfNormal("size") ** 2 * pm.gp.cov.Matern32(1, ls=pm.LogNormal("length", 2.5, 0.5))
    curve = pm.gp.Latent(cov_func=kernel).prior("f", X=d[["time"]].to_numpy(float))
    pm.Poisson("discoveries", pt.exp(pm.Normal("a", 1, 1) + curve), observed=d["value"])


@MODELS.add("Mixture with explicit labels", "datasets::faithful")
def _(d: DataFrame) -> None:
    minutes = d["eruptions"].values[:100]
    label = pm.Categorical("label", pm.Dirichlet("w", [1, 1]), shape=100)
    means = pm.Normal("means", [2, 4.5], 1)
    pm.Normal("minutes", means[label], pm.HalfNormal("sigma", 1, shape=2)[label], observed=minutes)
