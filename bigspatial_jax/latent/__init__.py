"""Laplace's approximation to the field of any family but the Gaussian, in linear time and memory."""
