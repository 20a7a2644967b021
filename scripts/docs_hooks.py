"""What `make docs` adds: the README, the docstrings and flags, and the examples' code."""

from __future__ import annotations

import contextlib
import io
import logging
import os
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File

import lazygp_jax
from lazygp_jax.cli import main as cli

ROOT = Path(__file__).parents[1]
_LINK = re.compile(r"\[([^\]\n]*)\]\((?!\w+:|#)([^)#\s]+)(#[^)\s]*)?\)")
_SHOWN_FILE = re.compile(r"^\[`([^`]+)`\]\(\.\./\1\)$", re.MULTILINE)  # a link on a line of its own
_LANGUAGES = {".py": "python", ".sh": "bash"}
_MODULES = {
    "Studies": "lazygp_jax",
    "Plots": "lazygp_jax.plots",
    "Optuna": "lazygp_jax.integrations.optuna",
    "ConfigSpace": "lazygp_jax.exchange.configspace",
    "Runners": "lazygp_jax.runners",
    "A search as pure functions": "lazygp_jax.bo.search",
    "The Gaussian process": "lazygp_jax.gp",
    "Acquisition functions": "lazygp_jax.acquisition",
    "Hypergradients": "lazygp_jax.bilevel",
}
_SHOWN_ELSEWHERE = {"hoag", "implicit_argmin", "presets"}
_MEMBERS = {
    "lazygp_jax": [name for name in lazygp_jax.__all__ if name not in _SHOWN_ELSEWHERE],
    "lazygp_jax.bo.search": ["init", "ask", "tell", "best", "State"],
}
_log = logging.getLogger("mkdocs.hooks")


def _relinked(markdown: str, folder: Path) -> str:
    """For the site, which holds only docs/. A link to another file of the project becomes text."""

    def link(found: re.Match) -> str:
        text, target = found[1], Path(os.path.normpath(folder / found[2]))
        target = ROOT / "docs/index.md" if target == ROOT / "README.md" else target
        if target.is_relative_to(ROOT / "docs"):
            return f"[{text}]({target.relative_to(ROOT / 'docs')}{found[3] or ''})"
        if not target.exists():
            _log.warning("The link to %s leads nowhere.", found[2])
        return f"{text} (`{os.path.relpath(target, ROOT)}`)"

    # Every other part is code, in which a[i](x) is no link.
    parts = re.split(r"(^```.*?^```$)", markdown, flags=re.MULTILINE | re.DOTALL)
    return "".join(part if i % 2 else _LINK.sub(link, part) for i, part in enumerate(parts))


def _listing(found: re.Match) -> str:
    path = ROOT / found[1]
    return f'```{_LANGUAGES[path.suffix]} title="{found[1]}"\n{path.read_text()}```'


def _help(command: str) -> str:
    with contextlib.redirect_stdout(text := io.StringIO()):
        cli.main([command, "--help"])
    return f"\n## lazygp {command}\n\n```text\n{text.getvalue()}```\n"


def _docstrings(title: str, module: str) -> str:
    """A directive for mkdocstrings."""
    section = f"\n## {title}\n\n::: {module}\n"
    if module in _MEMBERS:
        section += f"    options:\n      members: {_MEMBERS[module]}\n"
    return section


def _api() -> str:
    modules = [_docstrings(title, module) for title, module in _MODULES.items()]
    return "".join(["# Docstrings and flags\n", *modules, *map(_help, cli.COMMANDS)])


def on_files(files: Any, config: Any) -> Any:
    files.append(File.generated(config, "index.md", content=(ROOT / "README.md").read_text()))
    files.append(File.generated(config, "api.md", content=_api()))
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    name = page.file.src_uri
    markdown = _SHOWN_FILE.sub(_listing, markdown)
    return _relinked(markdown, ROOT if name == "index.md" else ROOT / "docs")
