"""Studies that start from what the user knows."""
