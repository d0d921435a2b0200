"""Does the robust interval of `mend` cover a treatment's average effect, when a faint fault is left out?

Each model has 200 rows, a binary treatment and three covariates. The truth has one more term, whose
expected z-score is given. In a confounded design the treatment follows that term's column, so a model
that lacks the term is biased, or has the wrong variance.

`python -m validation.robust_intervals 50` runs the study with 50 replicates a cell in place of 400.
"""

from __future__ import annotations

import sys
from dataclasses import dataclass
from functools import partial

import numpy as np
import pymc as pm
from scipy import special

import acss_ppl as acss
from acss_ppl.base.arrays import Array, stream
from validation import running
from validation.tables import Rows, present_stamp, publish

COUNT = 400
N_ROWS = 200
N_GROUPS = 20
Z_SCORES = (0, 2.5, 3.5, 6)
LEAST_COVERAGE = 0.92
WIDEST_IF_RANDOMIZED = 1.2
WIDEST_IF_CONFOUNDED = 1.5
_GROUP = np.arange(N_ROWS) % N_GROUPS
_INVERSE_LINKS = {"logistic": special.expit, "Poisson": np.exp}
_FAULTS = {
    "normal": ("curve", "product", "scale"),
    "logistic": ("curve",),
    "Poisson": ("product",),
    "mixed": ("curve",),
}


@dataclass(frozen=True)
class Cell:
    """One row of the study: the kind of outcome, and the kind and size of the term that is left out."""

    outcome: str
    fault: str
    z: float
    is_randomized: bool = False


def _left_out_column(fault: str, x: Array) -> Array:
    columns = {"curve": (x[0] ** 2 - 1) / np.sqrt(2), "product": x[0] * x[1], "scale": x[0]}
    return columns[fault]


def _coefficient(cell: Cell, column: Array, design: Array, eta: Array) -> float:
    """Return z over the root of the column's Fisher information, given the model's own columns."""
    if cell.fault == "scale":
        return cell.z / np.sqrt(2 * N_ROWS * column.var())
    variances = {"logistic": special.expit(eta) * special.expit(-eta), "Poisson": np.exp(eta)}
    roots = np.sqrt(variances.get(cell.outcome, np.ones(N_ROWS)))
    (squares,) = np.linalg.lstsq(roots[:, None] * design, roots * column)[1]
    return cell.z / np.sqrt(squares)


def simulate(cell: Cell, rng: np.random.Generator) -> tuple[Array, Array, Array, float]:
    """Return the treatment, the covariates, the outcome, and the true average effect over these rows."""
    x = np.sqrt(3) * rng.uniform(-1, 1, (3, N_ROWS))
    column = _left_out_column(cell.fault, x)
    lean = 0 if cell.is_randomized else column / column.std()
    treat = 1.0 * (rng.random(N_ROWS) < special.expit(lean))
    untreated = np.array([0.4, -0.3, 0.2]) @ x
    design = np.column_stack([np.ones(N_ROWS), treat, *x])
    term = _coefficient(cell, column, design, untreated + 0.5 * treat) * column
    if cell.fault != "scale":
        untreated = untreated + term
    if cell.outcome == "mixed":
        untreated = untreated + rng.normal(0, 0.7, N_GROUPS)[_GROUP]
    inverse = _INVERSE_LINKS.get(cell.outcome, np.positive)
    mean = inverse(untreated + 0.5 * treat)
    if cell.outcome == "logistic":
        y = rng.binomial(1, mean)
    elif cell.outcome == "Poisson":
        y = rng.poisson(mean)
    else:
        y = rng.normal(mean, np.exp(term) if cell.fault == "scale" else 1)
    return treat, x, y, float(np.mean(inverse(untreated + 0.5) - inverse(untreated)))


def declare(outcome: str, treat: Array, x: Array, y: Array) -> pm.Model:
    """Return the first model, which is linear in the treatment and the covariates."""
    with pm.Model() as model:
        eta = pm.Normal("intercept", 0, 5)
        for name, column in zip(("treat", "x1", "x2", "x3"), (treat, *x), strict=True):
            eta = eta + pm.Normal(f"b_{name}", 0, 5) * pm.Data(name, column)
        if outcome == "mixed":
            eta = eta + pm.Normal("u", 0, pm.HalfNormal("tau", 2), shape=N_GROUPS)[_GROUP]
        if outcome == "logistic":
            pm.Bernoulli("y", logit_p=eta, observed=y)
        elif outcome == "Poisson":
            pm.Poisson("y", pm.math.exp(eta), observed=y)
        else:
            pm.Normal("y", eta, pm.HalfNormal("sigma", 5), observed=y)
    return model


def _replicate(cell: Cell, number: int) -> list[float]:
    """Return whether the first, the mended and the robust interval cover, and the last's width ratio."""
    rng = stream(running.SEED, f"robust {cell} {number}")
    *data, truth = simulate(cell, rng)
    model = declare(cell.outcome, *data)
    mended = acss.mend(model, n_copies=99, cores=1, random_seed=rng, progressbar=False)
    row = mended.comparison.effects.loc["treat"]
    ends = [(row[f"{when} low"], row[f"{when} high"]) for when in ("before", "after", "robust")]
    covers = [float(low <= truth <= high) for low, high in ends]
    return [*covers, np.ptp(ends[2]) / np.ptp(ends[0])]


def _row(cell: Cell, count: int) -> dict[str, object]:
    outcomes = running.replicated(f"robust {cell}", partial(_replicate, cell), count, 10)
    first, mended, robust, width = outcomes.mean(axis=0)
    widest = WIDEST_IF_RANDOMIZED if cell.is_randomized else WIDEST_IF_CONFOUNDED
    running.require(f"width of the robust interval, {cell}", width <= widest)
    return {
        "outcome": cell.outcome,
        "left out": "nothing; randomized" if cell.is_randomized else cell.fault,
        "z": f"{cell.z:g}",
        "replicates": count,
        "first model": first,
        "mended": mended,
        "robust": running.at_least(f"robust coverage, {cell}", robust, LEAST_COVERAGE, count),
        "width": f"{width:.2f}",
    }


def coverage(count: int = COUNT) -> Rows:
    """Measure each cell on `count` data sets."""
    cells = []
    for outcome, faults in _FAULTS.items():
        cells.append(Cell(outcome, faults[0], 0, is_randomized=True))
        cells += [Cell(outcome, fault, z) for fault in faults for z in Z_SCORES]
    return [_row(cell, count) for cell in cells]


STUDIES = {"mend_robust": coverage}

if __name__ == "__main__":
    stamp, module = present_stamp(), "validation.robust_intervals"
    with running.resuming(running.Checkpoints(module, running.code_of(module))):
        publish("mend_robust", coverage(int(sys.argv[1])), stamp)
