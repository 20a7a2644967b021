"""A run's state in its trial's folder, as NumPy's .npz with an array for each leaf."""

from __future__ import annotations

import contextlib
import io
import zipfile
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from lazygp_jax.runners.population.states import Layout, Leaves
from lazygp_jax.storage import files

LAST = "state.npz"
BEST = "best.npz"
NEXT_BEST = "next-best.npz"  # it replaces BEST once the study has heard of its step

_DAMAGE = (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile)


class OtherModel(Exception):
    """A checkpoint is sound, and its arrays are not those of this Trainable."""


class Checkpoint(NamedTuple):
    step: int
    leaves: Leaves


def write(path: Path, layout: Layout, checkpoint: Checkpoint, *, sync: bool = True) -> None:
    arrays = {"step": np.array(checkpoint.step)}
    for name, leaf in zip(layout, jax.device_get(checkpoint.leaves), strict=True):
        # NumPy cannot name bfloat16 and its like, so their bits are kept.
        is_own = leaf.dtype.isbuiltin == 1
        arrays[f"state{name}"] = leaf if is_own else leaf.view(f"u{leaf.dtype.itemsize}")
    content = io.BytesIO()
    np.savez(content, **arrays)  # type: ignore[arg-type]
    files.replace(path, content.getvalue(), sync=sync)


def read(path: Path, layout: Layout) -> Checkpoint | None:
    """None if there is none, or it is damaged."""
    try:
        with path.open("rb") as file, np.load(file) as stored:
            arrays = dict(stored)
        step = int(arrays.pop("step"))
    except _DAMAGE:
        return None
    if arrays.keys() != {f"state{name}" for name in layout}:
        raise OtherModel
    leaves = []
    for name, like in layout.items():
        array = arrays[f"state{name}"]
        kept_as = like.dtype if like.dtype.isbuiltin == 1 else f"u{like.dtype.itemsize}"
        if array.shape != like.shape or array.dtype != kept_as:
            raise OtherModel
        leaves.append(array.view(like.dtype))
    return Checkpoint(step, leaves)


def nearest(folder: Path, layout: Layout, step: int | None) -> Checkpoint | None:
    """That of the step, or else any that the folder has of this model."""
    other = None
    for name in (BEST, LAST, NEXT_BEST):
        with contextlib.suppress(OtherModel):
            found = read(folder / name, layout)
            if found and found.step == step:
                return found
            other = other or found
    return other


def to_go_on_from(
    folder: Path, layout: Layout, reported: int, best_step: int | None
) -> Checkpoint | None:
    """The latest of a step that was reported. If the best step's state is wanted and is missing,
    then one from before it, so that the run passes that step again."""
    pending = read(folder / NEXT_BEST, layout)
    if pending and pending.step == best_step:
        confirm_best(folder)
    best = read(folder / BEST, layout)
    limit = reported
    if best_step and not (best and best.step == best_step):
        limit = best_step - 1
    usable = [each for each in (read(folder / LAST, layout), best) if each and each.step <= limit]
    return max(usable, key=lambda each: each.step, default=None)


def confirm_best(folder: Path) -> None:
    with contextlib.suppress(OSError):  # it could not be saved, which has been said
        (folder / NEXT_BEST).replace(folder / BEST)
