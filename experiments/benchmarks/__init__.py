"""Our own results. docs/benchmarks.md describes each."""
