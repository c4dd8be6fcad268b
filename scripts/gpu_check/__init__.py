"""What `scripts/gpu` runs: a GPU's agreement with the CPU, its times, and an offline pack."""
