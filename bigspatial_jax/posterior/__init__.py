"""Priors, a covariance, a plan and a family, joined into one density and its predictions."""
