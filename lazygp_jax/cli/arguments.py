"""One command's absl flags, spelt in any of the ways that bopt's users spell them."""

from __future__ import annotations

import difflib
import shlex
import textwrap
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

from absl import flags

from lazygp_jax.runners import durations

_TRUTHS = ("0", "1", "true", "false")
_FROM_PYTHON = {"n_trials": "n_iter", "n_jobs": "n_parallel", "poll_interval": "sleep"}


class UsageError(ValueError):
    """The command line is at fault."""


class UnknownFlag(UsageError):
    def __init__(self, spelt: str, name: str, known: list[str]) -> None:
        close = difflib.get_close_matches(_FROM_PYTHON.get(name, name), known, 1)
        hint = f"; did you mean --{close[0]}?" if close else "."
        super().__init__(f"There is no flag {spelt}{hint}")
        self.name = name


class Flags:
    """Defines a command's flags, and after `parse` holds their values as attributes."""

    def __init__(self) -> None:
        self._values = flags.FlagValues()
        self.rest: list[str] = []
        self.string("directory", ".", "The study's directory.")

    def __getattr__(self, name: str) -> Any:
        return getattr(self._values, name)

    def _define(self, define: Callable, name: str, *arguments: Any, **more: Any) -> None:
        define(name, *arguments, flag_values=self._values, module_name=__name__, **more)

    def string(self, name: str, default: str | None, help: str) -> None:
        self._define(flags.DEFINE_string, name, default, help)

    def strings(self, name: str, help: str) -> None:
        self._define(flags.DEFINE_multi_string, name, [], f"{help} Can be repeated.")

    def choice(self, name: str, default: str | None, choices: Sequence[str], help: str) -> None:
        self._define(flags.DEFINE_enum, name, default, choices, help, case_sensitive=False)

    def switch(self, name: str, help: str, default: bool | None = False) -> None:
        self._define(flags.DEFINE_boolean, name, default, help)

    def integer(self, name: str, default: int | None, help: str, least: int = 0) -> None:
        self._define(flags.DEFINE_integer, name, default, help, lower_bound=least)

    def number(self, name: str, default: float | None, help: str) -> None:
        self._define(flags.DEFINE_float, name, default, help, lower_bound=0)

    def duration(self, name: str, help: str) -> None:
        self.string(name, None, f"{help} In seconds, or as 90m, 4h or 1:30:00.")

    def seconds(self, name: str) -> float | None:
        text = getattr(self, name)
        try:
            return None if text is None else durations.seconds(f"--{name}", text)
        except ValueError as error:
            raise UsageError(str(error)) from None

    def pairs(self, name: str, example: str) -> dict[str, str]:
        """The values of a repeated flag, each of which is NAME=VALUE."""
        found: dict[str, str] = {}
        for text in getattr(self, name):
            key, equals, value = text.partition("=")
            if not (key and equals):
                raise UsageError(f"--{name} takes NAME=VALUE, such as {example}, not {text!r}.")
            found[key] = value
        return found

    @property
    def names(self) -> list[str]:
        return list(self._values)

    @property
    def path(self) -> Path:
        return Path(self.directory).expanduser()

    def line(self, command: str, *more: str) -> str:
        """A command line for the same study, ready to paste."""
        place = [] if self.directory == "." else ["-C", self.directory]
        return shlex.join(["lazygp", command, *place, *more])

    def describe(self) -> str:
        entries = []
        for name in self.names:
            flag = self._values[name]
            heading = "-C, --directory" if name == "directory" else f"--{name}"
            text = flag.help.partition(";\n")[0]
            if flag.default not in (None, False, []) or (flag.default == 0 and not flag.boolean):
                text += f" Default: {flag.default}"
            entries.append(f"  {heading}\n{textwrap.indent(textwrap.fill(text, 88), ' ' * 6)}")
        return "\n".join(entries)

    def _name_in(self, word: str) -> str:
        spelt = word.partition("=")[0]
        return "directory" if spelt == "-C" else spelt.lstrip("-").replace("-", "_")

    def is_flag(self, word: str) -> bool:
        return word.startswith("-") and self._name_in(word) in self._values

    def parse(self, words: Sequence[str], rest: Rest) -> None:
        """absl gets each flag as --name=value; whatever else there is goes to `self.rest`."""
        left, canonical = list(words), ["lazygp"]
        while left:
            word = left.pop(0)
            name, (_, equals, value) = self._name_in(word), word.partition("=")
            if word == "--":
                self.rest += ["--", *left] if rest == "program" else left
                break
            if word in ("-h", "--help"):
                raise HelpWanted
            if not word.startswith("-") or word == "-":
                self.rest.append(word)
                if rest == "program":
                    self.rest += left
                    break
            elif name in self._values:
                if not equals:
                    value = self._take_value(word, name, left)
                canonical.append(f"--{name}={value}")
            elif self._is_negated(name):
                canonical.append(f"--{name[2:].lstrip('_')}=false")
            elif rest == "params":
                alone = equals or not left or self.is_flag(left[0])
                self.rest += [word] if alone else [word, left.pop(0)]
            else:
                raise UnknownFlag(word.partition("=")[0], name, self.names)
        if self.rest and rest == "nothing":
            raise UsageError(f"{self.rest[0]!r} is not a flag. Give the study's directory with -C.")
        try:
            self._values(canonical)
        except flags.Error as error:
            raise UsageError(f"{error}.") from None

    def _is_negated(self, name: str) -> bool:
        plain = name[2:].lstrip("_")
        return name.startswith("no") and plain in self._values and self._values[plain].boolean

    def _take_value(self, word: str, name: str, left: list[str]) -> str:
        if not self._values[name].boolean:
            if not left:
                raise UsageError(f"{word} needs a value.")
            return left.pop(0)
        # bopt's own switches, which have no default here, take their value as the next word.
        takes_word = self._values[name].default is None and left and left[0].lower() in _TRUTHS
        return left.pop(0) if takes_word else "true"


Rest = Literal["nothing", "words", "program", "params"]


class HelpWanted(Exception):
    pass


class Command(NamedTuple):
    """`run` returns the exit status, or None for 0. Its docstring is the command's help."""

    run: Callable[[Flags], int | None]
    define: Callable[[Flags], None] = lambda _: None
    rest: Rest = "nothing"
    usage: str = ""
