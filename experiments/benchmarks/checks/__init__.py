"""Smaller benchmarks, each of which checks one behaviour or one default."""
