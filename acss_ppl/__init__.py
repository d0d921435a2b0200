"""Calibrated goodness-of-fit and conditional independence tests for PyMC models."""

from acss_ppl.base.errors import AcssWarning, ModelError
from acss_ppl.checks.statistic import Linear
from acss_ppl.conditioning.estimators.constrained import Constrained
from acss_ppl.conditioning.estimators.lp import LpConstrained
from acss_ppl.conditioning.estimators.map import MAP
from acss_ppl.conditioning.estimators.mle import MLE
from acss_ppl.conditioning.estimators.penalized import Penalized
from acss_ppl.conditioning.estimators.penalties import MCP, SCAD, Lasso, Penalty
from acss_ppl.conditioning.estimators.posterior import Posterior
from acss_ppl.conditioning.estimators.quantile import Quantile
from acss_ppl.conditioning.estimators.trimmed import Trimmed
from acss_ppl.conditioning.samplers.weighted import Proposal
from acss_ppl.expansion.expand import expand
from acss_ppl.independence.crt import crt
from acss_ppl.independence.crt_columns import crt_columns
from acss_ppl.independence.generalized.additive import Additive
from acss_ppl.independence.generalized.linear import CoSufficient, DataSplitting, GaussianACSS
from acss_ppl.independence.generalized.method import Method, OrdinaryACSS, condition_on
from acss_ppl.mending.mend import mend
from acss_ppl.model.adapters.counted import Counted
from acss_ppl.model.adapters.simulated import Simulated
from acss_ppl.results.copies import Copies
from acss_ppl.results.files.loading import load
from acss_ppl.results.files.pickles import unpickle as unpickle  # Pickles name it here.
from acss_ppl.results.mended import Mended
from acss_ppl.results.report import Report
from acss_ppl.results.result import Result
from acss_ppl.stan.program import StanProgram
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
    "Counted",
    "DataSplitting",
    "GaussianACSS",
    "Lasso",
    "Linear",
    "LpConstrained",
    "Mended",
    "Method",
    "ModelError",
    "OrdinaryACSS",
    "Penalized",
    "Penalty",
    "Posterior",
    "Proposal",
    "Quantile",
    "Report",
    "Result",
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
    "expand",
    "goodness_of_fit",
    "load",
    "mend",
]
