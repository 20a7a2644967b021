"""What to tell a user whose code does not suit a population as it stands."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import jax

from lazygp_jax.runners.population.compiled import Compiled

_IMPURE = (
    "step takes other numbers from Python each time that it is called, as from next(loader) or "
    "numpy.random. It is compiled, so every step of every run gets the same ones. Give the batches "
    "with Trainable(..., data=arrays) or loader=, and keep a JAX key in the state."
)


def about(compiled: Compiled, untraceable: Sequence[str]) -> Iterator[str]:
    if compiled.is_impure:
        yield _IMPURE
    if untraceable:
        yield (
            f"init or step cannot take a traced {' or '.join(map(repr, untraceable))}, so each "
            "value is compiled anew and runs alone, which is much slower. Give a short list of "
            "values in place of the Float. For a schedule, use a peak of 1 and multiply: "
            "`lambda count: params['lr'] * schedule(count)`. To accept the cost, give "
            f"Trainable(..., static={list(untraceable)})."
        )


def _shapes(batch: tuple) -> Any:
    return jax.tree.map(lambda a: f"{jax.dtypes.canonicalize_dtype(a.dtype)}{list(a.shape)}", batch)


def check_batch(like: tuple, batch: tuple, index: int) -> None:
    if _shapes(batch) != _shapes(like):
        raise ValueError(
            f"loader gave {_shapes(batch)[0]} at index {index}, where the step was compiled for "
            f"{_shapes(like)[0]}. Drop or pad a short batch, and name in static= any Float that "
            "sets a shape."
        )
