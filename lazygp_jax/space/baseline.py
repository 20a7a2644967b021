"""The baseline: the params that the user has now, as the space's defaults give them."""

from __future__ import annotations

import numpy as np

from lazygp_jax.space.encoding import Params, Space
from lazygp_jax.space.parameters import identity


def known(space: Space, at: Params | None = None) -> Params:
    """The defaults that are active beside the values `at`, and those values."""
    given = space.defaults | (at or {})
    return {name: value for name, value in filled(space, at).items() if name in given}


def filled(space: Space, at: Params | None = None) -> Params:
    """`known`, with the centre of each other range and the first of each other list."""
    centre = space.nearest(np.where(space.categorical, 0, 0.5))
    return space.active(centre | space.defaults | (at or {}))


def matches(params: Params, wanted: Params) -> bool:
    """Whether `params` have all the wanted values."""
    return all(n in params and identity(params[n]) == identity(v) for n, v in wanted.items())


def changed(space: Space, params: Params) -> list[str]:
    """The names of those that have a default, and another value."""
    defaults = space.defaults
    return [n for n in params if n in defaults and identity(params[n]) != identity(defaults[n])]


def check(space: Space) -> None:
    """Raise ValueError if the defaults alone break a constraint."""
    defaults = known(space)
    for constraint in space.constraints:
        if defaults and constraint.names <= defaults.keys() and not constraint.holds(defaults):
            named = {name: defaults[name] for name in defaults if name in constraint.names}
            raise ValueError(
                f"The defaults {named} break the constraint {constraint.text!r}. Change one of "
                "them, or leave it out."
            )
