"""Reads the meta.yml of bopt, the thesis's program. Its Python tags are dropped, never run."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from ruamel.yaml import YAML, YAMLError
from ruamel.yaml.constructor import SafeConstructor
from ruamel.yaml.nodes import MappingNode, SequenceNode

from lazygp_jax.exchange import cells
from lazygp_jax.exchange.result import Result, Source
from lazygp_jax.space.encoding import Space
from lazygp_jax.space.parameters import Categorical, Float, Int, Ordinal, Parameter
from lazygp_jax.storage.settings_file import yaml_problem

TYPES = ("int", "float", "logscale_int", "logscale_float", "discrete")
KERNELS = {"mat52": "matern52", "mat32": "matern32"}
_FAILED, _DONE = 3, 4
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


def read(text: str) -> Experiment:
    yaml = YAML(typ="safe", pure=True)
    yaml.Constructor = _Untagged
    try:
        meta = yaml.load(text)
        if not (isinstance(meta, dict) and isinstance(meta.get("hyperparameters"), dict)):
            raise ValueError("it has no 'hyperparameters', so it is not a meta.yml of bopt's.")
        return _experiment(meta)
    except YAMLError as error:
        raise ValueError(f"it is not valid YAML. {yaml_problem(error)}") from None
    except KeyError as error:
        raise ValueError(f"an entry has no {error}, which bopt's meta.yml has.") from None
    except (TypeError, AttributeError, IndexError, OverflowError, RecursionError) as error:
        raise ValueError(f"it is not laid out as bopt's meta.yml is ({error}).") from None


def _experiment(meta: dict[str, Any]) -> Experiment:
    specs = dict(sorted((str(name), spec) for name, spec in meta["hyperparameters"].items()))
    kinds = {}
    for name, spec in specs.items():
        fields = spec["values"] if spec["type"] == "discrete" else [spec["low"], spec["high"]]
        try:
            kinds[name] = parameter(spec["type"], fields)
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
    nearest = min(max(value, kind.low), kind.high)  # a logarithm's rounding can pass a bound
    return nearest if abs(nearest - value) <= 1e-6 * abs(nearest) else value


def _result(where: str, sample: Any, specs: dict[str, Any], space: Space) -> Result | None:
    flag = sample["collect_flag"]
    flag = flag[0] if isinstance(flag, list) else flag
    if flag not in (_FAILED, _DONE):  # running, or a stand-in for a duplicate
        return None
    stored = sample["hyperparam_values"]
    if len(stored) != len(specs):
        raise ValueError(f"{where} has {len(stored)} values for the {len(specs)} parameters.")
    try:
        params = {n: _decoded(specs[n], space[n], x) for n, x in zip(specs, stored, strict=True)}
    except (ValueError, TypeError) as error:
        raise ValueError(f"{where} has the unusable values {stored!r:.200} ({error}).") from None
    return Result(
        where,
        params,
        sample.get("result") if flag == _DONE else None,
        started=cells.epoch_seconds(sample.get("created_at")),
        finished=cells.epoch_seconds(sample.get("finished_at")),
        run_time=sample.get("run_time"),
        comment=sample.get("comment") if isinstance(sample.get("comment"), str) else None,
    )
