"""`mend`: on right models, planted faults and public data."""

from __future__ import annotations

import re
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor
from pytensor.graph.replace import graph_replace
from scipy import special

import acss_ppl as acss
from acss_ppl.base.arrays import Array, stream
from acss_ppl.mending.draws import draws_of
from acss_ppl.model.adapters.dispatch import WithDensity, read
from acss_ppl.model.posterior.chains import RunOptions
from validation import running
from validation.analyses import ANALYSES, Analysis
from validation.faults import AGE, DOSE, ETA, FAULTS, NORMAL, POISSON, RATE, SITE, STEP, WEIGHT, N
from validation.running import at_least, at_most, replicated
from validation.scenarios import Scenario, in_blocks
from validation.tables import Rows

COUNT, RIGHT_COUNT = 20, 600

FIRST_STEPS = {
    "a factor left out": "(term|intercepts) mean region",
    "a season left out": "season mean .*every 20 steps",
    "zeros that follow a covariate": "term zeros weight",
    "overdispersed counts": "family scale NegativeBinomial",
    "zero-inflated counts": "family zeros (ZeroInflated|Hurdle)Poisson",
    "zeros never recorded": "family zeros (Truncated|HurdlePoisson)",
    "t(3) errors": "family shape StudentT",
    "skewed errors": "family shape SkewNormal",
    "spread grows with a covariate": "(term|curve) scale age",
    "a square left out, normal": "curve mean age",
    "a square left out, logistic": "curve mean age",
    "odds not proportional": "term thresholds age",
    "an interaction left out": "product mean dose × weight",
    "AR(1) errors within sites": "autoregression mean .*",
    "hazards that cross": "term scale arm",
    "one site shifted": "intercepts mean site",
    "one site more variable": "intercepts scale site",
    "slopes differ by site": "slopes mean age by site",
}
PAIRS = {
    "a square, and unequal spread": (
        Scenario(NORMAL, lambda rng: rng.normal(ETA + 0.5 * AGE**2, np.exp(0.4 * DOSE))),
        "curve mean age; (term|curve) scale dose",
    ),
    "a product, and t(3) errors": (
        Scenario(NORMAL, lambda rng: ETA + 0.8 * DOSE * WEIGHT + rng.standard_t(3, N)),
        "family shape StudentT; product mean dose × weight",
    ),
    "a square, and overdispersion": (
        Scenario(
            POISSON, lambda rng: rng.poisson(RATE * np.exp(0.3 * AGE**2) * rng.gamma(3, 1 / 3, N))
        ),
        "curve mean age; family scale NegativeBinomial",
    ),
}
SLOPE = 0.3
HARMS = {
    "overdispersed counts": Scenario(
        POISSON, lambda rng: rng.poisson(RATE * rng.gamma(0.7, 1 / 0.7, N))
    ),
    "spread grows with dose": Scenario(NORMAL, lambda rng: rng.normal(ETA, np.exp(0.8 * DOSE))),
    "a confounder left out": Scenario(
        NORMAL,
        lambda rng: rng.normal(ETA + 0.8 * (0.3 * DOSE + np.sin(STEP))),
        {"covariates": {"confounder": 0.3 * DOSE + np.sin(STEP)}},
    ),
}
RIGHT = (
    Scenario(NORMAL, lambda rng: rng.normal(ETA), {"groups": SITE}),
    Scenario(POISSON, lambda rng: rng.poisson(RATE)),
)


def _mend(model: Any, number: int, n_copies: int = 99, **options: Any) -> Any:
    seed = stream(running.SEED, f"test {number}")
    return acss.mend(
        model, n_copies=n_copies, cores=1, random_seed=seed, progressbar=False, **options
    )


def _steps(scenario: Scenario, max_steps: int, number: int) -> tuple[str, bool]:
    mended = _mend(scenario.model(number), number, max_steps=max_steps, **scenario.given)
    steps = sorted(map(" ".join, mended.steps[["kind", "slot", "along"]].to_numpy()))
    return "; ".join(steps), mended.first_pvalue <= 0.05


def _is_changed(number: int) -> bool:
    """`mend` changes nothing that passes, so the first check can spare most of its reading."""
    scenario = RIGHT[number % len(RIGHT)]
    return scenario.report(number, 99).pvalue <= 0.05 and bool(_steps(scenario, 1, number)[0])


def right_steps() -> Rows:
    """Measure how often a right model is changed, and how often a planted fault gets the right change."""
    changed = in_blocks("right models, mended", _is_changed, RIGHT_COUNT).mean()
    rows = [
        {
            "fault": f"none: the share of {RIGHT_COUNT} models that is changed",
            "detected": "",
            "mended rightly": at_most("right models changed", changed, 0.07, RIGHT_COUNT),
        }
    ]
    single = {name: (FAULTS[name].scenario, step) for name, step in FIRST_STEPS.items()}
    for name, (scenario, right) in (single | PAIRS).items():
        most, goal = (5, 0.7) if name in PAIRS else (1, 0.8)
        steps, found = replicated(
            f"mend {name}", partial(_steps, scenario, most), COUNT, COUNT // 2
        ).T
        steps = steps[found == "True"]
        is_right = np.array([bool(re.fullmatch(right, text)) for text in steps], bool)
        others = sorted({text or "no change" for text in steps[~is_right]})
        share = at_least(f"mended, {name}", is_right.mean(), goal, steps.size)
        rows.append(
            {
                "fault": name,
                "detected": steps.size / COUNT,
                "mended rightly": share,
                "otherwise": " / ".join(others),
            }
        )
    return rows


