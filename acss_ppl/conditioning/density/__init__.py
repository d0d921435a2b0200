"""The conditional density of the data: on NumPy, as a PyMC model, and as a Stan program."""
