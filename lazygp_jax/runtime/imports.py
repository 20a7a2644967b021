"""Makes the import of JAX cheaper, which is most of what a short study waits for."""

from __future__ import annotations

import contextlib
import gc
import sys
from collections.abc import Iterator


@contextlib.contextmanager
def uncollected() -> Iterator[None]:
    """The import makes 100,000 objects that never die, and collections would walk them again and
    again. A collector that the user has turned off or frozen is left alone."""
    if "jax" in sys.modules or not gc.isenabled() or gc.get_freeze_count():
        yield
        return
    try:
        gc.disable()
        yield
    finally:
        gc.freeze()  # with the next line, this moves them to the oldest generation unvisited
        gc.unfreeze()
        gc.enable()
