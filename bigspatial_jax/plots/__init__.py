"""Figures and pages, made of plain arrays."""
