"""Runs every example in the README and the docs, and checks their links."""

import dataclasses
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

import lazygp_jax as lgp
from lazygp_jax.search.options import Options

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
INTERPRETERS = {"python": [sys.executable], "sh": ["bash", "-e"]}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```$", page.read_text(), re.M | re.S)


EXAMPLES = [
    (page, language) for page in PAGES for language in INTERPRETERS if blocks(page, language)
]


@pytest.mark.slow
@pytest.mark.parametrize(("page", "language"), EXAMPLES, ids=lambda v: getattr(v, "name", v))
def test_examples_run(page, language, tmp_path):
    (tmp_path / "examples").write_text("\n".join(blocks(page, language)))
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        [*INTERPRETERS[language], "examples"],
        cwd=tmp_path,
        env=os.environ | {"PATH": path},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_reference_names_everything_public():
    reference = (ROOT / "docs/reference.md").read_text()
    core = (ROOT / "docs/core.md").read_text()
    names = [*lgp.__all__, *(field.name for field in dataclasses.fields(Options))]
    names += [name for name in dir(lgp.Study) if not name.startswith("_")]
    assert [name for name in names if not re.search(rf"[`.# ]{name}\b", reference)] == []
    assert [
        name for name in lgp.gp.__all__ + lgp.acquisition.__all__ if f"`{name}" not in core
    ] == []
