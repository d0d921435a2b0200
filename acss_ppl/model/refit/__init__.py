"""Fits each of many data sets again, so that a statistic is a function of its data set alone."""
