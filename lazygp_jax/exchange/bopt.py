"""Reads the meta.yml or meta.json of bopt, the thesis's program. Python tags are never run."""

from __future__ import annotations

import contextlib
import dataclasses
import decimal
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from lazygp_jax.core.state import State
from lazygp_jax.exchange import cells, pyyaml
from lazygp_jax.exchange.result import ForeignTrial, Source
from lazygp_jax.space.encoding import Space
from lazygp_jax.space.parameters import Categorical, Float, Int, Ordinal, Parameter

TYPES = ("int", "float", "logscale_int", "logscale_float", "discrete")
KERNELS = {"mat52": "matern52", "mat32": "matern32"}
FILES = ("meta.yml", "meta.json")
_MOST_LEVELS = 1000
_STATES = {
    "3": State.FAILED,
    "4": State.COMPLETE,
    "COLLECT_FAILED": State.FAILED,
    "COLLECT_OK": State.COMPLETE,
}
_SAME_MEANING = {
    "acquisition_fn": "acquisition",
    "gamma_a": "gamma_a",
    "gamma_b": "gamma_b",
    "acq_xi": "xi",
    "acq_n_restarts": "n_starts",
    "num_optimize_restarts": "fit_restarts",
}


def parameter(kind: Any, fields: Sequence[Any]) -> Parameter:
    """One of the five types, from its bounds or its values."""
    if kind not in TYPES:
        raise ValueError(f"its type must be one of {list(TYPES)}, not {kind!r}")
    texts = [str(field) for field in fields]
    if kind == "discrete":
        with contextlib.suppress(ValueError):
            levels = sorted(map(cells.number, texts))
            if np.isfinite(levels).all():
                return Ordinal(levels)
        return Categorical(texts)
    if len(texts) != 2:
        raise ValueError(f"a {kind} needs a low and a high bound, and it has {texts}")
    low, high = map(cells.number, texts)
    return (Int if kind.endswith("int") else Float)(low, high, log=kind.startswith("logscale"))


def options(config: Mapping[str, Any]) -> dict[str, Any]:
    """Our options for bopt's GP settings. Those that are absent or None keep our defaults."""
    given = {name: value for name, value in config.items() if value is not None}
    chosen = {ours: given[theirs] for theirs, ours in _SAME_MEANING.items() if theirs in given}
    chosen |= {name: bool(given[name]) for name in ("ard", "fit_mean") if name in given}
    if "kernel" in given:
        kernel = str(given["kernel"]).lower()
        chosen["kernel"] = KERNELS.get(kernel, kernel)
    if "gamma_prior" in given:
        chosen["kernel_prior"] = "gamma" if given["gamma_prior"] else "none"
    if given.get("random_search_only"):
        chosen["strategy"] = "random"
    return chosen


class Experiment(NamedTuple):
    space: Space
    options: dict[str, Any]
    program: dict[str, Any]
    source: Source


def read(meta: Any) -> Experiment:
    if not (isinstance(meta, dict) and isinstance(meta.get("hyperparameters"), dict)):
        raise ValueError("it has no 'hyperparameters', so it is not a meta.yml of bopt's.")
    try:
        return _experiment(meta)
    except KeyError as error:
        raise ValueError(f"an entry has no {error}, which bopt's meta.yml has.") from None
    except (TypeError, AttributeError, IndexError, OverflowError) as error:
        raise ValueError(f"it is not laid out as bopt's meta.yml is ({error}).") from None


def _on_grid(kind: Parameter, buckets: int, tried: list[Any]) -> Parameter:
    """That many values from low to high, evenly spaced even on a log scale. -1 is no grid."""
    if isinstance(kind, Categorical | Ordinal) or buckets < 2 or kind.low == kind.high:
        return kind
    if isinstance(kind, Float):
        span = decimal.Decimal(repr(kind.high)) - decimal.Decimal(repr(kind.low))
        # Rounded up, so that the last value is the bound itself.
        step = decimal.Context(15, decimal.ROUND_UP).divide(span, buckets - 1)
        return dataclasses.replace(kind, step=float(step))
    gap = (kind.high - kind.low) / (buckets - 1)
    if gap < 1 or gap.is_integer() or buckets > _MOST_LEVELS:
        return dataclasses.replace(kind, step=max(1, round(gap)))
    # bopt drops the fractions, which leaves no even step.
    levels = {int(kind.low + index * gap) for index in range(buckets - 1)}
    return Ordinal(sorted({*levels, int(kind.high), *tried}))


