"""Opens a file or a directory of trials, and picks its reader. A new kind of source goes here."""

from __future__ import annotations

import contextlib
import gzip
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lazygp_jax.exchange import bopt, csv_trials, exporting, json_trials, pyyaml
from lazygp_jax.exchange.columns import Wanted
from lazygp_jax.exchange.result import Source
from lazygp_jax.storage import files, journal, parsing, settings
from lazygp_jax.storage.journal import versions
from lazygp_jax.storage.settings import Settings, settings_file
from lazygp_jax.study.study import Study

_ZIP, _GZIP = b"PK\x03\x04", b"\x1f\x8b"
_BINARY = (_ZIP, _GZIP, b"\xd0\xcf\x11\xe0", b"SQLite format", b"PAR1", b"\x80\x04")


@contextlib.contextmanager
def blaming(path: Path, consequence: str = "Nothing was imported.") -> Iterator[None]:
    try:
        yield
    except (ValueError, MemoryError) as error:
        problem = error if isinstance(error, ValueError) else "it does not fit in memory."
        raise ValueError(f"{path}: {parsing.one_line(problem)} {consequence}".strip()) from None


def _unpacked(raw: bytes, limit: int) -> bytes:
    """What a gzip file, or a zip of one file, holds. pandas and Syne Tune write such tables."""
    try:
        if raw.startswith(_GZIP):
            raw = gzip.GzipFile(fileobj=io.BytesIO(raw)).read(limit + 1)
        elif raw.startswith(_ZIP):
            archive = zipfile.ZipFile(io.BytesIO(raw))
            members = archive.infolist()
            # Other methods are unpacked without a bound on memory.
            if len(members) == 1 and members[0].compress_type <= zipfile.ZIP_DEFLATED:
                raw = archive.open(members[0]).read(limit + 1)
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(f"it cannot be unpacked ({error}); save it as CSV.") from None
    parsing.check_size(len(raw), limit)
    return raw


def read_text(path: Path, limit: int = parsing.TABLE_BYTES) -> str:
    raw = _unpacked(parsing.read_bytes(path, limit), limit)
    if raw.startswith(_BINARY):
        raise ValueError("it is a workbook, an archive or a database; save it as CSV.")
    return files.decode(raw)


def _file_in(path: Path) -> Path:
    """The file that stands for a path: a study's settings, or a bopt directory's meta.yml."""
    if path.name == journal.NAME:
        return path.with_name(settings_file.NAME)
    if not path.is_dir():
        return path
    for name in (settings_file.NAME, *bopt.FILES):
        if (path / name).is_file():
            return path / name
    raise ValueError(f"it has neither a study's {settings_file.NAME} nor bopt's meta.yml.")


def _from_bopt(path: Path, meta: Any) -> tuple[Source, Settings]:
    found = bopt.read(meta)
    # bopt runs its program from the directory that holds meta.yml.
    program = found.program and found.program | {"workdir": str(path.absolute().parent)}
    made = settings.checked(found.space, "maximize", chosen=found.options, program=program or None)
    return found.source, made


def read(
    path: Path, wanted: Wanted | None, *, prior: bool = False
) -> tuple[Source, Settings | None]:
    """The trials, and the settings if the source has any. A table needs `wanted`."""
    path = _file_in(path)
    if path.name == settings_file.NAME:
        other = Study.load(path.parent, read_only=True)
        return json_trials.read(exporting.as_json(other)), other.settings
    text = read_text(path)
    if text[:1000].lstrip().startswith("{") or path.suffix.lower() == ".json":
        study = parsing.load_json(text)
        if isinstance(study, dict) and "hyperparameters" in study:
            return _from_bopt(path, study)
        source = json_trials.read(study)
        versions.check_format(path, study.get("format", versions.FORMAT))
        return source, settings.from_plain(study) if "space" in study else None
    if re.search("(?m)^hyperparameters:", text) or path.suffix.lower() in (".yml", ".yaml"):
        text = read_text(path, parsing.BOPT_BYTES) if path.is_file() else text
        # YAML is slow to parse, so another kind of file is turned away first.
        return _from_bopt(path, "hyperparameters" in text and pyyaml.load(text))
    reader = csv_trials.read_prior if prior else csv_trials.read
    return reader(text, wanted) if wanted else Source(), None
