"""A run's state in its trial's folder, as NumPy's .npz with an array for each leaf."""

from __future__ import annotations

import io
import zipfile
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from lazygp_jax.runners.population.compiled import Layout, Leaves
from lazygp_jax.storage import files

LAST, BEST = "state.npz", "best.npz"


class Checkpoint(NamedTuple):
    step: int
    leaves: Leaves


def write(path: Path, layout: Layout, checkpoint: Checkpoint) -> None:
    arrays = {"step": np.array(checkpoint.step)}
    for name, leaf in zip(layout, jax.device_get(checkpoint.leaves), strict=True):
        # NumPy cannot name bfloat16 and its like, so their bits are kept.
        is_own = leaf.dtype.isbuiltin == 1
        arrays[f"state{name}"] = leaf if is_own else leaf.view(f"u{leaf.dtype.itemsize}")
    np.savez(content := io.BytesIO(), **arrays)  # type: ignore[arg-type]
    files.replace(path, content.getvalue())


def read(path: Path, layout: Layout) -> Checkpoint | None:
    """None if there is none, or it is damaged, or it is of another model."""
    try:
        with np.load(path) as stored:
            step, arrays = int(stored["step"]), [stored[f"state{name}"] for name in layout]
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
        return None
    leaves = []
    for array, like in zip(arrays, layout.values(), strict=True):
        kept_as = like.dtype if like.dtype.isbuiltin == 1 else f"u{like.dtype.itemsize}"
        if array.shape != like.shape or array.dtype != kept_as:
            return None
        leaves.append(array.view(like.dtype))
    return Checkpoint(step, leaves)
