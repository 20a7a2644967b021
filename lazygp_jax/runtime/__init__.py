"""Compiles the model's steps, keeps them on disk, and shields them from the user's JAX."""
