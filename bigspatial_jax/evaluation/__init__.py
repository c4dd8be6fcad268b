"""How good a fit is: cross-validation, checks and the report."""
