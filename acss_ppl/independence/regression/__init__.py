"""Means from covariates: sparse fits, splines and additive fits to noisy data."""
