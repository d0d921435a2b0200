"""Kernels, their tuning, and the schemes that turn a kernel into exchangeable copies."""
