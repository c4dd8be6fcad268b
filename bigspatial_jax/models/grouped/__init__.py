"""Random effects of many levels, as part of the covariance."""
