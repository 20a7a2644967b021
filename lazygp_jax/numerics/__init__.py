"""Linear algebra and solvers that the GP and the hypergradients share. Pure JAX."""
