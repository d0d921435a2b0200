"""Estimators. Each poses a `Problem`, whose perturbed solution is what the copies condition on."""
