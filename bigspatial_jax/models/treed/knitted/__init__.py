"""Moves that knitted regions need on large data, since they gain by differing at their borders."""
