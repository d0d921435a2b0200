"""Calculus on PyTensor graphs: stable forms, derivatives, and loops written without the loop."""
