"""Calculus on graphs. It knows no statistics."""
