"""`init`, `ask` and `tell`: the default recipe over one pytree. The objective is minimised."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from lazygp_jax import gp
from lazygp_jax.acquisition import functions
from lazygp_jax.acquisition.domain import Domain, box
from lazygp_jax.bo import proposal, recipe, scaling, surrogate
from lazygp_jax.bo.criteria import Improvement
from lazygp_jax.gp.kernels import Correlation
from lazygp_jax.numerics import shapes


class State(NamedTuple):
    """Its shapes are fixed by its capacity. The first `size` rows of `x` and `y` have been told."""

    x: Array
    y: Array
    model: gp.State  # over the unit cube
    offset: Array  # the warp's
    fitted: Array  # the size at the last fit
    design: Array  # the first points, in the unit cube
    domain: Domain  # the unit cube, and how it maps to the user's box
    acquisition: Partial
    key: Array  # for the fits

    @property
    def size(self) -> Array:
        return self.model.size


def _unit_cube(lower: ArrayLike, upper: ArrayLike, integer: ArrayLike) -> Domain:
    given = box(lower, upper, integer)
    whole = given.levels > 0  # widened by half a step, so that the end values get their share
    shift = jnp.where(whole, given.first - 0.5, given.lower)
    stretch = jnp.where(whole, given.levels, given.upper - given.lower)
    cube = given._replace(lower=0 * shift, upper=(stretch > 0).astype(shift.dtype))
    return cube._replace(shift=shift, stretch=jnp.where(stretch > 0, stretch, 1))


def _typical_lengthscale(domain: Domain) -> Array:
    found = recipe.typical_lengthscale(domain.categorical, len(domain.lower))
    return found.astype(domain.lower.dtype)


def init(
    key: Array,
    lower: ArrayLike,
    upper: ArrayLike,
    *,
    capacity: int,
    integer: ArrayLike = False,
    n_initial: int | None = None,
    kernel: str | Correlation = "matern52",
    acquisition: str | Callable[..., Array] = "ei",
) -> State:
    """A search of the box [lower, upper] with room for `capacity` results.

    Args:
        integer: a mask of the dimensions that take whole numbers.
        n_initial, kernel, acquisition: as for a `Study`.
    """
    domain = _unit_cube(lower, upper, integer)
    d, dtype = len(domain.lower), domain.lower.dtype
    count = recipe.initial_size(d) if n_initial is None else n_initial
    if capacity < 1 or count < 1:
        raise ValueError(f"capacity and n_initial must be 1 or more, not {capacity} and {count}.")
    key, order_key, place_key = jax.random.split(key, 3)
    strata = jax.random.uniform(order_key, (count - 1, d)).argsort(axis=0).astype(dtype)
    draws = jax.random.uniform(place_key, strata.shape, dtype)
    spread = recipe.latin_hypercube(strata, draws, count - 1, domain.categorical)
    design = jnp.vstack([jnp.full(d, 0.5, dtype), spread])
    x, y = jnp.zeros((capacity, d), dtype), jnp.full(capacity, jnp.nan, dtype)
    prior = gp.Kernel(_typical_lengthscale(domain), family=kernel)
    return State(
        x=x,
        y=y,
        model=gp.init(prior, x, jnp.zeros_like(y), size=0),
        offset=jnp.asarray(surrogate.FIRST_OFFSET, dtype),
        fitted=jnp.zeros((), jnp.int32),
        design=domain.snap(design),
        domain=domain,
        acquisition=functions.bound(
            acquisition, xi=jnp.zeros((), dtype), beta=jnp.full((), recipe.BETA, dtype)
        ),
        key=key,
    )


def _gaps(state: State) -> Array:
    """A result that is not finite counts as the worst so far."""
    loss = jnp.where(jnp.isfinite(state.y), state.y, jnp.nan)
    gap = scaling.fit(loss, recipe.opening_size(state.x.shape[1])).gap(loss)
    return jnp.where(jnp.isnan(gap), jnp.nanmax(gap, initial=1), gap)


@jax.jit
def ask(key: Array, state: State) -> Array:
    """The next point to try, [d]."""
    domain = state.domain

    def by_model() -> Array:
        evidence = surrogate.Evidence(_gaps(state), state.size, state.offset)
        outputs = proposal.Outputs([state.model], [evidence])
        region = proposal.Region(domain.lower, domain.upper)
        criterion = Improvement(state.acquisition, recipe.margin(state.size).astype(state.y.dtype))
        return proposal.propose(key, outputs, domain, criterion, region, recipe.N_STARTS).x[0]

    point = jax.lax.cond(state.size < len(state.design), lambda: state.design[state.size], by_model)
    x = point * domain.stretch + domain.shift
    return jnp.where(domain.levels > 0, jnp.round(x), x)


def _refitted(state: State) -> State:
    model, gap = state.model, _gaps(state)
    subset_key, start_key = jax.random.split(jax.random.fold_in(state.key, state.size))
    draws = jax.random.uniform(subset_key, gap.shape, gap.dtype)
    rows = recipe.fit_order(jnp.where(model.used, gap, jnp.inf), draws, recipe.FIT_ROWS)
    rows = rows[: recipe.FIT_ROWS]
    found = surrogate.fit(
        model.kernel,
        state.offset,
        model.x[rows],
        gap[rows],
        priors=surrogate.priors(_typical_lengthscale(state.domain)),
        fit_mean=True,
        key=start_key,
        restarts=recipe.is_restart_due(state.fitted, state.size).astype(jnp.int32),
        size=jnp.minimum(state.size, len(rows)),
    )
    assert found.warp is not None
    model = gp.init(found.kernel, model.x, model.y, size=state.size)
    return state._replace(model=model, offset=jnp.asarray(found.warp.offset), fitted=state.size)


@jax.jit
def _told(state: State, x: Array, y: Array) -> State:
    point = (x - state.domain.shift) / state.domain.stretch
    state = state._replace(
        x=state.x.at[state.size].set(x),
        y=state.y.at[state.size].set(y),
        model=gp.append(state.model, point, 0.0),
    )
    due = recipe.is_fit_due(state.fitted, state.size) & (state.size >= max(len(state.design), 2))
    state = jax.lax.cond(due, _refitted, lambda same: same, state)
    return state._replace(y=jnp.where(state.size > len(state.y), jnp.nan, state.y))


def tell(state: State, x: ArrayLike, y: ArrayLike) -> State:
    """Record the result y at x [d], in O(n²), and refit the kernel if that is due.

    Past the capacity it raises ValueError; under jit, where it cannot, all of `y` becomes NaN.
    """
    x, y = jnp.asarray(x, state.x.dtype), jnp.asarray(y, state.y.dtype)
    shapes.require("x", x, state.x.shape[1])
    shapes.require("y", y)
    if not isinstance(state.size, jax.core.Tracer) and int(state.size) >= len(state.y):
        raise ValueError(f"The search is full at {len(state.y)} results; init a larger capacity.")
    return _told(state, x, y)


def best(state: State) -> tuple[Array, Array]:
    """The point with the least finite result so far, and that result."""
    row = jnp.argmin(jnp.where(jnp.isfinite(state.y), state.y, jnp.inf))
    return state.x[row], state.y[row]
