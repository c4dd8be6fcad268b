"""Scores, diagnostics and plots."""
