"""Studies that compare methods."""
