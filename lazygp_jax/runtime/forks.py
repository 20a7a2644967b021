"""Knows whether JAX may start in this process. None of this loads JAX.

XLA's threads do not survive a fork, and it has no way to start them again, so JAX hangs in the
child of a process that has used it. If trials fork, the model must therefore run elsewhere.
"""

from __future__ import annotations

import os
import sys
import weakref
from typing import Any

from lazygp_jax.runtime.step_store import OFF

VARIABLE = "LAZYGP_MODEL_PROCESS"

# Runners and samplers that have yet to see a trial end, and so to learn whether trials fork.
undecided: weakref.WeakSet[Any] = weakref.WeakSet()
_has_forked = _is_inherited = _started_by_us = False


def _jax_has_started() -> bool:
    return bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


def keep_jax_out() -> bool:
    chosen = os.environ.get(VARIABLE, "").strip().lower()
    if chosen:
        return chosen not in OFF
    return _is_inherited or ((_has_forked or bool(undecided)) and not _jax_has_started())


def note_use_of_jax() -> None:
    global _started_by_us
    _started_by_us = _started_by_us or not _jax_has_started()


def _refuse_to_compile(event: str, *_: Any, **__: Any) -> None:
    if event.endswith("backend_compile_duration"):
        raise RuntimeError(
            "JAX would hang in this forked process, because lazygp's model had started JAX before "
            f"the fork. Set {VARIABLE}=on, which gives the model a process of its own, or start "
            "this one with multiprocessing's 'spawn' method."
        )


def _in_parent() -> None:
    global _has_forked
    _has_forked = True


def _in_child() -> None:
    global _has_forked, _is_inherited
    _has_forked = False
    _is_inherited = _jax_has_started()
    if _is_inherited and _started_by_us:
        sys.modules["jax"].monitoring.register_scalar_listener(_refuse_to_compile)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_parent=_in_parent, after_in_child=_in_child)
