"""Plots of selections and projections. They take tables and arrays, and return axes."""
