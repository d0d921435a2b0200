"""Tests of a PyMC model, and the pipeline that every test shares."""
