"""Any model in space, extended to time."""
