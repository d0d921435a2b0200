"""Continuous data that were recorded on a grid: finding the grid, and rounding copies to it."""
