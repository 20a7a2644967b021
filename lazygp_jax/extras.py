"""Optional dependencies, whose absence gives the command that installs them."""

from __future__ import annotations

import importlib.util


class MissingExtra(ImportError):
    """An optional dependency is not installed."""


def require(extra: str, *modules: str) -> None:
    for module in modules:
        if importlib.util.find_spec(module) is None:
            raise MissingExtra(
                f"This needs {module}, which is not installed. "
                f'In a clone of lazygp-jax, run: pip install ".[{extra}]"'
            )
