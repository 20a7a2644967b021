"""Import paths of earlier releases, which programs, pickles and settings may name."""

from __future__ import annotations

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType

_PREFIX = "lazygp_jax."
# Modules that kept their names, by the package that they left and the one that they joined.
_REHOUSED = {
    ("search", "core"): "history",
    ("storage", "core"): "trial goal outcome best_step front",
    ("storage", "storage.journal"): "eventlog salvage versions",
    ("storage", "storage.locks"): "file_locks mounts",
    ("storage", "storage.recovery"): "orphans repair spool",
    ("storage", "storage.settings"): "changes earlier_studies settings_file",
    ("compilation", "runtime"): "background capacities executables float_errors forks imports "
    "isolation jit model_process settings step_keys step_store",
    ("search", "runtime"): "executables step_keys step_store imports capacities",
    (
        "search",
        "search.surrogates",
    ): "rows output_model factor_cache kernel_fits subset model",
    ("search", "search.acquisition"): "constrained maximiser",
    ("search", "search.proposers"): "design escape",
    (
        "runners",
        "runners.functions",
    ): "places channels evaluation guard pytrees shipping worker_main workers",
    (
        "runners",
        "runners.jobs",
    ): "arguments description directives local printed program protocol reports scanner "
    "signals steps",
    ("runners", "runners.clusters"): "slurm sge commands",
    ("search", "space"): "parameters",
    ("study", "storage"): "settings",
    ("study", "core"): "trial",
    ("study", "study.control"): "controller endings",
    ("study", "study.analysis"): "frames markup predictor snapshot summary",
    ("study", "study.loop"): "disk driver jobs outages plan progress",
}
MOVED = {
    f"{old}.{name}": f"{new}.{name}"
    for (old, new), names in _REHOUSED.items()
    for name in names.split()
} | {
    "acquisition.prior": "acquisition.density",
    "bo.curves": "models.curves",
    "bo.ensemble": "models.dense_gp",
    "bo.goals": "bo.criteria",
    "bo.replicates": "models.seeds",
    "compilation": "runtime",
    "plots.snapshot": "plots.view",
    "runners.job_runner": "runners.jobs.runner",
    "search.compilation": "runtime.jit",
    "search.criteria": "search.acquisition.links",
    "search.forecast": "search.forecasts",
    "search.proposers.move": "search.acquisition.move",
    "search.schedulers.trust": "search.schedulers.model",
    "search.surrogates.curve_table": "search.curve_table",
    "search.surrogates.earlier": "models.transfer",
    "search.surrogates.forecast": "search.forecasts",
    "search.dataset": "search.surrogates.training",
    "search.guest": "runtime.isolation",
    "search.regions": "search.proposers.trust_region",
    "search.space": "space.encoding",
    "search.strategy": "search.surrogates.surrogate",
    "storage.events": "storage.consistency",
    "storage.folders": "storage.trial_folders",
    "storage.kept": "storage.recovery.spool",
    "storage.limits": "storage.parsing",
    "storage.pauses": "storage.recovery.lost_pauses",
    "storage.stores": "storage.directory",
    "study.adding": "study.control.added_results",
    "study.answers": "study.analysis.answer",
    "study.confirming": "study.analysis.confirmation",
    "study.findings": "study.analysis.sensitivity",
    "study.looking": "study.preview",
    "study.making": "study.arguments",
    "study.oddities": "study.control.step_warnings",
    "study.queries": "study.analysis.bounds",
    "study.running": "study.loop.optimize",
    "study.scheduler": "study.loop.driver",
    "study.storage": "storage.directory",
    "study.tuning": "study.study",
    "study.view": "study.study",
    "study.watching": "study.watcher",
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
    # First, or a module of a moved package would be found by its file, and loaded a second time.
    sys.meta_path.insert(0, Finder())  # type: ignore[arg-type]
