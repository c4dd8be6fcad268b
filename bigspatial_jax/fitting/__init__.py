"""From a problem to draws of its posterior."""
