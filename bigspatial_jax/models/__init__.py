"""Models: priors, a covariance, an approximation and a likelihood."""
