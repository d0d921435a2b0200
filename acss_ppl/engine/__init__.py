"""Calculus on graphs, and minimisation. Nothing here knows any statistics."""
