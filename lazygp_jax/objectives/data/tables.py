"""Small dense tables, unscaled, and auto-sklearn's record of the best settings on other data."""

from __future__ import annotations

import contextlib
import csv
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lazygp_jax.objectives.data import sources
from lazygp_jax.objectives.data.sources import Copy, Dataset, Folder

_PC4 = {"pc4/pc4.arff": "https://openml.org/data/v1/download/53932/pc4.arff"}
_UCI = "https://archive.ics.uci.edu/ml/machine-learning-databases"
_PARKINSONS = {
    "parkinsons/parkinsons_updrs.data": f"{_UCI}/parkinsons/telemonitoring/parkinsons_updrs.data"
}
_AUTO_SKLEARN = (
    "https://raw.githubusercontent.com/automl/auto-sklearn/v0.15.0/autosklearn/metalearning/files"
)
_SIGNS = {"true": 1, "false": -1}

Row = dict[str, str]


def _read_table(path: Path, *needed: str) -> list[Row]:
    """A CSV file with a header, or a dense ARFF file."""
    lines = [line.strip() for line in path.read_text("utf-8-sig").splitlines()]
    if path.suffix == ".arff":
        names = [line.split()[1] for line in lines if line.lower().startswith("@attribute")]
        lines = [",".join(names), *(line for line in lines if not line.startswith(("@", "%")))]
    table = [[cell.strip() for cell in row] for row in csv.reader(lines, skipinitialspace=True)]
    table = [row for row in table if any(row)]
    if len(table) < 2:
        raise ValueError(f"{path.name} has no rows")
    header, *rows = table
    if missing := [name for name in needed if name not in header]:
        raise ValueError(f"{path.name} has no comma-separated column {missing[0]!r}")
    for number, row in enumerate(rows, 1):
        if len(row) != len(header):
            raise ValueError(f"row {number} has {len(row)} cells, and the header {len(header)}")
    return [dict(zip(header, row, strict=True)) for row in rows]


def _number(cell: str, row: int, column: str) -> float:
    with contextlib.suppress(ValueError):
        if math.isfinite(number := float(cell)):
            return number
    raise ValueError(f"row {row} has {cell!r} for {column}, which is not a finite number")


def _numbers(rows: list[Row], columns: list[str]) -> np.ndarray:
    return np.array([[_number(row[c], i, c) for c in columns] for i, row in enumerate(rows, 1)])


def _features(rows: list[Row], *left_out: str) -> np.ndarray:
    return _numbers(rows, [name for name in rows[0] if name and name not in left_out])


def _read_pc4(path: Path) -> tuple:
    rows = _read_table(path, "c")
    signs = np.array([_SIGNS[row["c"].lower()] for row in rows], np.int32)
    return _features(rows, "c"), signs, None, None


def pc4(data_dir: Folder = None) -> Dataset:
    """37 measures of NASA flight software (OpenML 1049), labelled 1 if defective and else -1."""
    copies = [Copy([*_PC4], _read_pc4, "OpenML's file"), Copy(["pc4/pc4.csv"], _read_pc4, "CSV")]
    return sources.dataset("pc4", 1_458, _PC4, copies, data_dir)


def _read_parkinsons(path: Path) -> tuple:
    left_out = ("subject#", "motor_UPDRS", "total_UPDRS")
    rows = _read_table(path, *left_out)
    return _features(rows, *left_out), _numbers(rows, ["total_UPDRS"])[:, 0], None, None


def parkinsons(data_dir: Folder = None) -> Dataset:
    """Parkinsons Telemonitoring (Tsanas, Little, McSharry and Ramig): total_UPDRS from age, sex,
    time and 16 voice measures. motor_UPDRS is part of the target and subject# is only a name, so
    both are left out."""
    copies = [Copy([*_PARKINSONS], _read_parkinsons, "UCI's file, target total_UPDRS")]
    return sources.dataset("Parkinsons Telemonitoring", 5_875, _PARKINSONS, copies, data_dir)


class MetaLearning(NamedTuple):
    best: dict[str, Row]  # for each data set's name, the settings of its best pipeline
    description: str

    def values(self, setting: str) -> np.ndarray:
        """A numeric setting's value in each pipeline that has it."""
        return np.array([float(row[setting]) for row in self.best.values() if setting in row])


def _read_metalearning(configurations: Path, runs: Path) -> dict[str, Row]:
    pipelines = {row.pop("idx"): row for row in _read_table(configurations, "idx")}
    return {
        run["instance_id"]: {k: v for k, v in pipelines[run["algorithm"]].items() if v}
        for run in _read_table(runs, "instance_id", "algorithm")
    }


def metalearning(data_dir: Folder = None, *, sparse: bool = True) -> MetaLearning:
    """auto-sklearn's best pipelines (Feurer et al.) for binary classification under log loss."""
    folder = f"log_loss_binary.classification_{'sparse' if sparse else 'dense'}"
    urls = {
        f"metalearning/{folder}/{file}": f"{_AUTO_SKLEARN}/{folder}/{file}"
        for file in ("configurations.csv", "algorithm_runs.arff")
    }
    name = "auto-sklearn's meta-learning record"
    best, note = sources.read(name, urls, [Copy([*urls], _read_metalearning, folder)], data_dir)
    return MetaLearning(best, f"{name} ({note}; {len(best)} data sets)")
