"""Laplace's approximation to the field of any family but the Gaussian, at a linear cost."""
