"""Covariance functions. They know nothing of data sets or samplers."""
