"""Runs `check` once on each of many well-known models, declared as textbooks do, on public data.

The tables give the method that was chosen, the joint p-value, the first flag and any warning.
"""

from __future__ import annotations

import logging
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import acss_ppl as acss
from acss_ppl.base.errors import quietly
from validation.gallery import ecosystem, latent, plain, stan
from validation.running import SEED, remembered, require, some
from validation.tables import Rows

MODELS = plain.MODELS | latent.MODELS
MAX_SHARE_WARNED = 0.05
MIN_SHARE_MENDED = 0.7
_COLUMNS = ("estimator", "copies by", "joint p", "first flag", "warning")


def outcome(model: Any, options: dict[str, Any]) -> list[str]:
    """Check one model, and return its entries for the table's columns."""
    report = acss.check(model, n_copies=199, random_seed=SEED, progressbar=False, **options)
    flag = f"`{report.table.index[0]}`".replace("|", r"\|") if report.pvalue <= 0.05 else ""
    warning = " ".join(text.split(". ")[0] + "." for text in report.warnings)
    copies = report.copies
    assert copies is not None
    return [copies.settings["estimator"], copies.sampler, f"{report.pvalue:.3f}", flag, warning]


def _build_and_check(make: Callable[[], ecosystem.ModelAndOptions]) -> list[str]:
    return outcome(*make())


def _table(makers: Mapping[str, Callable[[], ecosystem.ModelAndOptions]]) -> Rows:
    logging.getLogger("bambi").setLevel(logging.ERROR)
    rows = []
    for name, make in makers.items():
        with quietly():
            entries = remembered(f"gallery {name}", partial(_build_and_check, make))
        rows.append({"model": name} | dict(zip(_COLUMNS, map(str, entries), strict=True)))
    n_warned = sum(bool(row["warning"]) for row in rows)
    require(
        f"gallery: {n_warned} of {len(rows)} models warn", n_warned <= MAX_SHARE_WARNED * len(rows)
    )
    return rows


def _without_options(declare: Callable[[], Any]) -> ecosystem.ModelAndOptions:
    return declare(), {}


def gallery() -> Rows:
    """Check the PyMC and Bambi models."""
    return _table({name: partial(_without_options, MODELS[name]) for name in some(MODELS, 3)})


def _mend(declare: Callable[[], Any]) -> list[str]:
    """Return a model's first and last p-values and the changes. The last is NaN if it cannot be widened."""
    options: dict[str, Any] = {"n_copies": 199, "random_seed": SEED, "progressbar": False}
    first = acss.check(declare(), **options).pvalue
    if first > 0.05:
        return [str(first), str(first), ""]
    try:
        mended = acss.mend(declare(), **options)
    except acss.ModelError:
        return [str(first), "nan", "its distribution cannot be widened"]
    return [str(mended.first_pvalue), str(mended.pvalue), "; ".join(mended.words) or "none"]


def mended() -> Rows:
    """Mend each of the PyMC and Bambi models that fails its check."""
    logging.getLogger("bambi").setLevel(logging.ERROR)
    rows: Rows = []
    for name in some(MODELS, 9):
        with quietly():
            first, last, changes = remembered(f"mended {name}", partial(_mend, MODELS[name]))
        if float(first) <= 0.05:
            pvalues = {"first p": float(first), "last p": float(last)}
            rows.append({"model": name, "changes": str(changes)} | pvalues)
    n_passing = sum(row["last p"] > 0.05 for row in rows)
    summary = f"{n_passing} of {len(rows)} pass"
    require(f"mended gallery: {summary}", n_passing >= MIN_SHARE_MENDED * len(rows))
    return [*rows, {"model": "**all**", "changes": summary}]


def of_stan() -> Rows:
    """Check the Stan programs."""
    return _table(
        {name: partial(_without_options, declare) for name, declare in stan.MODELS.items()}
    )


def of_the_ecosystem() -> Rows:
    """Check the models from pymc-marketing, pymc-bart and pymc-extras."""
    return _table(ecosystem.MODELS)


def of_causalpy() -> Rows:
    """Check the model from CausalPy, which needs PyMC 5."""
    return _table(ecosystem.ON_PYMC_5)


STUDIES = {
    "gallery": gallery,
    "mend_gallery": mended,
    "stan_gallery": of_stan,
    "ecosystem": of_the_ecosystem,
    "causalpy": of_causalpy,
}
