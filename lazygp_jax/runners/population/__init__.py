"""Runs a `Trainable`'s trials side by side, in one call to JAX."""
