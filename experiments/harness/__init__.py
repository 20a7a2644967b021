"""What runs a config: its settings, its stored runs, the tuners that it compares, its report."""
