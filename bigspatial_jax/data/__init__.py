"""From a table to checked arrays."""
