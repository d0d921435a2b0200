"""Well-known models on public data, declared as textbooks declare them, and what `check` makes of them."""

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
_COLUMNS = ("estimator", "copies by", "joint p", "first flag", "warning")


def outcome(model: Any, options: dict[str, Any]) -> list[str]:
    report = acss.check(model, n_copies=199, random_seed=SEED, progressbar=False, **options)
    flag = f"`{report.table.index[0]}`".replace("|", r"\|") if report.pvalue <= 0.05 else ""
    warning = " ".join(text.split(". ")[0] + "." for text in report.warnings)
    copies = report.copies
    assert copies is not None
    return [copies.settings["estimator"], copies.sampler, f"{report.pvalue:.3f}", flag, warning]


def _table(makers: Mapping[str, Callable[[], ecosystem.Made]]) -> Rows:
    logging.getLogger("bambi").setLevel(logging.ERROR)
    rows = []
    for name, make in makers.items():
        with quietly():
            found = remembered(f"gallery {name}", lambda make=make: outcome(*make()))  # type: ignore[misc]
        rows.append({"model": name} | dict(zip(_COLUMNS, map(str, found), strict=True)))
    n_warned = sum(bool(row["warning"]) for row in rows)
    require(f"gallery: {n_warned} of {len(rows)} models warn", n_warned <= 0.05 * len(rows))
    return rows


def _alone(declare: Callable[[], Any]) -> ecosystem.Made:
    return declare(), {}


def gallery() -> Rows:
    return _table({name: partial(_alone, MODELS[name]) for name in some(MODELS, 3)})


def of_stan() -> Rows:
    return _table({name: partial(_alone, declare) for name, declare in stan.MODELS.items()})


def of_the_ecosystem() -> Rows:
    return _table(ecosystem.MODELS)


def of_causalpy() -> Rows:
    return _table(ecosystem.ON_PYMC_5)


STUDIES = {
    "gallery": gallery,
    "stan_gallery": of_stan,
    "ecosystem": of_the_ecosystem,
    "causalpy": of_causalpy,
}
