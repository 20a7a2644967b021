"""YAHPO Gym's surrogates of real training jobs (Pfisterer et al., 2022), run by onnxruntime."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lazygp_jax import extras


class Surrogate:
    """`folder` holds SCENARIO.onnx, and SCENARIO.json with its space, inputs and outputs."""

    def __init__(self, folder: Path, scenario: str, task: str, output: str) -> None:
        extras.require("dev", "onnxruntime")
        import onnxruntime

        meta = json.loads((folder / f"{scenario}.json").read_text())
        self._meta = meta
        self.space: dict[str, dict[str, Any]] = meta["space"]
        self._fixed = {name: spec["high"] for name, spec in meta["fidelity"].items()}
        self._fixed[meta["task_name"]] = task
        self._column = meta["outputs"].index(output)
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        options.log_severity_level = 3
        self._session = onnxruntime.InferenceSession(str(folder / f"{scenario}.onnx"), options)

    def __call__(self, points: Sequence[Mapping[str, Any]]) -> np.ndarray:
        """The output at each point. A fidelity that a point leaves out is at its highest."""
        if len(points) > 1 and self._session.get_inputs()[0].shape[0] == 1:  # it takes no batches
            return np.concatenate([self([point]) for point in points])
        rows = [self._fixed | dict(point) for point in points]
        codes = self._meta["encoding"]
        words = [[codes[n][row.get(n, "#na#")] for n in self._meta["cat_names"]] for row in rows]
        numbers = [[row.get(n, 0) for n in self._meta["cont_names"]] for row in rows]
        inputs = {"x_cat": np.array(words, np.int32), "x_cont": np.array(numbers, np.float32)}
        return self._session.run(None, inputs)[0][:, self._column].astype(float)
