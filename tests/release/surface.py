"""What release 0.1.0 (commit 7851e12) offers to programs, as `surface.json` records it.

To pin a release, run this file with that release installed and commit what it prints.
"""

import dataclasses
import importlib
import inspect
import json
import tempfile

# Each module that the docs, notebooks or scripts import from, with the names beyond its __all__.
MODULES = {
    "": "acquisition bilevel gp plots extras",
    ".acquisition": "",
    ".acquisition.prior": "Density log_density log_weight",
    ".bilevel": "",
    ".cli.main": "main",
    ".extras": "require MissingExtra",
    ".gp": "",
    ".gp.kernels": "FAMILIES",
    ".integrations.optuna": "",
    ".objectives.bilevel": "Split logistic_regression multinomial_regression kernel_ridge "
    "network_weight_decay",
    ".objectives.data": "",
    ".objectives.functions": "FUNCTIONS BoxFunction branin levy",
    ".objectives.networks": "LENET_SPACE LeNet",
    ".objectives.training": "Examples train accuracy",
    ".plots": "",
    ".runners": "",
    ".search.factor_cache": "FactorCache",
    ".search.options": "resolve",
    ".search.parameters": "Categorical Float Int Ordinal Parameter",
    ".search.prior": "Prior LOYALTY strength",
    ".search.space": "Params Space",
}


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


def names():
    """Each public name, as module:attribute, with its signature if it has one."""
    found = {}
    for suffix, more in MODULES.items():
        module = importlib.import_module(f"lazygp_jax{suffix}")
        for name in [*getattr(module, "__all__", ()), *more.split()]:
            thing, key = getattr(module, name), f"{module.__name__}:{name}"
            is_ours = getattr(thing, "__module__", "").startswith("lazygp_jax")
            found[key] = signature(thing) if is_ours and callable(thing) else None
            for member in _members(thing) if inspect.isclass(thing) else ():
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
    parts = {"names": names(), "flags": flags(), "settings": settings()}
    print("{" + "".join(f'"{k}": {_one_a_line(v)},\n' for k, v in parts.items()), end="")
    print(f'"routes": {json.dumps(routes())}}}')
