"""Which entries the readers of earlier formats would read rightly."""

from __future__ import annotations

from collections.abc import Iterable

from lazygp_jax.storage.journal.codec import Entry
from lazygp_jax.storage.journal.versions import FORMAT

_TRIAL_IN_1 = "id time params origin prediction notes owner state value grad reason run_time"
_KEYS_IN_1 = {
    "ask": f"{_TRIAL_IN_1} proposer",
    "tell": f"{_TRIAL_IN_1} presumed",
    "add": f"{_TRIAL_IN_1} started",
    "note": "id notes",
    "delete": "id time",
    "enqueue": "time params",
    "fit": "time n lengthscale variance noise mean slope_noise offset",
}
_STATES_IN_1 = ("complete", "failed", "lost")
_KEYS_SINCE_3 = {"total", "cost", "earlier_studies"}
_OPTIONS_SINCE_3 = {"resumable", "result", "keep_best", "repeats", "nested"}
_KEYS_SINCE_4 = {"scaling", "seed_of", "method"}
_OPS_SINCE_4 = {"restart"}
_PARAMETER_TYPES_SINCE_4 = {"scale", "around", "near_one"}
_PARAMETER_KEYS_SINCE_4 = {"default", "spread"}
_OPTIONS_SINCE_4 = {"compare", "without", "parts", "result_is_inferred"}


def fit_format(version: int, entries: Iterable[Entry]) -> bool:
    """Whether a release whose format is `version` would read these entries rightly."""
    if version == FORMAT:
        return True
    fits = {1: _fits_format_1, 2: _fits_format_2, 3: _fits_format_3}[version]
    return all(map(fits, entries))


def _fits_format_1(entry: Entry) -> bool:
    """Its reader ignores unknown fields, and so would misread an entry that has one."""
    if entry["op"] not in _KEYS_IN_1:
        return False
    known = {"op", *_KEYS_IN_1[entry["op"]].split()}
    has_new_state = "state" in entry and entry["state"] not in _STATES_IN_1
    return entry.keys() <= known and not has_new_state


def _fits_format_2(entry: Entry) -> bool:
    has_new_field = bool(entry.keys() & _KEYS_SINCE_3)
    has_new_option = bool(entry.get("options", {}).keys() & _OPTIONS_SINCE_3)
    is_pause = entry["op"] == "resume" or entry.get("state") == "paused"
    return _fits_format_3(entry) and not (has_new_field or has_new_option or is_pause)


def _fits_format_3(entry: Entry) -> bool:
    has_new_field = bool(entry.keys() & _KEYS_SINCE_4)
    has_new_option = bool(entry.get("options", {}).keys() & _OPTIONS_SINCE_4)
    has_new_op = entry["op"] in _OPS_SINCE_4
    has_new_parameter = any(
        spec["type"] in _PARAMETER_TYPES_SINCE_4 or spec.keys() & _PARAMETER_KEYS_SINCE_4
        for spec in entry.get("space", {}).values()
    )
    return not (has_new_field or has_new_option or has_new_op or has_new_parameter)
