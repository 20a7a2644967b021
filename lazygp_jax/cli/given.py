"""Reads the params that a command line gives as --NAME=VALUE."""

from __future__ import annotations

import warnings

from lazygp_jax.cli import wording
from lazygp_jax.cli.arguments import Flags, UsageError
from lazygp_jax.exchange import cells
from lazygp_jax.space.encoding import Params, Space
from lazygp_jax.study.study import Study


def clashes(flags: Flags, space: Space) -> list[str]:
    """The parameters whose names the command would take for its own flags."""
    return [name for name in space if name in ("help", "nowait") or flags.is_flag(f"--{name}")]


def _read(words: list[str], space: Space, switches: list[str]) -> Params:
    found, left = {}, list(words)
    while left:
        word = left.pop(0)
        spelt = word.removeprefix("--")
        names = [name for name in space if spelt == name or spelt.startswith(f"{name}=")]
        if not names:
            raise UsageError(f"{word} names no parameter; the space has {list(space)}.")
        name = max(names, key=len)
        if spelt != name:
            text = spelt[len(name) + 1 :]
        elif name in switches and not (left and cells.truth(left[0]) is not None):
            text = "true"
        elif left:
            text = left.pop(0)
        else:
            raise UsageError(f"{word} needs a value.")
        try:
            found[name] = cells.value(space[name], text)
        except ValueError as error:
            raise UsageError(f"--{name}: {error}.") from None
    accepted = space.accept({name: False for name in switches if name in space} | found)
    for name in [name for name in found if name not in accepted]:
        warnings.warn(f"--{name} is left out: it is inactive with these values.", stacklevel=1)
    return accepted


def params(flags: Flags, study: Study) -> Params:
    program = wording.program_of(study)
    try:
        return _read(flags.rest, study.space, program.switches if program else [])
    except ValueError as error:
        taken = clashes(flags, study.space)
        hint = f" --{taken[0]} is also a flag, so put -- before the parameters." if taken else ""
        raise UsageError(f"{error}{hint}") from None
