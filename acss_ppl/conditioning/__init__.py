"""The paper's method: estimators, the conditional density, and its samplers."""
