"""A whole search as pure functions, `init`, `ask` and `tell`, usable under jit, vmap and scan."""

import importlib
from typing import Any

__all__ = ["State", "ask", "best", "init", "tell"]


def __getattr__(name: str) -> Any:
    # A study's first trials use `recipe` and `scaling`, and must not wait for JAX to load.
    if name in __all__:
        return getattr(importlib.import_module(f"{__name__}.search"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
