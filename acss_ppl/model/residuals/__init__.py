"""Quantile residuals: each value's place under the fitted model, on the standard normal scale."""
