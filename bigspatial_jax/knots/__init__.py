"""Random knots: a likelihood that is updated as one knot changes, and the sampler that uses it."""
