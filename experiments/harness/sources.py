"""Digests of source code, so that a stored run is never passed off as that of changed code."""

from __future__ import annotations

import ast
import hashlib
from collections.abc import Iterable, Iterator
from pathlib import Path

import lazygp_jax

_HEX_DIGITS = 12


def digest(parts: Iterable[bytes]) -> str:
    whole = hashlib.sha256()
    for part in parts:
        whole.update(hashlib.sha256(part).digest())
    return whole.hexdigest()[:_HEX_DIGITS]


def of_project() -> str:
    """The package and the experiments."""
    folders = Path(lazygp_jax.__file__).parent, Path(__file__).parents[1]
    return digest(path.read_bytes() for folder in folders for path in sorted(folder.rglob("*.py")))


def _imported(path: Path, root: Path) -> Iterator[Path]:
    """The files under `root` that any import statement in `path` can load."""
    try:
        tree = ast.parse(path.read_bytes())
    except (SyntaxError, ValueError):  # importing it will say so
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            start = root
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            start = path.parents[node.level - 1] if node.level else root
            names = [f"{node.module or ''}.{alias.name}" for alias in node.names]
        else:
            continue
        for name in names:
            place = start
            for part in filter(None, name.split(".")):
                place = place / part
                yield from filter(Path.is_file, (place.with_suffix(".py"), place / "__init__.py"))


def of_script(path: Path) -> str:
    """A file, and the modules in its folder that it imports, directly or through others."""
    found = [path]
    for file in found:  # which grows
        for imported in _imported(file, path.parent):
            if imported not in found:
                found.append(imported)
    return digest(file.read_bytes() for file in found)
