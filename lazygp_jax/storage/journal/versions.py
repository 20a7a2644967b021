"""The versions of the stored format."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

FORMAT = 3
_OPTIONS_OF_3 = {"resumable", "result", "keep_best", "repeats", "nested"}

_TRIAL = "id time params origin prediction notes owner state value grad reason run_time"
_FORMAT_1 = {
    "ask": f"{_TRIAL} proposer",
    "tell": f"{_TRIAL} presumed",
    "add": f"{_TRIAL} started",
    "note": "id notes",
    "delete": "id time",
    "enqueue": "time params",
    "fit": "time n lengthscale variance noise mean slope_noise offset",
}


def check_format(path: Path, version: object) -> None:
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"{path} gives {version!r} as its format, which should be {FORMAT}.")
    if version > FORMAT:
        raise ValueError(
            f"{path} is in format {version}, which is newer than the format {FORMAT} that this "
            "version of lazygp-jax reads. Upgrade lazygp-jax; the study is unchanged."
        )


def _fit_format_1(events: Iterable[Mapping[str, Any]]) -> bool:
    """Whether a reader of format 1 is sure to understand these. It ignores unknown fields."""
    return all(
        event["op"] in _FORMAT_1
        and event.keys() <= {"op", *_FORMAT_1[event["op"]].split()}
        and event.get("state", "lost") in ("complete", "failed", "lost")
        for event in events
    )


def _fits_format_2(event: Mapping[str, Any]) -> bool:
    has_new_field = bool(event.keys() & {"total", "cost", "earlier_studies"})
    has_new_option = bool(event.get("options", {}).keys() & _OPTIONS_OF_3)
    is_pause = event["op"] == "resume" or event.get("state") == "paused"
    return not (has_new_field or has_new_option or is_pause)


def fit(version: int, events: Iterable[Mapping[str, Any]]) -> bool:
    """Whether a release whose format is `version` would read these events rightly."""
    if version == 1:
        return _fit_format_1(events)
    return version == FORMAT or all(map(_fits_format_2, events))
