"""Write samples of the file format of whichever `acss_ppl` is on the path.

Run it once for each release that changes the format, with that release's code:

    python tests/data/make_samples.py FORMAT tests/data

Each sample is compressed with xz. `samples-format-FORMAT.json` records what the objects held before they
were saved, which is what `tests/results/files/test_released_formats.py` expects of them.
"""

import json
import lzma
import pickle
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import acss_ppl as acss

OPTIONS = {"n_copies": 39, "random_seed": 1, "progressbar": False, "cores": 1}
N_ROWS = 60


def every_family():
    """Check five responses of different families, with every kind of column."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=N_ROWS).round(2)
    covariates = {"x": x, "colour": np.resize(["red", "green", "blue"], N_ROWS)}
    counts = rng.poisson(30, N_ROWS) * (rng.random(N_ROWS) < 0.7)
    pairs = rng.normal(size=(N_ROWS, 2)) @ [[1, 0.9], [0, 0.4]]
    with pm.Model(coords={"day": pd.date_range("2024-01-01", periods=N_ROWS)}) as model:
        slope = pm.Normal("slope", 0, 5, shape=3)
        height = x + x**2 + rng.normal(0, 0.5, N_ROWS)
        pm.Normal("height", slope[0] * x, pm.HalfNormal("sigma", 5), observed=height, dims="day")
        rate = pm.Gamma("rate", 3, 0.1)
        pm.ZeroInflatedPoisson("count", pm.Beta("psi", 2, 2), rate, observed=counts)
        grades = np.digitize(x + rng.logistic(size=N_ROWS), [-1, 1])
        pm.OrderedLogistic("grade", slope[1] * x, [-1.0, 1.0], observed=grades, compute_p=False)
        lifetime = pm.Weibull.dist(1.5, pm.math.exp(slope[2] * x))
        times = rng.weibull(1.5, N_ROWS).clip(max=1.4)
        pm.Censored("time", lifetime, lower=None, upper=1.4, observed=times)
        covariance = np.array([[1, 0.2], [0.2, 1]])
        pm.MvNormal("pair", pm.Normal("centre", 0, 5, shape=2), covariance, observed=pairs)
    return acss.check(
        model,
        covariates=covariates,
        groups=[f"site {row % 10}" for row in range(N_ROWS)],
        order=np.arange(N_ROWS),
        locations=rng.random((N_ROWS, 2)).round(2),
        **OPTIONS | {"n_copies": 19},
    )


def correlated_and_tied():
    """Check the two responses that `every_family` lacks: one long correlated vector, and one with ties."""
    rng = np.random.default_rng(5)
    covariance = 0.9 ** np.abs(np.subtract.outer(np.arange(30), np.arange(30)))
    with pm.Model() as model:
        mean = pm.Normal("mean", 0, 5)
        pm.MvNormal("trait", mean * np.ones(30), covariance, observed=rng.normal(size=30))
        pm.Normal("score", mean, 1, observed=rng.normal(size=50).clip(max=0.3))
    return acss.check(model, **OPTIONS | {"n_copies": 19})


def school_model():
    """Return a hierarchical regression with one outlying school and one row of high leverage."""
    rng = np.random.default_rng(2)
    school = np.arange(N_ROWS) % 12
    x = np.append(rng.normal(size=N_ROWS - 1), 7)
    effects = np.append(rng.normal(0, 0.5, 11), 6)
    y = x + effects[school] + rng.normal(0, 0.5, N_ROWS) - 10 * (x == 7)
    with pm.Model(coords={"school": list("ABCDEFGHIJKL")}) as model:
        effect = pm.Normal(
            "effect", pm.Normal("mean", 0, 5), pm.HalfNormal("tau", 3), dims="school"
        )
        mean = effect[school] + pm.Normal("slope", 0, 5) * pm.Data("x", x)
        pm.Normal("y", mean, pm.HalfNormal("sigma", 3), observed=y)
    return model


def count_model():
    counts = np.random.default_rng(3).negative_binomial(1, 0.15, 40)
    with pm.Model() as model:
        pm.Poisson("y", pm.math.exp(pm.Normal("log_rate", 0, 5)), observed=counts)
    return model


def failed_fit():
    with pm.Model() as model:
        pm.Poisson("y", pm.HalfFlat("rate"), observed=np.zeros(9))
    return acss.check(model, estimator=acss.MLE(), **OPTIONS)


def stan_copies():
    """Return copies of a program that models log(y), which show the data as they were passed."""
    code = """data { int N; vector[N] y; } transformed data { vector[N] z = log(y); }
    parameters { real mu; } model { mu ~ normal(0, 5); z ~ normal(mu, 1); }"""
    data = {"N": 20, "y": np.random.default_rng(4).lognormal(size=20)}
    return acss.condition(acss.StanProgram(code, data), random_seed=1).sample(**OPTIONS)


def largest(**data):
    return max(values.max() for values in data.values())


def facts_of_copies(copies):
    statistic = largest if len(copies.var_names) > 1 else np.max
    return {
        "sampler": copies.sampler,
        "sums": {name: float(copies[name].sum()) for name in copies.var_names},
        "observed sums": {name: float(data.sum()) for name, data in copies.observed.items()},
        "pvalue of the maximum": copies.test(statistic).pvalue,
    }


def facts_of_table(table):
    """Return a table's labels as text, with the sum of each column of numbers."""
    sums = table.select_dtypes("number").sum()
    return {"labels": [str(label) for label in table.index[:12]], "sums": sums.to_dict()}


