"""Inference that the host steers, with one compiled program: the target at a batch of positions."""
