"""settings.yaml, which people edit, so rewriting it keeps their comments."""

from __future__ import annotations

import contextlib
import copy
import io
import os
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.comments import CommentedMap
from ruamel.yaml.constructor import SafeConstructor
from ruamel.yaml.scalarstring import SingleQuotedScalarString

from lazygp_jax.core.events import Configured
from lazygp_jax.space.tree import NoSuchValue
from lazygp_jax.storage import files, journal, parsing
from lazygp_jax.storage.journal import codec, salvage, versions
from lazygp_jax.storage.settings import definition
from lazygp_jax.storage.settings.definition import KEYS, Settings

NAME = "settings.yaml"

_SALVAGED_BYTES = 2**27
_LINE_WIDTH = 4096  # so that no line is folded
_HEADING = """\
# A lazygp-jax study. You can edit this file, even while the study runs, and its trials are kept.
# In a new parameter's line, `earlier: VALUE` says which value the trials so far had.
"""


class _BareNone(str):
    """None without quotes, which YAML takes for text and a Python user means as None."""


class _Constructor(SafeConstructor):
    def construct_text(self, node: Any) -> str:
        text = self.construct_yaml_str(node)
        return _BareNone(text) if text == "None" and not node.style else text


_Constructor.add_constructor("tag:yaml.org,2002:str", _Constructor.construct_text)


def _with_none_as(tree: Any, meant: str | None) -> Any:
    """With `meant` for each bare None. As a key, it is always text."""
    if isinstance(tree, dict):
        return {str(k) if k == "None" else k: _with_none_as(v, meant) for k, v in tree.items()}
    if isinstance(tree, list):
        return [_with_none_as(item, meant) for item in tree]
    return meant if isinstance(tree, _BareNone) else tree


def _recorded(path: Path) -> dict[str, Any] | None:
    """The last settings in the journal beside the file."""
    beside = path.with_name(journal.NAME)
    try:
        entries = journal.read(beside, journal.Position()).events.entries()
    except ValueError:  # a repair needs the settings too
        with beside.open("rb") as file:
            entries = (piece.entry or {} for piece in salvage.pieces(file.read(_SALVAGED_BYTES)))
    found = [entry for entry in entries if codec.kind_of(entry) is Configured]
    return codec.settings_in(found[-1]) if found else None


def _wrote_none_as_text(path: Path) -> bool:
    """Format 1 left the quotes off the text "None". Its journal tells that from an edit."""
    recorded = _recorded(path)
    return recorded is None or "'None'" in repr(recorded.get("space"))


def _settings(path: Path, plain: dict[str, Any]) -> Settings:
    try:
        return definition.from_plain(plain)
    except NoSuchValue:  # an edit may have narrowed the parent
        recorded = _recorded(path)
        if recorded is None:
            raise
        return definition.from_plain(plain, definition.from_plain(recorded))


def _loaded(path: Path, text: str) -> Any:
    plain = parsing.load_yaml(text, _Constructor)
    if not isinstance(plain, dict):
        raise ValueError(f"it should be a YAML mapping with the keys {list(KEYS)}.")
    is_text = "None" in text and plain.get("format") == 1 and _wrote_none_as_text(path)
    for key, part in plain.items():
        meant = "None" if is_text or key == "program" else None
        plain[key] = _with_none_as(part, meant)
    return plain


def read_bytes(path: Path) -> bytes:
    """No more than `parse` needs to see that the file is too large."""
    with path.open("rb") as file:
        return file.read(min(os.fstat(file.fileno()).st_size, parsing.SETTINGS_BYTES) + 1)


def parse(path: Path, raw: bytes) -> Settings:
    try:
        parsing.check_size(len(raw), parsing.SETTINGS_BYTES)
        plain = _loaded(path, files.decode(raw))
        versions.check_format(path, plain.get("format", versions.FORMAT))
        unknown = [key for key in plain if key not in KEYS]
        if unknown:
            raise ValueError(f"it has the unknown key {unknown[0]!r}; the keys are {list(KEYS)}.")
        return _settings(path, plain)
    except ValueError as error:
        problem = parsing.one_line(error)
        raise ValueError(
            problem if problem.startswith(str(path)) else f"{path}: {problem}"
        ) from None


def stored(folder: Path) -> Settings | None:
    """The settings of the study in the folder, from its journal if the file has been lost."""
    with contextlib.suppress(FileNotFoundError):
        return parse(folder / NAME, read_bytes(folder / NAME))
    recorded = _recorded(folder / NAME)
    return None if recorded is None else definition.from_plain(recorded)


def _quote_none(tree: Any) -> None:
    for key, value in list(tree.items() if isinstance(tree, dict) else enumerate(tree)):
        if isinstance(value, dict | list):
            _quote_none(value)
        elif value == "None":
            tree[key] = SingleQuotedScalarString(value)


def _on_one_line(mapping: dict[str, Any]) -> CommentedMap:
    styled = CommentedMap(mapping)
    styled.fa.set_flow_style()
    return styled


def _merge(document: Any, wanted: dict[str, Any]) -> None:
    for key in [key for key in document if key not in wanted]:
        del document[key]
    for key, value in wanted.items():
        if isinstance(value, dict) and isinstance(document.get(key), dict):
            _merge(document[key], value)
        elif key not in document or document[key] != value:
            document[key] = value


def _dumped(document: Any) -> str:
    document = copy.deepcopy(document)
    _quote_none(document)
    yaml = YAML()
    yaml.width = _LINE_WIDTH
    text = io.StringIO()
    yaml.dump(document, text)
    return text.getvalue()


def write(path: Path, new: Settings) -> None:
    plain: dict[str, Any] = {"format": versions.FORMAT} | new.plain()
    plain["space"] = {name: _on_one_line(spec) for name, spec in plain["space"].items()}
    plain["prior"] = [_on_one_line(params) for params in plain["prior"]]
    if new.program is not None:
        plain["program"] = new.program
    text = _HEADING + _dumped(plain)
    with contextlib.suppress(FileNotFoundError):
        document = YAML().load(files.decode(path.read_bytes()))
        _merge(document, plain)
        # Keeping a number's spelling can change its last digit, and the numbers matter more.
        edited = _dumped(document)
        if YAML(typ="safe").load(edited) == plain:
            text = edited
    content = text.encode()
    if len(content) > parsing.SETTINGS_BYTES:
        raise ValueError(
            f"The settings would take more than {parsing.SETTINGS_BYTES // parsing.MB} MB, the "
            f"limit for {path.name}. Shorten the prior, or the lists of choices."
        )
    files.replace(path, content, like=path if path.exists() else None)
