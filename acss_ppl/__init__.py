"""Calibrated goodness-of-fit and conditional independence tests for PyMC models."""

from acss_ppl.errors import AcssWarning, ModelError
from acss_ppl.estimators.constrained import Constrained
from acss_ppl.estimators.lp import LpConstrained
from acss_ppl.estimators.map import MAP
from acss_ppl.estimators.mle import MLE
from acss_ppl.estimators.penalized import Penalized
from acss_ppl.estimators.penalties import MCP, SCAD, Lasso, Penalty
from acss_ppl.estimators.posterior import Posterior
from acss_ppl.estimators.quantile import Quantile
from acss_ppl.estimators.trimmed import Trimmed
from acss_ppl.generalized.additive import Additive
from acss_ppl.generalized.linear import CoSufficient, DataSplitting, GaussianACSS
from acss_ppl.generalized.method import Method, OrdinaryACSS, condition_on
from acss_ppl.independence.crt import crt
from acss_ppl.independence.crt_columns import crt_columns
from acss_ppl.results.copies import Copies
from acss_ppl.results.report import load
from acss_ppl.samplers.weighted import Proposal
from acss_ppl.simulable.simulated import Simulated
from acss_ppl.simulable.stan import StanProgram
from acss_ppl.statistics.statistic import Linear
from acss_ppl.studies.calibrate import calibrate
from acss_ppl.workflow.check import check
from acss_ppl.workflow.compare import compare
from acss_ppl.workflow.conditional import Conditional, condition
from acss_ppl.workflow.goodness import goodness_of_fit

__all__ = [
    "MAP",
    "MCP",
    "MLE",
    "SCAD",
    "AcssWarning",
    "Additive",
    "CoSufficient",
    "Conditional",
    "Constrained",
    "Copies",
    "DataSplitting",
    "GaussianACSS",
    "Lasso",
    "Linear",
    "LpConstrained",
    "Method",
    "ModelError",
    "OrdinaryACSS",
    "Penalized",
    "Penalty",
    "Posterior",
    "Proposal",
    "Quantile",
    "Simulated",
    "StanProgram",
    "Trimmed",
    "calibrate",
    "check",
    "compare",
    "condition",
    "condition_on",
    "crt",
    "crt_columns",
    "goodness_of_fit",
    "load",
]
