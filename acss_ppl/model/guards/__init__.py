"""Checks that a model is the likelihood that it appears to be."""
