"""Float64 for a block of code, whatever the user's global setting."""

import jax
import jax.experimental

# Before JAX 0.8 it is only in `jax.experimental`.
enable_x64 = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64
