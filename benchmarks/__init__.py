"""Seeded studies and timings. Run one as ``python -m benchmarks.<name>``."""