def _covers(scenario: Scenario, number: int) -> list[bool]:
    row = (
        _mend(scenario.model(number), number, 39, **scenario.given)
        .compare()
        .estimates.loc["b_dose"]
    )
    return [abs(row[k] - SLOPE) < special.ndtri(0.95) * row[f"{k} sd"] for k in ("before", "after")]


def coverage() -> Rows:
    """Measure how often a slope's 90% interval covers, before and after the mend."""
    rows, count = [], 2 * COUNT
    for name, scenario in HARMS.items():
        before, after = replicated(
            f"coverage {name}", partial(_covers, scenario), count, COUNT
        ).mean(axis=0)
        rows.append(
            {
                "fault": name,
                "before": before,
                "mended": at_least(f"coverage, {name}", after, 0.85, count),
            }
        )
    return rows


def _log_scores(model: pm.Model, data: dict[str, Array]) -> Array:
    """Of each new row, under the posterior of the old ones."""
    reading = read(model)
    assert isinstance(reading, WithDensity)
    thetas = draws_of(reading, None, stream(running.SEED, "held out"), RunOptions(False, 1)).theta
    draws = [reading.hierarchy.likelihood.natural(theta) for theta in thetas[:200]]
    pm.set_data(data, model)
    (rv,), free = model.observed_RVs, model.free_RVs
    inputs = {
        each: each.type() for each in free
    }  # `pm.logp` would copy a random variable, and draw it.
    terms = pm.logp(graph_replace(rv, inputs, strict=False), data["y"].astype(rv.dtype))
    with pytensor.config.change_flags(cxx=""):
        at = pytensor.function(
            list(inputs.values()),
            terms,
            mode=pytensor.Mode("py", "fast_compile"),
            on_unused_input="ignore",
        )
        found = [at(*(draw[each.name] for each in free)) for draw in draws]
    return special.logsumexp(found, axis=0) - np.log(len(draws))


def _in_the_containers_codes(model: pm.Model, name: str, frame: pd.DataFrame, old: Array) -> Array:
    """Return a whole column as a container that `mend` added would hold it. An unseen level is NaN."""
    column = frame[name.removesuffix("_index").removesuffix("_data")]
    held = model[name].get_value()
    if held.dtype.kind == "f" and np.array_equal(held, column[old]):
        return column.to_numpy(float)
    return column.map(dict(zip(column[old], held, strict=True))).to_numpy(float)


def _held_out(analysis: Analysis) -> tuple[float, float]:
    """The mean gain in log score a row, and its standard error. Rows of unseen levels are left out."""
    frame = analysis.frame
    is_series = bool(analysis.order and not analysis.groups)
    rank = (
        np.arange(len(frame)) // 12
        if is_series
        else stream(running.SEED, "halves").permutation(len(frame))
    )
    old, new = rank % 2 == 0, rank % 2 == 1
    first = analysis.model(old)
    model = _mend(
        first, 0, 199, **analysis.given(old) | ({} if is_series else {"order": None})
    ).model
    added = {each.name for each in model.data_vars} - {each.name for each in first.data_vars}
    columns = {name: _in_the_containers_codes(model, name, frame, old) for name in added}
    new = new & ~np.any([np.zeros(len(frame)), *map(np.isnan, columns.values())], axis=0)
    data = analysis.data(new)
    more = {name: values[new].astype(model[name].dtype) for name, values in columns.items()}
    gains = _log_scores(model, data | more) - _log_scores(first, data)
    return gains.mean(), gains.std() / np.sqrt(gains.size)


def _analysed(analysis: Analysis) -> list[str]:
    mended = _mend(analysis.model(), 0, 199, **analysis.given())
    gain, error = _held_out(analysis)
    return [
        "; ".join(mended.words) or "none",
        f"{mended.pvalue:.3f}",
        f"{gain:.3f}",
        f"{error:.3f}",
    ]


def public() -> Rows:
    """Mend each public analysis, and score a mend of half its rows on the other half."""
    names = running.some(ANALYSES, 8)
    jobs = {f"mend {name}": partial(_analysed, ANALYSES[name]) for name in names}
    rows = []
    for name, (steps, pvalue, gain, error) in zip(
        names, running.all_remembered(dict(jobs)), strict=True
    ):
        running.require(f"held-out rows of {name}", float(gain) >= -3.8 * float(error))
        rows.append(
            {
                "data: first model": ANALYSES[name].title,
                "changes": steps,
                "last p": pvalue,
                "gain on new rows": f"{gain} ± {error}",
            }
        )
    return rows


STUDIES = {"mend_steps": right_steps, "mend_coverage": coverage, "mend_public": public}
