"""Models that are asked only for their data, one posterior draw, a simulator and perhaps a score."""
