"""Fields as sums of random waves: frequencies, a fast cosine, and the streamed sum."""
