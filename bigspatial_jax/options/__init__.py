"""The groups of options put together, from keywords or from a config."""
