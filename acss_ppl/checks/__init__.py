"""Residuals, the battery of statistics, and ranks."""
