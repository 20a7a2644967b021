"""The `program` section of a study's settings: what to run, where, and how to read its result."""

from __future__ import annotations

import dataclasses
import re
from dataclasses import dataclass, field
from typing import Any

from lazygp_jax.space.encoding import Params
from lazygp_jax.space.parameters import is_finite_number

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

    def __post_init__(self) -> None:
        if not (_is_strings(self.command) and self.command):
            raise ValueError(f"command must be a list of quoted strings, not {self.command!r}.")
        if not _is_strings(self.runner_options):
            raise ValueError(
                f"runner_options must be a list of quoted strings, not {self.runner_options!r}."
            )
        for name in ("workdir", "result_regex", "runner"):
            if not isinstance(getattr(self, name), str):
                raise ValueError(f"{name} must be a string, not {getattr(self, name)!r}.")
        if self.timeout is not None and not (is_finite_number(self.timeout) and self.timeout > 0):
            raise ValueError(f"timeout must be a positive number of seconds, not {self.timeout!r}.")
        try:
            groups = re.compile(self.result_regex).groups
        except re.error as error:
            raise ValueError(f"result_regex {self.result_regex!r} is invalid: {error}.") from None
        if not groups:
            raise ValueError(
                f"result_regex {self.result_regex!r} needs brackets around the number, as in "
                f"{DEFAULT_PATTERN!r}."
            )

    def arguments(self, params: Params) -> list[str]:
        return [*self.command, *as_flags(params)]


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
