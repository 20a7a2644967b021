import ast
import graphlib
import re
from pathlib import Path

import pytest

from experiments.harness import settings

ROOT = Path(__file__).parents[2]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): path
    for folder in ("experiments", "configs")
    for path in (ROOT / folder).rglob("*.py")
}
# What each folder may import, besides itself.
BELOW = {
    "configs": set(),
    "harness": {"configs"},
    "tasks": {"harness"},
    "papers": {"harness", "tasks"},
    "benchmarks": {"harness", "tasks"},
}


def imported_by(module):
    """Wherever the statement is: in a function, or under TYPE_CHECKING."""
    for node in ast.walk(ast.parse(MODULES[module].read_text())):
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0
            names = [f"{node.module}.{alias.name}" for alias in node.names]
        else:
            continue
        for name in names:
            assert not name.startswith(("benchmarks", "unittest", "scripts")), (module, name)
            parent = name.rpartition(".")[0]
            candidates = name, f"{name}.__init__", parent, f"{parent}.__init__"
            yield from [each for each in candidates if each in MODULES][:1]


IMPORTS = {module: set(imported_by(module)) for module in MODULES}


def folder_of(module):
    return module.rpartition(".")[0]


def test_no_modules_import_each_other_in_a_circle():
    assert "experiments.harness.guests" in IMPORTS["experiments.benchmarks.timed.steps"]
    graphlib.TopologicalSorter(IMPORTS).prepare()


def test_no_folders_import_each_other_in_a_circle():
    folders = graphlib.TopologicalSorter()
    for module, imported in IMPORTS.items():
        folders.add(folder_of(module), *set(map(folder_of, imported)) - {folder_of(module)})
    folders.prepare()


def test_imports_point_one_way():
    def layer(module):
        return module.removeprefix("experiments.").partition(".")[0]

    backward = [
        (module, other)
        for module, imported in IMPORTS.items()
        for other in imported
        if layer(other) not in {layer(module), *BELOW[layer(module)]}
    ]
    assert backward == []


RESULTS = (ROOT / "docs/benchmarks.md").read_text().partition("## Your own method")[0]
SECTIONS = re.split(r"^#+ ", RESULTS, flags=re.M)


@pytest.mark.parametrize(
    "section",
    [section for section in SECTIONS if "| --- |" in section],
    ids=lambda section: section.partition("\n")[0],
)
def test_every_table_follows_the_command_that_makes_it(section):
    commands = re.findall(r"scripts/reproduce\.py ([^`\n]+)", section.partition("| --- |")[0])
    assert commands
    for command in commands:
        words = command.split()
        overrides = [word for word in words if word.startswith("--config.")]
        for name in [word for word in words if not word.startswith("-")]:
            assert settings.load(name, "cpu", overrides).experiment.startswith("benchmarks.")
