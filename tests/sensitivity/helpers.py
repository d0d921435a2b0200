import warnings

import numpy as np
import pymc as pm

import acss_ppl as acss
from tests.helpers import QUICK, model_of


def regression(x, y, slope=None, sigma=None):
    """A line with wide priors, unless `slope` or `sigma` is a function that declares another."""
    with pm.Model() as model:
        intercept = pm.Normal("a", 0, 100)
        b = slope() if slope else pm.Normal("b", 0, 100)
        mean = intercept + b * pm.Data("x", np.asarray(x, float))
        scale = sigma() if sigma else pm.HalfNormal("s", 10)
        pm.Normal("y", mean, scale, observed=np.asarray(y))
    return model


def check(model, **options):
    """Check a model, or the one that a function declares."""
    is_declaration = callable(model) and not isinstance(model, pm.Model)
    return acss.check(model_of(model) if is_declaration else model, **QUICK | options)


def check_quietly(model, **options):
    with warnings.catch_warnings(action="ignore", category=acss.AcssWarning):
        return check(model, **options)


def text_of(result):
    """The printed result, without its line breaks."""
    return " ".join(str(result).split())
