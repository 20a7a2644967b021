"""Three commands that earlier releases documented. Each runs a config; see experiments/."""
