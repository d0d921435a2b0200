"""Reads a Stan program into a PyMC model, and proves the reading against stanli."""
