"""Well-known models on public data, declared as textbooks declare them, and what `check` makes of them."""

from __future__ import annotations

import logging
import warnings
from functools import partial

import acss_ppl as acss
from validation.gallery import latent, plain
from validation.running import SEED, remembered, require
from validation.tables import Rows

MODELS = plain.MODELS | latent.MODELS


def outcome(name: str) -> list[str]:
    logging.getLogger("bambi").setLevel(logging.ERROR)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        report = acss.check(MODELS[name](), n_copies=199, random_seed=SEED, progressbar=False)
    flag = f"`{report.table.index[0]}`".replace("|", r"\|") if report.pvalue <= 0.05 else ""
    warning = " ".join(text.split(". ")[0] + "." for text in report.warnings)
    return [
        report.copies.settings["estimator"],
        report.copies.sampler,
        f"{report.pvalue:.3f}",
        flag,
        warning,
    ]


def gallery() -> Rows:
    columns = ("estimator", "copies by", "joint p", "first flag", "warning")
    rows = [
        {"model": name}
        | dict(
            zip(
                columns,
                map(str, remembered(f"gallery {name}", partial(outcome, name))),
                strict=True,
            )
        )
        for name in MODELS
    ]
    n_warned = sum(bool(row["warning"]) for row in rows)
    require(f"gallery: {n_warned} of {len(rows)} models warn", n_warned <= 0.05 * len(rows))
    return rows
