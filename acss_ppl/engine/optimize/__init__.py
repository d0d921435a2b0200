"""Minimisation of many smooth functions at once, by Newton's method or by L-BFGS."""

from acss_ppl.engine.optimize.minimum import Evaluate, Minimum, Status
from acss_ppl.engine.optimize.newton import Curvature, DenseHessian, newton
from acss_ppl.engine.optimize.quasi_newton import quasi_newton

__all__ = ["Curvature", "DenseHessian", "Evaluate", "Minimum", "Status", "newton", "quasi_newton"]
