"""Level and power, measured by running whole tests on simulated data."""
