"""Import paths of earlier releases. Each gives the very module that now stands elsewhere."""

from __future__ import annotations

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

_PREFIX = "lazygp_jax."
MOVED = {
    "acquisition.prior": "acquisition.density",
    "search.parameters": "space.parameters",
    "search.space": "space.encoding",
    # Pickled studies and trials name these.
    "study.loop": "study.outages",
    "study.settings": "storage.settings",
    "study.storage": "storage.stores",
    "study.trial": "storage.trial",
}


class Finder:
    """An entry of `sys.meta_path`, so that nothing is imported until its old path is used."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        is_moved = name.startswith(_PREFIX) and name.removeprefix(_PREFIX) in MOVED
        return ModuleSpec(name, self) if is_moved else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        present = _PREFIX + MOVED[module.__name__.removeprefix(_PREFIX)]
        sys.modules[module.__name__] = importlib.import_module(present)


def install() -> None:
    sys.meta_path.append(Finder())  # type: ignore[arg-type]
