"""Reads what the user declared into graphs of two flat vectors: the parameters θ and the data x."""
