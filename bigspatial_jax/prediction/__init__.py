"""From draws to marginals, joint draws, grids, aggregates and scores."""
