"""The multi-start maximiser: screen many candidates, then climb from the best few at once."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from lazygp_jax.acquisition.domain import Domain
from lazygp_jax.numerics import bfgs

Score = Callable[[Array], Array]

_FEW_LEVELS = 24  # a grid this coarse is searched by mutation, not by its relaxation's gradient
_KINDS = 4


class Maxima(NamedTuple):
    x: Array  # [k, d], best first
    score: Array
    is_peak: Array  # whether a climb ended at this point, as against started from it
    aux: Any = None  # with `has_aux`, what else the score said of each point


def candidates(key: Array, domain: Domain, anchors: Array | None, count: int) -> Array:
    """Four kinds in turn: uniform, a step from an anchor, and an anchor with one or a few
    coordinates redrawn. Steps are of every scale, as the peak by the best trial is narrow."""
    d, width = len(domain.lower), domain.upper - domain.lower
    draws = jax.random.uniform(key, (count, 3 * d + 2), jnp.float32, 1e-6).astype(width.dtype)
    position, noise, order, extra = jnp.split(draws, [d, 2 * d, 3 * d], axis=1)
    uniform = domain.lower + width * position
    if anchors is None:
        return domain.snap(uniform)
    anchor = anchors[(extra[:, 0] ** 3 * len(anchors)).astype(jnp.int32)]  # mostly the first
    share: Any = 1 / d
    if domain.conditions is not None:  # change an active coordinate, and draw those that it wakes
        active = domain.is_active(anchor)
        anchor, order = jnp.where(active, anchor, uniform), jnp.where(active, order, 2)
        share = 1 / active.sum(axis=1, keepdims=True).astype(width.dtype)
    scale = 0.25 * 10 ** (-2.5 * extra[:, 1:] ** 1.5)
    scale = jnp.where(domain.levels > 0, jnp.maximum(scale, 0.25 / domain.levels.clip(1)), scale)
    stepped = anchor + 0.55 * width * scale * jnp.log(noise / (1 - noise))
    stepped = jnp.where(domain.categorical, jnp.where(order < share, uniform, anchor), stepped)
    kind = jnp.arange(count)[:, None] % _KINDS
    redrawn = (order == order.min(axis=1, keepdims=True)) | ((kind == 3) & (order < 2 * share))
    mutated = jnp.where((kind == 0) | redrawn, uniform, anchor)
    return domain.snap(jnp.where(kind == 1, stepped, mutated))


def _nan_last(scores: Array) -> Array:
    return jnp.where(jnp.isnan(scores), -jnp.inf, scores)


def _best_of_each_group(scores: Array, groups: int) -> Array:
    """Group i holds every `groups`-th point from i on, so each kind of point keeps its share."""
    return jnp.argmax(_nan_last(scores).reshape(-1, groups), axis=0) * groups + jnp.arange(groups)


def maximize(
    key: Array,
    score: Callable[[Array], Any],
    domain: Domain,
    *,
    anchors: Array | None = None,
    n_candidates: int = 512,
    n_starts: int = 8,
    n_steps: int = 20,
    shortlist: tuple[Score, int] | None = None,
    score_near: Callable[[Array], Score] | None = None,
    has_aux: bool = False,
    points: Array | None = None,
    fixed: ArrayLike | None = None,
) -> Maxima:
    """Maximise `score`, a differentiable map from points [m, d] to [m], over the domain.

    Args:
        anchors: points [k, d] to look closely around, the most promising first.
        shortlist: a cheap score and a number. Only that many candidates meet the real score.
        score_near: gives a cheap stand-in for `score` near a start, for the climb.
        has_aux: `score` returns a pair, whose second is a pytree with a row for each point.
        points: candidates [m, d] to screen, in place of random ones.
        fixed: a mask of the dimensions in which a climb may not move.
    """
    assess = score if has_aux else lambda x: (score(x), None)

    def whole_groups(count: int, size: int) -> int:
        return -(-count // size) * size

    kept = whole_groups(shortlist[1] if shortlist else n_candidates, n_starts)
    if points is None:
        points = candidates(key, domain, anchors, whole_groups(n_candidates, kept))
    points = points[jnp.arange(whole_groups(len(points), kept)) % len(points)]
    if shortlist:
        points = points[_best_of_each_group(shortlist[0](points), kept)]
    screened = assess(points)
    chosen = _best_of_each_group(screened[0], n_starts)

    width = jnp.maximum(domain.upper - domain.lower, 1e-30)
    coarse = domain.categorical | ((domain.levels > 0) & (domain.levels <= _FEW_LEVELS))
    coarse |= False if fixed is None else fixed

    def climb(start: Array) -> Array:
        local_score = score_near(start) if score_near else lambda x: assess(x)[0]
        held = coarse | ~domain.is_active(start)
        lower = jnp.where(held, 0, (domain.lower - start) / width)
        upper = jnp.where(held, 0, (domain.upper - start) / width)
        radius = jnp.asarray(0.1, start.dtype)
        if anchors is not None:
            radius = (0.3 * jnp.max(jnp.abs(start - anchors[0]) / width)).clip(1e-3, radius)
        move, _ = bfgs.minimize(
            lambda move: -local_score((start + move * width)[None])[0],
            jnp.zeros_like(start),
            lower,
            upper,
            radius=radius,
            evaluations=n_steps,
            tolerance=1e-4,
        )
        return start + move * width

    peaks = domain.snap(jax.vmap(climb)(points[chosen]))
    x, (scores, aux) = jax.tree.map(
        lambda at_peaks, at_points: jnp.concatenate([at_peaks, at_points[chosen]]),
        (peaks, assess(peaks)),
        (points, screened),
    )
    scores = _nan_last(scores)
    order = jnp.argsort(-scores, stable=True)
    return jax.tree.map(lambda a: a[order], Maxima(x, scores, jnp.arange(len(x)) < n_starts, aux))
