"""Reads files within limits of size and nesting, so that a wrong one is refused at once.

The messages are the end of a sentence that starts with the file's name.
"""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, YAMLError
from ruamel.yaml.composer import Composer
from ruamel.yaml.constructor import SafeConstructor
from ruamel.yaml.events import AliasEvent
from ruamel.yaml.nodes import ScalarNode
from ruamel.yaml.resolver import VersionedResolver

MB = 10**6
TABLE_BYTES = 200 * MB
BOPT_BYTES = 32 * MB
SETTINGS_BYTES = 4 * MB
DEPTH = 50
DIGITS = 100  # of a whole number
ALIASED = 5 * MB  # characters that a YAML file's aliases may stand for
_SIZE_OF_A_NODE = 4  # characters, besides its text
_LONGEST_MESSAGE = 700
_TOO_DEEP = f"it is nested more than {DEPTH} deep, which is the limit."
_TOO_LONG = f"it has a whole number of more than {DIGITS} digits, which is the limit."


class OverLimit(ValueError):
    """The input may be valid, but is more than we read."""


def check_size(size: int, limit: int) -> None:
    if size > limit:
        raise OverLimit(f"it is larger than {limit // MB} MB, the limit for such a file.")


def read_bytes(path: Path, limit: int) -> bytes:
    with path.open("rb") as file:
        size = os.fstat(file.fileno()).st_size
        check_size(size, limit)
        raw = file.read(size or limit + 1)  # a pipe's size is 0
    check_size(len(raw), limit)
    return raw


def one_line(message: object, longest: int = _LONGEST_MESSAGE) -> str:
    """A message may quote any amount of its input. Its start and its end say what matters."""
    text = str(message)
    if len(text) > longest:
        text = f"{text[: longest // 2]} … {text[-longest // 2 :]}"
    return " ".join(text.splitlines())


def _whole_number(text: str) -> int:
    if len(text) > DIGITS:
        raise OverLimit(_TOO_LONG)
    return int(text)


def load_json(text: str) -> Any:
    try:
        loaded = json.loads(text, parse_int=_whole_number)
    except RecursionError:
        raise OverLimit(_TOO_DEEP) from None
    except json.JSONDecodeError as error:
        raise ValueError(f"it is not valid JSON: {error}.") from None
    _check_depth(loaded)
    return loaded


def _check_depth(loaded: Any) -> None:
    level = [loaded]
    for _ in range(DEPTH + 1):
        level = [item for item in level if isinstance(item, dict | list)]
        if not level:
            return
        level = [x for item in level for x in (item.values() if isinstance(item, dict) else item)]
    raise OverLimit(_TOO_DEEP)


class _BoundedComposer(Composer):
    """Counts each alias as the whole of what it stands for."""

    def __init__(self, loader: Any = None) -> None:
        super().__init__(loader)
        self._level = 0
        self._deepest = 0  # level within the present node
        self._size = 0  # characters so far, with the aliases expanded
        self._aliased = 0  # of those, what the aliases stand for
        self._anchored: dict[int, tuple[int, int]] = {}  # a node's size and height

    def compose_node(self, parent: Any, index: Any) -> Any:
        if self.parser.check_event(AliasEvent):
            node = super().compose_node(parent, index)
            self._count_alias(node)
            return node
        size_before = self._size
        deepest_before = self._deepest
        self._level += 1
        self._deepest = 0
        self._descend_to(self._level)
        node = super().compose_node(parent, index)
        self._level -= 1
        length = len(node.value) if isinstance(node, ScalarNode) else 0
        if length > DIGITS and str(node.tag).endswith(":int"):
            raise OverLimit(_TOO_LONG)
        self._size += length + _SIZE_OF_A_NODE
        if node.anchor is not None:
            height = self._deepest - self._level
            self._anchored[id(node)] = self._size - size_before, height
        self._deepest = max(self._deepest, deepest_before)
        return node

    def _count_alias(self, node: Any) -> None:
        # A node that is not finished yet contains itself.
        size, height = self._anchored.get(id(node), (0, DEPTH + 1))
        self._size += size
        self._aliased += size
        if self._aliased > ALIASED:
            raise OverLimit(f"its aliases expand to more than {ALIASED // MB} MB, the limit.")
        self._descend_to(self._level + height)

    def _descend_to(self, level: int) -> None:
        if level > DEPTH:
            raise OverLimit(_TOO_DEEP)
        self._deepest = max(self._deepest, level)


def load_yaml(
    text: str,
    constructor: type[SafeConstructor] = SafeConstructor,
    resolver: type[VersionedResolver] = VersionedResolver,
) -> Any:
    yaml = YAML(typ="safe", pure=True)
    yaml.Composer = _BoundedComposer
    yaml.Constructor = constructor
    yaml.Resolver = resolver
    try:
        return yaml.load(text)
    except OverLimit:
        raise
    except YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        problem = f"Line {mark.line + 1}: {getattr(error, 'problem', '')}." if mark else error
    except (ValueError, TypeError, LookupError, AttributeError, AssertionError) as error:
        problem = f"A value does not fit its type ({error})."  # such as the date 2024-13-01
    raise ValueError(one_line(f"it is not valid YAML. {problem}"))
