"""Inference after selection: one folder for each method, on shared selectors and results."""
