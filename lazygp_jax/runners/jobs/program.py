"""The `program` section of a study's settings: what to run, where, and how to read its result."""

from __future__ import annotations

import contextlib
import dataclasses
import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from lazygp_jax.runners import durations
from lazygp_jax.runners.jobs import arguments, directives
from lazygp_jax.runners.jobs.arguments import PARAMS_FILE, STYLES, Argument
from lazygp_jax.space.encoding import Params
from lazygp_jax.space.parameters import Value, is_finite_number
from lazygp_jax.storage.settings import bare

DEFAULT_PATTERN = "RESULT=(.*)"


def _is_strings(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(item, str) for item in value)


@dataclass(frozen=True)
class Program:
    command: list[str]
    workdir: str = "."  # a relative one starts from the study's directory
    result_regex: str = DEFAULT_PATTERN
    timeout: float | None = None
    runner: str = "local"
    runner_options: list[str] = field(default_factory=list)
    arg_style: str = "equals"
    switches: list[str] = field(default_factory=list)  # passed as --NAME, or not at all
    spellings: dict[str, list[str]] = field(default_factory=dict)  # numeric choices, as typed
    kill_wait: float | None = None

    def __post_init__(self) -> None:
        if not (_is_strings(self.command) and self.command):
            raise ValueError(f"command must be a list of quoted strings, not {self.command!r}.")
        if not isinstance(self.spellings, dict):
            raise ValueError(f"spellings must map names to lists, not {self.spellings!r}.")
        lists = {"runner_options": self.runner_options, "switches": self.switches}
        for name, value in (
            lists | {f"spellings of {k}": v for k, v in self.spellings.items()}
        ).items():
            if not _is_strings(value):
                raise ValueError(f"{name} must be a list of quoted strings, not {value!r}.")
        if self.arg_style not in list(STYLES):
            raise ValueError(f"arg_style must be one of {list(STYLES)}, not {self.arg_style!r}.")
        for name in ("workdir", "result_regex", "runner"):
            if not isinstance(getattr(self, name), str):
                raise ValueError(f"{name} must be a string, not {getattr(self, name)!r}.")
        for name in ("timeout", "kill_wait"):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, durations.seconds(name, value))
        try:
            groups = re.compile(self.result_regex).groups
        except (re.error, OverflowError, RecursionError) as error:
            raise ValueError(f"result_regex {self.result_regex!r} is invalid: {error}.") from None
        if not groups:
            raise ValueError(
                f"result_regex {self.result_regex!r} needs brackets around the number, as in "
                f"{DEFAULT_PATTERN!r}."
            )

    def plain(self) -> dict[str, Any]:
        """The section for settings.yaml. Rarer keys are left out while they have their defaults."""
        rare = {"switches", "spellings", "kill_wait"}
        return {k: v for k, v in dataclasses.asdict(self).items() if v or k not in rare}

    @property
    def scheduler(self) -> str | None:
        return self.runner if self.runner in directives.MARKS else None

    def directory(self, study: Path) -> Path:
        return study / Path(self.workdir).expanduser()

    def directives(self, study: Path) -> list[str]:
        if self.scheduler is None:
            return []
        return directives.of_command(self.command, self.directory(study), self.scheduler)

    def text(self, name: str, value: Value) -> str:
        """The value as the program gets it."""
        for typed in self.spellings.get(name, []) if is_finite_number(value) else []:
            with contextlib.suppress(ValueError):
                if float(typed) == value:
                    return typed
        return str(value)

    def _given(self, params: Params) -> dict[str, Argument]:
        return {
            name: Argument(name, value, self.text(name, value), name in self.switches)
            for name, value in bare(params).items()
        }

    def arguments(
        self,
        params: Params,
        names: Collection[str] = (),
        path: str = "",
        facts: Mapping[str, str] | None = None,
    ) -> list[str]:
        """The whole command. `names` adds the inactive parameters; `path` is the JSON file's.

        `facts` fill further placeholders, unless a parameter has the name.
        """
        given = self._given(params)
        file = {PARAMS_FILE: Argument(PARAMS_FILE, path, path)} if self.arg_style == "json" else {}
        facts = {k: v for k, v in (facts or {}).items() if k not in names}
        others = file | {name: Argument(name, text, text) for name, text in facts.items()}
        known = {*names, *given, *others}
        placed = arguments.placeholders(self.command, known, in_code=False)
        words = list(arguments.filled(self.command, given | others, known))
        spell = STYLES[self.arg_style]
        added = [word for name in given if name not in placed for word in spell(given[name])]
        place = arguments.place_for_params(words, self.arg_style)
        words[place:place] = added
        return words + ([path] if file and PARAMS_FILE not in placed else [])

    def variables(self, params: Params, names: Collection[str] = ()) -> dict[str, str | None]:
        """What the params change in the environment. None unsets a variable."""
        if self.arg_style != "env":
            return {}
        given = self._given(params)
        return dict.fromkeys(names) | {k: arguments.as_variable(v) for k, v in given.items()}


def as_flags(params: Params) -> list[str]:
    return [f"--{name}={value}" for name, value in params.items()]


def from_settings(section: dict[str, Any] | None) -> Program:
    if not section or "command" not in section:
        raise ValueError(
            "This study has no program to run. Add one to its settings.yaml, such as:\n"
            "program:\n  command: [/path/to/train.sh]"
        )
    known = [field.name for field in dataclasses.fields(Program)]
    if unknown := [key for key in section if key not in known]:
        raise ValueError(f"In settings.yaml, program has no key {unknown[0]!r}; it has {known}.")
    try:
        return Program(**section)
    except ValueError as error:
        raise ValueError(f"In settings.yaml, the program's {error}") from None
