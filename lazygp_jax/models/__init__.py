"""Pure functions from arrays to a posterior: learning curves, seed noise and transfer."""
