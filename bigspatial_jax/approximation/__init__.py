"""Exact, predictive-process and blocked full-scale approximations, as one algorithm."""
