"""Checks of arguments' shapes, which run while a function is traced."""

from __future__ import annotations

from lazygp_jax.numerics.arrays import AnyArray


def require(name: str, array: AnyArray, *shape: int | None) -> None:
    """Raise unless the array has this shape, in which None stands for any length."""
    pairs = zip(array.shape, shape, strict=False)
    if array.ndim != len(shape) or any(wanted not in (None, found) for found, wanted in pairs):
        spelt = ", ".join("any" if length is None else str(length) for length in shape)
        raise ShapeError(f"{name} must have the shape [{spelt}], not {list(array.shape)}.")


class ShapeError(ValueError, AssertionError):
    """It is an AssertionError too, for programs that catch one."""
