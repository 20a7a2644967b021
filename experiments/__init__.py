"""The papers' experiments, and what runs them for scripts/reproduce.py.

An experiment is a function `(config, session) -> Report`. A file in configs/ names it, and gives
its settings at each size. `Session.map` does its runs and keeps their results.
"""
