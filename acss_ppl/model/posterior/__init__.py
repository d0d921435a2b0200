"""Draws from a model's posterior: the user's, or our own."""
