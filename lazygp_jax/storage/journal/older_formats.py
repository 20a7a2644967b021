"""Which entries the readers of earlier formats would read rightly."""

from __future__ import annotations

from collections.abc import Iterable

from lazygp_jax.core import events
from lazygp_jax.storage.journal.codec import Entry, fields_of, kind_of
from lazygp_jax.storage.journal.versions import FORMAT

_TRIAL_IN_1 = "id time params origin prediction notes owner state value grad reason run_time"
_KEYS_IN_1: dict[type[events.Event] | None, str] = {
    events.Asked: f"{_TRIAL_IN_1} proposer",
    events.Ended: f"{_TRIAL_IN_1} presumed",
    events.Added: f"{_TRIAL_IN_1} started",
    events.Noted: "id notes",
    events.Deleted: "id time",
    events.Enqueued: "time params",
    events.Fitted: "time n lengthscale variance noise mean slope_noise offset",
}
_STATES_IN_1 = ("complete", "failed", "lost")
_KEYS_SINCE_3 = {"total", "cost", "earlier_studies"}
_OPTIONS_SINCE_3 = {"resumable", "result", "keep_best", "repeats", "nested"}
_KEYS_SINCE_4 = {"scaling", "seed_of", "method"}
_KINDS_SINCE_4 = {events.Restarted}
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
    kind = kind_of(entry)
    if kind not in _KEYS_IN_1:
        return False
    known = set(_KEYS_IN_1[kind].split())
    has_new_state = "state" in entry and entry["state"] not in _STATES_IN_1
    return fields_of(entry) <= known and not has_new_state


def _fits_format_2(entry: Entry) -> bool:
    has_new_field = bool(entry.keys() & _KEYS_SINCE_3)
    has_new_option = bool(entry.get("options", {}).keys() & _OPTIONS_SINCE_3)
    is_pause = kind_of(entry) is events.Resumed or entry.get("state") == "paused"
    return _fits_format_3(entry) and not (has_new_field or has_new_option or is_pause)


def _fits_format_3(entry: Entry) -> bool:
    has_new_field = bool(entry.keys() & _KEYS_SINCE_4)
    has_new_option = bool(entry.get("options", {}).keys() & _OPTIONS_SINCE_4)
    has_new_kind = kind_of(entry) in _KINDS_SINCE_4
    has_new_parameter = any(
        spec["type"] in _PARAMETER_TYPES_SINCE_4 or spec.keys() & _PARAMETER_KEYS_SINCE_4
        for spec in entry.get("space", {}).values()
    )
    return not (has_new_field or has_new_option or has_new_kind or has_new_parameter)
