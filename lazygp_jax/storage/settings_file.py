"""settings.yaml, which people edit, so rewriting it keeps their comments."""

from __future__ import annotations

import contextlib
import io
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML, YAMLError
from ruamel.yaml.comments import CommentedMap

from lazygp_jax.storage import files, settings, versions
from lazygp_jax.storage.settings import KEYS, Settings

_HEADING = """\
# A lazygp-jax study. You can edit this file, even while the study runs: change a range, add a
# choice, or change the preset, the options, the prior or the program.
"""


def parse(path: Path, raw: bytes) -> Settings:
    try:
        plain = YAML(typ="safe").load(files.decode(raw))
    except (YAMLError, ValueError) as error:
        raise ValueError(f"{path} is not valid YAML. {yaml_problem(error)}") from None
    if not isinstance(plain, dict):
        raise ValueError(f"{path} should be a YAML mapping with the keys {list(KEYS)}.")
    versions.check_format(path, plain.get("format", versions.FORMAT))
    if unknown := [key for key in plain if key not in KEYS]:
        raise ValueError(f"{path} has the unknown key {unknown[0]!r}; the keys are {list(KEYS)}.")
    try:
        return settings.from_plain(plain)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def yaml_problem(error: Exception) -> str:
    mark = getattr(error, "problem_mark", None)
    return f"Line {mark.line + 1}: {getattr(error, 'problem', '')}." if mark else str(error)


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
    yaml, text = YAML(), io.StringIO()
    yaml.width = 4096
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
        if YAML(typ="safe").load(edited := _dumped(document)) == plain:
            text = edited
    files.replace(path, text.encode())
