"""Finds the wider model that the data ask for, builds it, and shows what that changes."""