def _kind(spec: dict[str, Any]) -> Parameter:
    fields = spec["values"] if spec["type"] == "discrete" else [spec["low"], spec["high"]]
    kind = parameter(spec["type"], fields)
    is_ambiguous = isinstance(kind, Ordinal) and kind.problem()  # as 3.1 and 3.10 are
    return Categorical(map(str, fields)) if is_ambiguous else kind


def _experiment(meta: dict[str, Any]) -> Experiment:
    specs = dict(sorted((str(name), spec) for name, spec in meta["hyperparameters"].items()))
    kinds, buckets = {}, {}
    for name, spec in specs.items():
        try:
            kinds[name], buckets[name] = _kind(spec), int(spec.get("buckets") or -1)
        except ValueError as error:
            raise ValueError(f"parameter {name!r}: {error}.") from None
    space, source = Space(kinds), Source(direction="maximize")
    for index, sample in enumerate(meta.get("samples") or ()):
        if result := _result(f"sample {index}", sample, specs, space):
            source.results.append(result)
        else:
            source.unfinished += 1
    for name, kind in kinds.items():
        kinds[name] = _on_grid(kind, buckets[name], [r.params[name] for r in source.results])
    program = _program(meta)
    if program and (spellings := _spellings(specs, space)):
        program["spellings"] = spellings
    return Experiment(Space(kinds), options(meta.get("gp_config") or {}), program, source)


def _spellings(specs: dict[str, Any], space: Space) -> dict[str, list[str]]:
    """bopt's program got each choice as it was typed, such as 08."""
    typed = {n: [*map(str, specs[n]["values"])] for n in specs if isinstance(space[n], Ordinal)}
    return {n: texts for n, texts in typed.items() if any(t != str(cells.number(t)) for t in texts)}


def _program(meta: dict[str, Any]) -> dict[str, Any]:
    runner = meta.get("runner") or {}
    if "script_path" not in runner:
        return {}
    on_sge = "sge" in str(runner.get("runner_type"))
    return {
        "command": [
            str(word) for word in (runner["script_path"], *(runner.get("arguments") or ()))
        ],
        "result_regex": meta.get("result_regex") or "RESULT=(.*)",
        "runner": "sge" if on_sge else "local",
        "runner_options": [str(word) for word in runner.get("qsub_arguments") or () if on_sge],
    }


def _decoded(spec: dict[str, Any], kind: Parameter, stored: Any) -> Any:
    stored = pyyaml.number(stored)
    if isinstance(kind, Categorical | Ordinal):
        if not 0 <= round(stored) < len(spec["values"]):
            raise ValueError(f"{stored!r} is not an index of {spec['values']}")
        return cells.value(kind, str(spec["values"][round(stored)]))
    value = 10.0**stored if kind.log else stored
    if isinstance(kind, Int):
        return round(value)
    # Its first grids had 1e-6 added to their last value.
    if int(spec.get("buckets") or -1) > 0 and 0 < value - kind.high < 2e-6:
        return kind.high
    return cells.snapped(kind, value)


def _result(where: str, sample: Any, specs: dict[str, Any], space: Space) -> ForeignTrial | None:
    flag = sample["collect_flag"]
    flag = flag[0] if isinstance(flag, list) else flag
    state = _STATES.get(str(flag).removeprefix("CollectFlag."))
    if state is None:  # running, or a stand-in for a duplicate
        return None
    stored = sample["hyperparam_values"]
    if len(stored) != len(specs):
        raise ValueError(f"{where} has {len(stored)} values for the {len(specs)} parameters.")
    try:
        params = {n: _decoded(specs[n], space[n], x) for n, x in zip(specs, stored, strict=True)}
    except (ValueError, TypeError) as error:
        raise ValueError(f"{where} has the unusable values {stored!r:.200} ({error}).") from None
    return ForeignTrial(
        where,
        params,
        State.FAILED if sample.get("result") is None else state,
        pyyaml.number(sample.get("result")) if state == State.COMPLETE else None,
        started=cells.epoch_seconds(sample.get("created_at")),
        finished=cells.epoch_seconds(sample.get("finished_at")),
        run_time=cells.seconds(sample.get("run_time")),
        comment=sample.get("comment") if isinstance(sample.get("comment"), str) else None,
    )
