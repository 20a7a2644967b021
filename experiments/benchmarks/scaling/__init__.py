"""Tuning at small sizes for a large one."""
