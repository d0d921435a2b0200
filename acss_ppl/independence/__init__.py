"""Tests of conditional independence on tables."""
