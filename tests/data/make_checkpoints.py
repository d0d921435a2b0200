"""Write checkpoints in the format of whichever `acss_ppl` is on the path.

    python tests/data/make_checkpoints.py FORMAT tests/data

`tests/studies/test_checkpoint.py` resumes each of them.
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm

import acss_ppl as acss

X = np.linspace(-1, 1, 40)
Y = X + np.cos(np.arange(40) ** 2)


def line(prior_scale=5.0):
    with pm.Model() as model:
        mean = pm.Normal("slope", 0, prior_scale) * pm.Data("x", X)
        pm.Normal("y", mean, pm.HalfNormal("sigma", 5), observed=Y)
    return model


def studies():
    """Return the arguments of `calibrate` for each sample, by its name."""
    shared = {"model": line(), "n_copies": 19, "random_seed": 1, "progressbar": False, "cores": 1}
    columns = pd.DataFrame({"x": X, "site": np.resize(["north", "south"], 40)})
    return {
        "simulator": shared
        | {
            "statistic": [lambda y: np.sum(y > 1), lambda y, fitted: np.max(y - fitted), "trend"],
            "simulator": lambda rng: rng.normal(X),
            "estimator": acss.Constrained(lambda slope: -9 - slope),
            "covariates": columns,
            "noise": [0.25, 0.5],
        },
        "posterior": shared | {"statistic": "skew", "estimator": acss.Posterior()},
    }


if __name__ == "__main__":
    for name, arguments in studies().items():
        path = Path(sys.argv[2]) / f"checkpoint-format-{sys.argv[1]}-{name}.json"
        acss.calibrate(**arguments, n_replicates=2, checkpoint=path)