def facts_of_report(report, version):
    tables = ["table", "impact"] + (["influence", "priors"] if version >= 4 else [])
    residuals = {} if report.is_failed else report.residuals
    return {
        "pvalue": report.pvalue,
        "warnings": list(report.warnings),
        "tables": {name: facts_of_table(getattr(report, name)) for name in tables},
        "readings": [text for text in report.table["reading"] if text],
        "residual sums": {name: float(values.sum()) for name, values in residuals.items()},
        "copies": None if report.copies is None else facts_of_copies(report.copies),
    }


def facts_of(sample, kind, version):
    """Return what must be the same after a sample is opened, as plain values."""
    if kind == "copies":
        return facts_of_copies(sample)
    if kind == "report":
        return facts_of_report(sample, version)
    if kind == "result":
        names = ("statistic", "pvalue", "alternative", "statistic_name", "conditioned_on")
        facts = {name: getattr(sample, name) for name in names}
        copies = None if sample.copies is None else facts_of_copies(sample.copies)
        return facts | {"copies": copies}
    tables = ("steps", "candidates", "estimates", "effects")
    return {
        "code": sample.code,
        "tables": {name: facts_of_table(getattr(sample, name)) for name in tables},
        "report": facts_of_report(sample.report, version),
    }


def samples_of(version, scratch):
    """Yield each sample with its name, whose first word is its kind."""
    schools = acss.check(school_model(), order=np.arange(N_ROWS), **OPTIONS)
    counts = acss.check(count_model(), **OPTIONS)
    yield "report-families.nc", every_family()
    yield "report-schools.nc", schools
    yield "report-failed.nc", failed_fit()
    yield "report-streamed.nc", acss.check(count_model(), max_memory=1, **OPTIONS)
    conditional = acss.condition(school_model(), random_seed=1)
    yield "copies-schools.nc", conditional.sample(**OPTIONS | {"n_copies": 19})
    yield "report-counts.pickle", counts
    yield "copies-counts.pickle", counts.copies
    yield "result-counts.pickle", counts.copies.test("dispersion")
    if version >= 4:
        yield "report-correlated.nc", correlated_and_tied()
        yield "copies-stan.nc", stan_copies()
        x, y, z = np.random.default_rng(0).normal(size=(3, 40))
        yield "result-crt.pickle", acss.crt(x, x + y, z, random_seed=1)
        mended = acss.mend(count_model(), **OPTIONS)
        yield "mend-counts.nc", mended
        # A pickled PyMC model opens only under the PyMC that wrote it, so this sample holds none.
        mended.save(scratch)
        yield "mend-counts.pickle", acss.load(scratch)


def keep_few_plain_draws():
    """They would be most of each sample's size. Releases keep this limit in different modules."""
    for name, module in sys.modules.items():
        if name.startswith("acss_ppl.") and "_MOST_REFERENCE_NUMBERS" in vars(module):
            vars(module)["_MOST_REFERENCE_NUMBERS"] = 0


def main(version, folder):
    warnings.simplefilter("ignore", acss.AcssWarning)
    keep_few_plain_draws()
    facts = {}
    with tempfile.TemporaryDirectory() as temporary:
        scratch = Path(temporary) / "sample.nc"
        for name, sample in samples_of(version, scratch):
            if name.endswith(".nc"):
                sample.save(scratch)
                contents = scratch.read_bytes()
            else:
                contents = pickle.dumps(sample)
            (folder / f"format-{version}-{name}.xz").write_bytes(lzma.compress(contents))
            facts[name] = facts_of(sample, name.split("-")[0], version)
    (folder / f"samples-format-{version}.json").write_text(json.dumps(facts, indent=1) + "\n")


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))
