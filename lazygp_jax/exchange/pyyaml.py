"""Reads YAML as PyYAML means it, since ConfigSpace and bopt write with that. No tag is run."""

from __future__ import annotations

import re
from typing import Any

import numpy as np
from ruamel.yaml.constructor import SafeConstructor
from ruamel.yaml.nodes import MappingNode, ScalarNode, SequenceNode
from ruamel.yaml.resolver import VersionedResolver

from lazygp_jax.exchange import cells
from lazygp_jax.storage import parsing

# PyYAML is narrower than ruamel's YAML 1.1. It leaves these unquoted, and reads them as text.
_TEXT = re.compile(r"[yYnN]|[-+.]_.*|[-+]?[\d_]+[eE][-+]?\d+|[-+]?[\d_]+\.[\d_]*[eE]\d+")


class _Resolver(VersionedResolver):
    def get_loader_version(self, version: Any) -> Any:
        return super().get_loader_version(version or (1, 1))

    def resolve(self, kind: Any, value: Any, implicit: Any) -> Any:
        if kind is ScalarNode and self.processing_version == (1, 1) and _TEXT.fullmatch(value):
            return self.DEFAULT_SCALAR_TAG
        return super().resolve(kind, value, implicit)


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


def load(text: str) -> Any:
    return parsing.load_yaml(text, _Untagged, _Resolver)


def number(value: Any) -> Any:
    """For a place where only a number can stand. Someone's 1e-5 is text to PyYAML."""
    return cells.number(value) if isinstance(value, str) and cells.is_number(value) else value
