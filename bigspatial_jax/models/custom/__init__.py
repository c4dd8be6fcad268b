"""A researcher's own covariance or model."""
