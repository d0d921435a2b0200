"""Small random regressions, each written in every way that users write one."""

from dataclasses import dataclass, field

import bambi as bmb
import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy import special

import acss_ppl as acss

FAMILIES = ("normal", "count", "yes or no", "censored")
PARTS = ("square", "log", "product", "factor", "groups")
FAULTS = (None, "square", "product")
SPELLINGS = ("bambi", "containers", "standardised", "centred", "matrix", "constants", "stan")
LIMIT = 1.2
PLAIN_NAMES = {"age": "age", "dose": "dose", "site": "site", "ward": "ward"}
AWKWARD_NAMES = {"age": "age (years)", "dose": "CD4+ count", "site": "site_type", "ward": "ward 1"}


@dataclass
class Regression:
    """Data from a model with these parts, and perhaps a `fault` that the model leaves out."""

    family: str
    parts: tuple
    fault: str | None
    frame: pd.DataFrame
    names: dict = field(default_factory=lambda: PLAIN_NAMES)

    def columns(self, age=None, dose=None, xp=np):
        """The model's columns, by name, as they would be typed."""
        age = self.frame["age"].to_numpy() if age is None else age
        dose = self.frame["dose"].to_numpy() if dose is None else dose
        columns = {self.names["age"]: age}
        if "square" in self.parts:
            columns["age squared"] = age**2
        if "log" in self.parts:
            columns["log dose"] = xp.log(dose)
        else:
            columns[self.names["dose"]] = dose
        if "product" in self.parts:
            columns["both"] = age * (xp.log(dose) if "log" in self.parts else dose)
        return columns

    @property
    def passed(self):
        """The frame of covariates, under the names in use."""
        used = ["age", "dose", *["site"] * ("factor" in self.parts)]
        return self.frame[used].rename(columns=self.names)


def random_regression(seed, family=None, fault=None, n=400, parts=None):
    rng = np.random.default_rng(seed)
    family = family or FAMILIES[seed % len(FAMILIES)]
    if parts is None:
        parts = tuple(part for part in PARTS if part != fault and rng.random() < 0.5)
    age, dose = rng.uniform(30, 70, n), rng.uniform(1, 9, n)
    site, ward = rng.integers(0, 3, n), np.arange(n) % 20
    a = (age - 50) / 11.5
    d = (np.log(dose) - 1.47) / 0.57 if "log" in parts else (dose - 5) / 2.3
    size = 1.3 if family == "yes or no" else 0.45
    eta = 0.4 * a + 0.3 * d
    eta += {"square": -size * a**2 + size, "product": size * a * d, None: 0}[fault]
    eta += 0.2 * (("square" in parts) * (a**2 - 1) + ("product" in parts) * a * d)
    eta += ("factor" in parts) * np.array([0, 0.5, -0.4])[site]
    eta += ("groups" in parts) * 0.4 * rng.normal(size=20)[ward]
    y = {
        "normal": lambda: eta + rng.normal(size=n),
        "count": lambda: rng.poisson(np.exp(eta + 0.5)),
        "yes or no": lambda: 1 * (rng.random(n) < special.expit(eta)),
        "censored": lambda: np.minimum(eta + rng.normal(size=n), LIMIT),
    }[family]()
    labels = {"site": np.array(list("ABC"))[site], "ward": [f"w{k:02}" for k in ward]}
    return Regression(
        family, parts, fault, pd.DataFrame({"y": y, "age": age, "dose": dose} | labels)
    )


def spelled(regression, spelling):
    """Return the model, and the arguments that go with it."""
    if spelling == "bambi":
        return _in_bambi(regression), {}
    if spelling == "stan":
        return _in_stan(regression), {"covariates": regression.passed}
    needs_names = spelling == "constants" or (spelling == "matrix" and "log" in regression.parts)
    return _in_pymc(regression, spelling), {"covariates": regression.passed} if needs_names else {}


def _in_bambi(regression):
    names = {key: f"`{name}`" for key, name in regression.names.items()}
    parts = regression.parts
    dose = f"np.log({names['dose']})" if "log" in parts else names["dose"]
    age = f"scale({names['age']})"
    curve = (
        f"{age} + I({names['age']}**2)"
        if "product" in parts or regression.family == "yes or no"
        else f"poly({names['age']}, 2)"
    )
    terms = [curve if "square" in parts else age, dose]
    terms += [f"{age}:{dose}"] * ("product" in parts) + [names["site"]] * ("factor" in parts)
    terms += [f"(1 | {names['ward']})"] * ("groups" in parts)
    frame = regression.frame.rename(columns=regression.names)
    response = "y"
    if regression.family == "censored":
        frame["status"] = np.where(frame["y"] >= LIMIT, "right", "none")
        response = "censored(y, status)"
    family = {"count": "poisson", "yes or no": "bernoulli"}.get(regression.family, "gaussian")
    return bmb.Model(f"{response} ~ {' + '.join(terms)}", frame, family=family)


