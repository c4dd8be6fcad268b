"""Optimisers and samplers. They see a log-density and nothing else."""
