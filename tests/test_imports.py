"""Imports point one way, also those inside functions and those only for types."""

import ast
import collections
import graphlib
from pathlib import Path

import pytest

from lazygp_jax._moved import MOVED

ROOT = Path(__file__).parents[1]
LAYERS = (
    "extras numerics gp acquisition bo bilevel models space core runtime search presets storage "
    "runners study __init__ exchange plots dashboard cli integrations objectives"
)


def name_of(path, root):
    parts = path.relative_to(root).with_suffix("").parts
    return parts[:-1] if parts[-1] == "__init__" else parts


def named_in(node, own_package):
    """The dotted names that one statement imports, by `import` or by `import_module`."""
    if isinstance(node, ast.Import):
        return [alias.name for alias in node.names]
    if isinstance(node, ast.ImportFrom):
        base = own_package[: len(own_package) - node.level + 1] if node.level else ()
        module = ".".join([*base, *filter(None, [node.module])])
        return [f"{module}.{alias.name}" for alias in node.names]
    if isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
        return [each.value for each in node.args[:1] if isinstance(each, ast.Constant)]
    return []


def imports(root, package):
    """Pairs of a module and one that it imports. A package's own file is its `__init__`."""
    files = {name_of(path, root): path for path in root.glob(f"{package}/**/*.py")}

    def as_module(name):
        return (*name, "__init__") if files[name].name == "__init__.py" else name

    for name, path in files.items():
        for node in ast.walk(ast.parse(path.read_text())):
            for dotted in named_in(node, as_module(name)[:-1]):
                target = tuple(dotted.split("."))
                while target and target not in files:
                    target = target[:-1]
                if target and target != name:
                    yield as_module(name), as_module(target)


def check_acyclic(pairs):
    """Within each folder, its modules and subfolders are the nodes."""
    graph = collections.defaultdict(set)
    for source, target in pairs:
        depth = next(i for i, (a, b) in enumerate(zip(source, target, strict=False), 1) if a != b)
        graph[".".join(source[:depth])].add(".".join(target[:depth]))
    graphlib.TopologicalSorter(graph).prepare()


def test_no_modules_or_folders_import_each_other_in_a_circle():
    pairs = set(imports(ROOT, "lazygp_jax"))
    assert {module[1] for pair in pairs for module in pair} >= set(LAYERS.split())
    check_acyclic(pairs)


@pytest.mark.parametrize(
    "files",
    [
        {"a.py": "import p.b", "b.py": "def f():\n    from p import a"},
        {"x/a.py": "from p.y import a", "y/a.py": "", "y/b.py": "from ..x import b", "x/b.py": ""},
        {"a.py": "import p.b", "b.py": "importlib.import_module('p.a')"},
    ],
)
def test_the_check_finds_a_circle(tmp_path, files):
    for name, text in files.items():
        (tmp_path / "p" / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / "p" / name).write_text(text)
    with pytest.raises(graphlib.CycleError):
        check_acyclic(imports(tmp_path, "p"))


def test_a_layer_imports_only_those_above_it():
    place = {layer: i for i, layer in enumerate(["_moved", "_version", *LAYERS.split()])}
    pairs = imports(ROOT, "lazygp_jax")
    assert [(a, b) for a, b in pairs if place[b[1]] > place[a[1]]] == []


def test_the_package_uses_none_of_its_old_paths():
    old = {f"lazygp_jax.{name}" for name in MOVED}
    used = [
        (path.name, dotted)
        for path in ROOT.glob("lazygp_jax/**/*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        for dotted in named_in(node, ())
        if {dotted, dotted.rpartition(".")[0]} & old
    ]
    assert used == []
