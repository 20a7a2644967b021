"""What defines a study, the file that holds it, and the changes that a study survives."""

from lazygp_jax.storage.settings.definition import Settings, bare, checked, from_plain

__all__ = ["Settings", "bare", "checked", "from_plain"]
