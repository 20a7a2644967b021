"""Keeps the command's own JAX off the GPUs, which its jobs need."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator


@contextlib.contextmanager
def confined_to(device: str) -> Iterator[None]:
    """JAX reads these variables as it loads. They are gone again before any job is started."""
    before = dict(os.environ)
    if device.partition(":")[0] == "cpu":
        os.environ["JAX_PLATFORMS"] = "cpu"
    else:
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():  # JAX sets some of its own
            del os.environ[name]
        os.environ.update({k: v for k, v in before.items() if os.environ.get(k) != v})
