"""Float64 for a block of code, whatever the user's global setting."""

import jax
import jax.experimental

# Before JAX 0.8 it is only in `jax.experimental`.
enable_x64 = getattr(jax, "enable_x64", None) or jax.experimental.enable_x64  # type: ignore[attr-defined]
