import re
import warnings

import numpy as np
import pymc as pm
import pytensor
from pymc.exceptions import ImputationWarning

import acss_ppl as acss

QUICK = {"n_copies": 19, "random_seed": 1, "progressbar": False, "cores": 1}


def model_of(declare):
    with pm.Model() as model, warnings.catch_warnings():
        warnings.simplefilter("ignore", ImputationWarning)
        declare()
    return model


def normal_model(y, name="y"):
    return model_of(
        lambda: pm.Normal(name, pm.Normal("mu", 0, 100), pm.HalfNormal("sigma", 50), observed=y)
    )


def poisson_model(y):
    return model_of(lambda: pm.Poisson("y", pm.math.exp(pm.Normal("log_rate", 0, 5)), observed=y))


def gof(model, statistic, **options):
    return acss.goodness_of_fit(model, statistic, **QUICK | options)


def copies_of(model, **options):
    return acss.condition(model, random_seed=1).sample(**QUICK | options)


def interpreted(model, graph):
    """PyTensor's own evaluation of a graph of the model's value variables, with no compiler."""
    with pytensor.config.change_flags(cxx=""):
        function = pytensor.function(
            model.value_vars, graph, mode=pytensor.Mode("py", None), on_unused_input="ignore"
        )

    @pytensor.config.change_flags(cxx="")
    def at(point):
        return function(*(point[variable.name] for variable in model.value_vars))

    return at


def point_of(model, data):
    """The emitted model's unconstrained values for data given by name."""
    point = {}
    for rv in map(model.__getitem__, data):
        transform, value = model.rvs_to_transforms[rv], np.asarray(data[rv.name], dtype=rv.dtype)
        if transform is not None:
            value = transform.forward(pytensor.tensor.as_tensor(value), *rv.owner.inputs).eval(
                mode="FAST_COMPILE"
            )
        point[model.rvs_to_values[rv].name] = value
    return point


def assert_equal_up_to_a_constant(a, b, tolerance=1e-8):
    a, b = np.asarray(a, dtype=float), np.asarray(b, dtype=float)
    assert np.isfinite(a).all()
    assert np.ptp(a) > 1e-3
    np.testing.assert_allclose(a - a[0], b - b[0], rtol=0, atol=tolerance)


def number_in(sentence):
    """The first number that follows a verb, and so is no row's label."""
    return float(re.search(r"\b(?:is|have|up|of about) (-?\d+(?:\.\d+)?)", sentence)[1])
