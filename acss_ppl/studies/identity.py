"""What makes two studies the same, so that one may resume the other's checkpoint."""

from __future__ import annotations

from typing import Any

import numpy as np

from acss_ppl.studies.replicate import Study
from acss_ppl.workflow.pipeline import condition_data


def identity(study: Study) -> dict[str, Any]:
    """What must match for a checkpoint to be resumed. Functions are known by what they return."""
    data, options = np.array([study.data(number) for number in range(5)]), study.options
    conditioned = condition_data(
        study.problem, data[0], study.settings[0], study.seed, study.estimator
    )

    def context() -> Any:
        return conditioned.context(study.given)

    def digits(values: Any) -> list[str]:
        return [f"{value:.5g}" for value in np.ravel(values)]

    def mixed(values: Any) -> list[str]:
        return digits(np.ravel(values) @ np.cos(np.arange(np.size(values))))

    layout = study.problem.likelihood.layout
    return {
        "random_seed": study.seed,
        "noise": [[setting.noise, setting.sigma] for setting in study.settings],
        "sampling": [
            int(options.n_copies),
            options.sampler,
            options.scheme,
            options.n_rounds,
            options.proposal
            if isinstance(options.proposal, str)
            else type(options.proposal).__name__,
        ],
        "simulated data": mixed(data),
        "model or estimator": [
            type(study.estimator).__name__,
            [mixed(value) for value in conditioned.theta_hat.values()],
        ],
        "statistic": [
            [s.name, s.alternative, digits(s(data, layout, context, "simulated data"))]
            for s in study.statistics or ()
        ],
        "covariates, groups or order": [
            None if given is None else mixed(given)
            for given in (context().covariates, context().groups, context().order)
        ],
    }
