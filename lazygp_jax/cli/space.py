"""`lazygp space`."""

from __future__ import annotations

import copy
import re
import shlex
from collections.abc import Mapping
from typing import Any

from lazygp_jax.cli import parameters, wording
from lazygp_jax.cli.arguments import Flags, UsageError
from lazygp_jax.exchange import cells
from lazygp_jax.space.encoding import Params
from lazygp_jax.space.parameters import Parameter
from lazygp_jax.storage import output
from lazygp_jax.study.preview import look
from lazygp_jax.study.study import Study

_CHANGES = ("param", "default", "when", "space", "constraint", "earlier", "fix", "remove")
_PYTHONS_WAYS = {
    r"earlier=\{(.*): VALUE\} in change_space.*": r"--earlier \1=VALUE.",
    r"Give the new list as constraints=\.": "Give that constraint to --remove too.",
}


def define(flags: Flags) -> None:
    parameters.define(flags)
    flags.strings(
        "earlier", "NAME=VALUE: the value that the trials so far had for a new parameter."
    )
    flags.strings("fix", "NAME=VALUE: stop tuning a parameter, and pass this value.")
    flags.strings("remove", "A parameter's name, or a constraint's text.")


def _present(study: Study) -> parameters.Described:
    program = copy.deepcopy(wording.program_of(study))
    passing = (program.switches, program.spellings) if program else ([], {})
    return parameters.Described(dict(study.space), *passing, study.constraints)


def _values(flags: Flags, flag: str, kinds: Mapping[str, Parameter]) -> Params:
    found = {}
    for name, text in flags.pairs(flag, "dropout=0").items():
        try:
            if name not in kinds:
                raise ValueError(f"it is not among {list(kinds)}")
            found[name] = cells.value(kinds[name], text)
        except ValueError as error:
            raise UsageError(f"--{flag} {name}: {error}.") from None
    return found


def _change(flags: Flags, study: Study) -> None:
    start = _present(study)
    for text in flags.remove:
        same = [each for each in start.constraints if each.split() == text.split()]
        if not same and text not in start.kinds:
            raise UsageError(
                f"--remove {text}: it is not among {[*start.kinds, *start.constraints]}."
            )
        start.drop(text)
        start.constraints = [each for each in start.constraints if each not in same]
    new = parameters.described(flags, start)
    kinds: dict[str, Any] = new.kinds | _values(flags, "fix", new.kinds)
    earlier = _values(flags, "earlier", new.kinds)
    try:
        study.change_space(kinds, earlier=earlier, constraints=new.constraints)
    except ValueError as error:
        said = str(error)
        for pythons, ours in _PYTHONS_WAYS.items():
            said = re.sub(pythons, ours, said)
        raise ValueError(said) from None
    if (program := wording.program_of(study)) and new.passed_by(program) != program:
        study.jobs.program = new.passed_by(program)


def space(flags: Flags) -> None:
    """Show the search space, or change it and keep the trials.

    A --param adds a parameter or replaces the one of its name, and the rest stay as they are. A
    --when with only a name removes that parameter's conditions. A running `lazygp run` follows.
    """
    is_change = any(getattr(flags, name) for name in _CHANGES)
    study = Study.load(flags.path) if is_change else look(flags.path)
    if is_change:
        with study.locked():
            _change(flags, study)
        print(f"Changed the space, and kept all {len(study.trials)} trials. It is now:")
    present = _present(study)
    lines = [parameters.specs(name, present) for name in present.kinds]
    for words in (*lines, *(["--constraint", text] for text in present.constraints)):
        print(output.printable(shlex.join(words)))
    if is_change and study.settings.goal.limited:
        print(wording.duties(study.settings))
