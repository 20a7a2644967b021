"""The ways in which params reach a program. No shell ever reads them."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from decimal import Decimal
from typing import NamedTuple

from lazygp_jax.space.parameters import Value

PARAMS_FILE = "params"  # {params} in a command is the path of the JSON file

_INTERPRETER = re.compile(r"(ba|da|z|k|t?c|fi)?sh|(python|pypy)[\d.]*|perl|ruby|node|julia|Rscript")
_TAKES_CODE = re.compile(r"-[A-Za-z]*[ce]|--eval")
_PLACEHOLDER = re.compile(r"(?<!\$)\{([^{}]+)\}")
_HYDRA_WORD = r"[A-Za-z0-9_.+\-/:@%*?|]+"
_HYDRA_PLAIN = re.compile(rf"{_HYDRA_WORD}|\[ *({_HYDRA_WORD}( *, *{_HYDRA_WORD})* *)?\]")
_HYDRA_OVERRIDE = re.compile(r"[+~]*\w[\w.@/:$-]*=.*|~\w.*", re.DOTALL)
_HYDRA_SWITCH = re.compile(r"-[mri]|--(multirun|run|resolve|info)")
_HYDRA_OPTION = re.compile(r"-(c[npd]?|p)|--(config-(name|path|dir)|cfg|package)")  # with a value


class Argument(NamedTuple):
    """A parameter's value, with its text. A switch is passed by its name alone, or not at all."""

    name: str
    value: Value
    text: str
    is_switch: bool = False


def _with_equals(argument: Argument) -> list[str]:
    if argument.is_switch:
        return [f"--{argument.name}"] if argument.value else []
    return [f"--{argument.name}={argument.text}"]


def _with_space(argument: Argument) -> list[str]:
    text = argument.text
    if text.startswith("-") and isinstance(argument.value, float) and text == str(argument.value):
        text = format(Decimal(text), "f")  # argparse takes -1e-05 for a flag, and -0.00001 not
    if argument.is_switch or (text.startswith("-") and not re.fullmatch(r"-\d*\.?\d+", text)):
        return _with_equals(argument)
    return [f"--{argument.name}", text]


def _hydra_value(argument: Argument) -> str:
    if argument.value is None:
        return "null"
    if isinstance(argument.value, bool):
        return argument.text.lower()
    if _HYDRA_PLAIN.fullmatch(argument.text):
        return argument.text
    # OmegaConf reads ${...} even in quotes. Both double only the backslashes before their mark.
    text = re.sub(r"(\\*)\$\{", r"\1\1\\${", argument.text)
    text = re.sub(r"(\\*)('|\Z)", lambda m: m[1] * 2 + ("\\'" if m[2] else ""), text)
    return f"'{text}'"


STYLES: dict[str, Callable[[Argument], list[str]]] = {
    "equals": _with_equals,
    "space": _with_space,
    "hydra": lambda argument: [f"{argument.name}={_hydra_value(argument)}"],
    "env": lambda _: [],
    "json": lambda _: [],
}


def place_for_params(words: Sequence[str], style: str) -> int:
    """At the end, but for Hydra, which takes all its overrides in one unbroken row."""
    place = len(words)
    if style != "hydra":
        return place
    while place > 1:
        name = words[place - 1].partition("=")[0]
        if _HYDRA_OPTION.fullmatch(words[place - 2]):
            place -= 2
        elif _HYDRA_SWITCH.fullmatch(name) or _HYDRA_OPTION.fullmatch(name):
            place -= 1
        else:
            break
    follows_an_override = place > 1 and _HYDRA_OVERRIDE.fullmatch(words[place - 1])
    return place if follows_an_override else len(words)


def as_variable(argument: Argument) -> str | None:
    """None if the variable is to be unset."""
    if argument.is_switch:
        return "1" if argument.value else None
    return argument.text


def _is_code(command: Sequence[str], index: int) -> bool:
    """Whether the word is a program in itself, as after `sh -c`. Its braces are its own."""
    if index < 2 or not _TAKES_CODE.fullmatch(command[index - 1]):
        return False
    for word in reversed(command[: index - 1]):
        if _INTERPRETER.fullmatch(os.path.basename(word)):
            return True
        if word == "-m" or "." in word or "/" in word:  # a script, whose own option this is
            break
    return False


def placeholders(command: Sequence[str], names: Collection[str], *, in_code: bool) -> list[str]:
    """Those of the names that stand in braces in the command's code, or in its other words."""
    return [
        name
        for index, word in enumerate(command)
        if index and _is_code(command, index) == in_code
        for name in _PLACEHOLDER.findall(word)
        if name in names
    ]


def filled(
    command: Sequence[str], arguments: dict[str, Argument], names: Collection[str]
) -> Iterator[str]:
    """The command with a value for each {name}. `names` includes the inactive parameters."""

    def text(match: re.Match) -> str:
        return arguments[match[1]].text if match[1] in names else match[0]

    def is_absent(word: str) -> bool:
        return any(name in names and name not in arguments for name in _PLACEHOLDER.findall(word))

    for index, word in enumerate(command):
        following = command[index + 1] if index + 1 < len(command) else ""
        alone = arguments.get(word[1:-1]) if _PLACEHOLDER.fullmatch(word) else None
        if not index or _is_code(command, index):
            yield word
        elif alone and alone.is_switch:
            yield from _with_equals(alone)
        elif is_absent(word):
            continue
        elif _names_a_value(word) and _PLACEHOLDER.fullmatch(following) and is_absent(following):
            continue  # --momentum {momentum} goes as a pair
        else:
            yield _PLACEHOLDER.sub(text, word)


def _names_a_value(word: str) -> bool:
    return word.startswith("-") and "=" not in word and word != "--"
