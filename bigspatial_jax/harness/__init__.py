"""Running experiments from Hydra configs: cells, tables and records."""
