"""What a release offers to programs, as the `surface.json` in its folder records it.

To pin one, list its modules in `FOLDER/modules.toml`, and with that release installed run
`python tests/release/surface.py FOLDER`.
"""

import dataclasses
import importlib
import inspect
import json
import sys
import tempfile
import tomllib
from pathlib import Path

RELEASES = sorted(Path(__file__).parent.glob("v*_*"))


def _plain(value):
    return repr(value) if isinstance(value, int | float | str | tuple | None) else "an object"


def signature(function):
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    return [
        [p.name, p.kind.name, None if p.default is p.empty else _plain(p.default)]
        for p in parameters
    ]


def _members(kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("lazygp_jax")]
    names = {name for base in ours for name in vars(base)}
    names |= {f.name for f in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    return sorted(name for name in names if not name.startswith("_"))


def names(modules):
    """Each public name, as module:attribute, with its signature if it has one."""
    found = {}
    for suffix, more in modules.items():
        module = importlib.import_module(f"lazygp_jax{suffix}")
        listed = more if isinstance(more, dict) else dict.fromkeys(more.split())
        for name, only in (dict.fromkeys(getattr(module, "__all__", ())) | listed).items():
            thing, key = getattr(module, name), f"{module.__name__}:{name}"
            is_ours = getattr(thing, "__module__", "").startswith("lazygp_jax")
            found[key] = signature(thing) if is_ours and callable(thing) and not only else None
            members = only.split() if only else _members(thing) if inspect.isclass(thing) else ()
            for member in members:
                value = getattr(thing, member, None)
                found[f"{key}.{member}"] = signature(value) if inspect.isroutine(value) else None
    return found


def flags():
    from lazygp_jax.cli.arguments import Flags
    from lazygp_jax.cli.main import COMMANDS

    found = {}
    for name, command in COMMANDS.items():
        command.define(defined := Flags())
        found[name] = sorted(defined.names)
    return found


def routes():
    import lazygp_jax as lgp
    from lazygp_jax.dashboard.server import create_app

    with tempfile.TemporaryDirectory() as folder:
        study = lgp.Study({"x": lgp.Float(0, 1)}, direction="minimize", directory=folder)
        return sorted(rule.rule for rule in create_app(study.directory).url_map.iter_rules())


def settings():
    from lazygp_jax.search import options

    return {name: sorted(vars(options.resolve(name))) for name in options.PRESETS}


def _one_a_line(mapping):
    return "{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in mapping.items()) + "}"


if __name__ == "__main__":
    release = Path(sys.argv[1])
    modules = tomllib.loads((release / "modules.toml").read_text())
    parts = {"names": names(modules), "flags": flags(), "settings": settings()}
    text = "".join(f'"{k}": {_one_a_line(v)},\n' for k, v in parts.items())
    (release / "surface.json").write_text(f'{{{text}"routes": {json.dumps(routes())}}}\n')
