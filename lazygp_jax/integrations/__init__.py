"""Adapters for other tuning frameworks."""
