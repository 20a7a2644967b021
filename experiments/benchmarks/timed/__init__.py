"""The benchmarks that read a clock. Run them on an idle machine."""
