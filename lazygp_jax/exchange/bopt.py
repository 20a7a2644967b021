"""Reads the meta.yml or meta.json of bopt, the thesis's program. Python tags are never run."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from ruamel.yaml.constructor import SafeConstructor
from ruamel.yaml.nodes import MappingNode, SequenceNode

from lazygp_jax.core.state import State
from lazygp_jax.exchange import cells
from lazygp_jax.exchange.result import ForeignTrial, Source
from lazygp_jax.space.encoding import Space
from lazygp_jax.space.parameters import Categorical, Float, Int, Ordinal, Parameter
from lazygp_jax.storage import limits

TYPES = ("int", "float", "logscale_int", "logscale_float", "discrete")
KERNELS = {"mat52": "matern52", "mat32": "matern32"}
FILES = ("meta.yml", "meta.json")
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


class _Untagged(SafeConstructor):
    def as_data(self, suffix: str, node: Any) -> Any:
        if isinstance(node, MappingNode):
            return self.construct_mapping(node, deep=True)
        if isinstance(node, SequenceNode):
            items = self.construct_sequence(node, deep=True)
            return _numpy_float(items) if suffix.endswith("multiarray.scalar") else items
        return self.construct_scalar(node)


_Untagged.add_multi_constructor("tag:yaml.org,2002:python/", _Untagged.as_data)


def _numpy_float(items: list[Any]) -> Any:
    """PyYAML writes a NumPy number as its dtype and its bytes."""
    dtype, raw = items
    code = dtype["args"][0]
    return np.frombuffer(raw, f"<{code}")[0].item() if code in ("f4", "f8", "i4", "i8") else None


class Experiment(NamedTuple):
    space: Space
    options: dict[str, Any]
    program: dict[str, Any]
    source: Source


def load_yaml(text: str) -> Any:
    return limits.load_yaml(text, _Untagged)


def read(meta: Any) -> Experiment:
    if not (isinstance(meta, dict) and isinstance(meta.get("hyperparameters"), dict)):
        raise ValueError("it has no 'hyperparameters', so it is not a meta.yml of bopt's.")
    try:
        return _experiment(meta)
    except KeyError as error:
        raise ValueError(f"an entry has no {error}, which bopt's meta.yml has.") from None
    except (TypeError, AttributeError, IndexError, OverflowError) as error:
        raise ValueError(f"it is not laid out as bopt's meta.yml is ({error}).") from None


def _on_grid(kind: Parameter, buckets: Any) -> Parameter:
    """bopt rounds to the edges of that many equal buckets, on any scale. -1 is no grid."""
    if isinstance(kind, Categorical | Ordinal) or int(buckets) < 1 or kind.problem():
        return kind
    step = float(f"{(kind.high - kind.low) / int(buckets):.12g}")
    return dataclasses.replace(kind, step=max(1, round(step)) if isinstance(kind, Int) else step)


def _experiment(meta: dict[str, Any]) -> Experiment:
    specs = dict(sorted((str(name), spec) for name, spec in meta["hyperparameters"].items()))
    kinds = {}
    for name, spec in specs.items():
        fields = spec["values"] if spec["type"] == "discrete" else [spec["low"], spec["high"]]
        try:
            kinds[name] = _on_grid(parameter(spec["type"], fields), spec.get("buckets") or -1)
        except ValueError as error:
            raise ValueError(f"parameter {name!r}: {error}.") from None
    space, source = Space(kinds), Source(direction="maximize")
    for index, sample in enumerate(meta.get("samples") or ()):
        if result := _result(f"sample {index}", sample, specs, space):
            source.results.append(result)
        else:
            source.unfinished += 1
    return Experiment(space, options(meta.get("gp_config") or {}), _program(meta), source)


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
    if isinstance(kind, Categorical | Ordinal):
        if not 0 <= round(stored) < len(spec["values"]):
            raise ValueError(f"{stored!r} is not an index of {spec['values']}")
        return cells.value(kind, str(spec["values"][round(stored)]))
    value = 10.0**stored if kind.log else stored
    if isinstance(kind, Int):
        return round(value)
    if kind.step and 0 < value - kind.high < 2e-6:  # bopt adds 1e-6 to a grid's last edge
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
        sample.get("result") if state == State.COMPLETE else None,
        started=cells.epoch_seconds(sample.get("created_at")),
        finished=cells.epoch_seconds(sample.get("finished_at")),
        run_time=cells.seconds(sample.get("run_time")),
        comment=sample.get("comment") if isinstance(sample.get("comment"), str) else None,
    )
