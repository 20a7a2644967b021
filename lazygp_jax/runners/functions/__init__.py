"""Runs a Python function: inline, in worker processes, or on an executor."""
