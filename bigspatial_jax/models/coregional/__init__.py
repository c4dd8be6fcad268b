"""Any model, for several responses or for varying coefficients."""
