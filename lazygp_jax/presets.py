"""Methods as lists of parts: `presets.default().without("trust_region")`. See docs/core.md."""

from lazygp_jax.search.presets import *  # noqa: F403
from lazygp_jax.search.presets import __all__ as __all__
