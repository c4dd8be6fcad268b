"""The path from a table to a fitted, saved and resumable model."""
