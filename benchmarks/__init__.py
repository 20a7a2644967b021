"""Speed and regret beside other tuners. `scripts/benchmark.py` is the entry point."""
