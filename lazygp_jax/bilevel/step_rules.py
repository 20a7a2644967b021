"""How far HOAG moves along a hypergradient: step (iv) without a known Lipschitz constant."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from lazygp_jax.numerics.vectors import dot, norm, select

_SHRINK, _GROW = 0.5, 1.05  # the paper's α and β


class Point(NamedTuple):
    """An evaluated point, with hyper and its gradient flattened."""

    hyper: Array
    value: Array
    grad: Array
    error: Array  # how far off the value may be
    drift: Array  # how far off the gradient may be


class Stride(NamedTuple):
    """The next step is `size` times the gradient, but moves no coordinate more than `reach`."""

    size: Array
    reach: Array


def first_stride(point: Point, rule: str) -> Stride:
    """A step of length 1: in all for the paper, and in the steepest coordinate by default."""
    slope = norm(point.grad) if rule == "paper" else jnp.max(jnp.abs(point.grad))
    reach = jnp.full_like(slope, jnp.inf if rule == "paper" else 1)
    return Stride(1 / jnp.where(slope > 0, slope, 1), reach)


def retreat(stride: Stride, old: Point, new: Point) -> Stride:
    """After a step to where no gradient could be had."""
    return Stride(_SHRINK * stride.size, _SHRINK * jnp.max(jnp.abs(new.hyper - old.hyper)))


def paper(stride: Stride, old: Point, new: Point) -> tuple[Array, Stride]:
    """Eq. 3. Every step is kept, and the next is longer if this one gained what it should."""
    distance = norm(new.hyper - old.hyper)
    promised = old.value + new.error + old.drift * distance - distance**2 / (2 * stride.size)
    size = stride.size * jnp.where(new.value <= promised, _GROW, _SHRINK)
    return jnp.asarray(True), Stride(size, jnp.full_like(size, jnp.inf))


def _curvature(old: Point, new: Point, kept: Array) -> Array:
    """The second derivative along the step, at the end that the next one starts from."""
    step = new.hyper - old.hyper
    midway = dot(step, new.grad - old.grad)
    # The cubic through both values and slopes tells how it varies, as far as their errors allow.
    bend = 3 * dot(step, old.grad + new.grad) - 6 * (new.value - old.value)
    bend = jnp.sign(bend) * jnp.maximum(jnp.abs(bend) - 6 * (old.error + new.error), 0)
    bend = jnp.clip(jnp.where(kept, bend, -bend), -jnp.abs(midway) / 2, jnp.abs(midway))
    return (midway + bend) / dot(step, step)


def secant(stride: Stride, old: Point, new: Point) -> tuple[Array, Stride]:
    """Barzilai and Borwein's step within a trust region. A step that raised the loss is undone."""
    length = jnp.max(jnp.abs(new.hyper - old.hyper))
    kept = new.value <= old.value + old.error + new.error
    reach = jnp.where(kept, jnp.maximum(stride.reach, 2 * length), _SHRINK * length)
    curvature = _curvature(old, new, kept)
    # An error in the gradient, over a short step, would pass for a huge curvature.
    convex = jnp.maximum(1 / curvature, stride.size / 10)
    concave = jnp.minimum(reach, 4 * length) * first_stride(select(kept, new, old), "secant").size
    moved = Stride(jnp.where(curvature > 0, convex, concave), reach)
    # If a point is solved again and its gradient was wrong, so is what was learnt from it.
    misled = norm(new.grad - old.grad) > norm(new.grad) / 2
    stayed = select(misled, first_stride(new, "secant"), stride)
    return kept | (length == 0), select(length > 0, moved, stayed)
