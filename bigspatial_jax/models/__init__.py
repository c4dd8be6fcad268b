"""Models of the covariance: their interface, and a folder for each."""