def _standardised(columns):
    return {name: (values - values.mean()) / values.std() for name, values in columns.items()}


def _in_pymc(regression, spelling):
    frame, names, parts = regression.frame, regression.names, regression.parts
    site, ward = (pd.Categorical(frame[key]).codes.astype(int) for key in ("site", "ward"))
    plain = regression.columns()
    with pm.Model(
        coords={"sites": list("ABC"), names["ward"]: sorted(set(frame["ward"]))}
    ) as model:
        eta = pm.Normal("a", 0, 5 if spelling != "containers" else 30)
        if spelling in ("containers", "standardised", "centred"):
            age, dose = (pm.Data(names[key], frame[key].to_numpy()) for key in ("age", "dose"))
            for k, (name, column) in enumerate(regression.columns(age, dose, pt).items()):
                centre = 0 if spelling == "containers" else plain[name].mean()
                scale = plain[name].std() if spelling == "standardised" else 1
                eta += pm.Normal(f"b{k}", 0, 5 * scale / plain[name].std()) * (
                    (column - centre) / scale
                )
            if "factor" in parts:
                eta += pm.Normal("c", 0, 1, dims="sites")[pm.Data(names["site"], site)]
        else:
            columns = {name: values - values.mean() for name, values in plain.items()}
            columns = columns if spelling == "matrix" else _standardised(plain)
            if "factor" in parts:
                columns |= {f"{names['site']}[{k}]": 1.0 * (frame["site"] == k) for k in "BC"}
            matrix = np.column_stack(list(columns.values()))
            spreads = 5 / matrix.std(axis=0)
            if spelling == "matrix":
                model.add_coord("column", list(columns))
                matrix = pm.Data("X", matrix, dims=("row", "column"))
            eta += pt.dot(matrix, pm.Normal("b", 0, spreads))
        if "groups" in parts:
            tau, dims = pm.HalfNormal("tau", 1), names["ward"]
            is_centred = spelling in ("centred", "matrix")
            u = pm.Normal("u", 0, tau if is_centred else 1, dims=dims)
            index = ward if spelling == "constants" else pm.Data("ward_index", ward)
            eta += (u if is_centred else tau * u)[index]
        _observe(regression, eta)
    return model


def _observe(regression, eta):
    y = regression.frame["y"].to_numpy()
    if regression.family == "normal":
        pm.Normal("y", eta, pm.HalfNormal("sigma", 3), observed=y)
    elif regression.family == "count":
        pm.Poisson("y", pt.exp(eta), observed=y)
    elif regression.family == "yes or no":
        pm.Bernoulli("y", logit_p=eta, observed=y)
    else:
        exact = pm.Normal.dist(eta, pm.HalfNormal("sigma", 3))
        pm.Censored("y", exact, None, LIMIT, observed=y)


def _in_stan(regression):
    frame, parts = regression.frame, regression.parts
    columns = _standardised(regression.columns())
    if "factor" in parts:
        columns |= {f"is {k}": 1.0 * (frame["site"] == k).to_numpy() for k in "BC"}
    is_whole = regression.family in ("count", "yes or no")
    likelihood = {
        "normal": "y ~ normal(eta, sigma);",
        "count": "y ~ poisson_log(eta);",
        "yes or no": "y ~ bernoulli_logit(eta);",
        "censored": f"""for (n in 1:N) {{
            if (y[n] < {LIMIT}) target += normal_lpdf(y[n] | eta[n], sigma);
            else target += normal_lccdf(y[n] | eta[n], sigma);
        }}""",
    }[regression.family]
    has_groups = "groups" in parts
    code = f"""
    data {{ int N; int K; matrix[N, K] X; array[N] {"int" if is_whole else "real"} y; array[N] int ward; }}
    parameters {{
        real a; vector[K] b; {"" if is_whole else "real<lower=0> sigma;"}
        {"real<lower=0> tau; vector[20] u;" * has_groups}
    }}
    model {{
        vector[N] eta = a + X * b {"+ tau * u[ward]" * has_groups};
        a ~ normal(0, 5); b ~ normal(0, 5); {"" if is_whole else "sigma ~ normal(0, 3);"}
        {"tau ~ normal(0, 1); u ~ std_normal();" * has_groups}
        {likelihood}
    }}"""
    ward = pd.Categorical(frame["ward"]).codes + 1
    data = {"N": len(frame), "K": len(columns), "X": pd.DataFrame(columns), "y": frame["y"]}
    return acss.StanProgram(code, data | {"ward": ward})
