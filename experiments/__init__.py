"""Everything that scripts/reproduce.py runs.

An experiment is a function `(config, session) -> Report`. A file in configs/ names it, and gives
its settings at each size. `Session.map` does its runs and keeps their results.

`papers` and `benchmarks` hold the experiments. They import `tasks`, which imports `harness`.
"""
