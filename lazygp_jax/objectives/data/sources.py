"""Finds a copy of a data set in a folder, or downloads the canonical one into the cache."""

from __future__ import annotations

import csv
import http.client
import os
import shutil
import tarfile
import tempfile
import urllib.request
import zipfile
import zlib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

Folder = str | os.PathLike[str] | None

_TIMEOUT = 60
_DAMAGE = (OSError, EOFError, ValueError, LookupError)
_BAD_FORMAT = (csv.Error, tarfile.TarError, zipfile.BadZipFile, zlib.error)


class DataError(Exception):
    """A data set is missing or unreadable. The message says where to get it."""


class Dataset(NamedTuple):
    """Rows and targets. The test part is None where the publisher made no split."""

    x: Any
    y: np.ndarray
    x_test: Any
    y_test: np.ndarray | None
    description: str  # which copy this is, and how large


class Copy(NamedTuple):
    """One form in which a data set may be on disk. `read` takes the paths of `files`."""

    files: Sequence[str]
    read: Callable[..., Any]
    note: str


def cache_folder() -> Path:
    if chosen := os.environ.get("LAZYGP_CACHE"):
        return Path(chosen).expanduser()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "lazygp-jax"


def _download(url: str, path: Path) -> None:
    """The file appears whole or not at all, even if several jobs fetch it at once."""
    from tqdm.auto import tqdm

    path.parent.mkdir(parents=True, exist_ok=True)
    with (
        urllib.request.urlopen(url, timeout=_TIMEOUT) as response,
        tempfile.TemporaryDirectory(dir=path.parent) as scratch,
    ):
        promised, partial = int(response.headers.get("Content-Length", 0)), Path(scratch, "partial")
        with (
            partial.open("wb") as file,
            tqdm.wrapattr(response, "read", promised or None, desc=path.name) as stream,
        ):
            shutil.copyfileobj(stream, file)
        if (received := partial.stat().st_size) < promised:
            raise OSError(f"the connection closed after {received} of {promised} bytes")
        partial.replace(path)


def _where_to_get(urls: Mapping[str, str], folder: Path) -> str:
    return "".join(f"\n  {url}\n    as {folder / file}" for file, url in urls.items())


def _fill_cache(name: str, urls: Mapping[str, str], cache: Path) -> None:
    mirror = os.environ.get("LAZYGP_DATA_MIRROR", "").rstrip("/")
    for file, canonical in urls.items():
        url = f"{mirror}/{file}" if mirror else canonical
        try:
            if not (cache / file).is_file():
                _download(url, cache / file)
        except (OSError, ValueError, http.client.HTTPException) as error:
            raise DataError(
                f"Could not download {name} from {url} ({error}). Try again, name a data folder "
                f"that holds it, or save by hand:{_where_to_get(urls, cache)}"
            ) from None


def read(
    name: str, urls: Mapping[str, str], copies: Sequence[Copy], data_dir: Folder
) -> tuple[Any, str]:
    """What the first copy on disk holds, and its note. `urls` gives the canonical copy's files."""
    folder = cache_folder() if data_dir is None else Path(data_dir).expanduser()

    def find() -> Copy | None:
        return next((c for c in copies if all((folder / f).is_file() for f in c.files)), None)

    if data_dir is None and find() is None:
        _fill_cache(name, urls, folder)
    if (copy := find()) is None:
        raise DataError(
            f"{name} is not in {folder}. Leave out the data folder to have it downloaded, or "
            f"save by hand:{_where_to_get(urls, folder)}"
        )
    paths = [folder / file for file in copy.files]
    try:
        return copy.read(*paths), copy.note
    except (*_DAMAGE, *_BAD_FORMAT) as error:
        raise DataError(
            f"Could not read {name} from {', '.join(map(str, paths))} ({error}). Delete what is "
            f"damaged and get it again:{_where_to_get(urls, folder)}"
        ) from None


def dataset(
    name: str, whole: int, urls: Mapping[str, str], copies: Sequence[Copy], data_dir: Folder
) -> Dataset:
    """Rows are counted against the `whole` set's, so a short file is never taken for all of it."""
    (x, y, x_test, y_test), note = read(name, urls, copies, data_dir)
    counts = [len(part) for part in (y, y_test) if part is not None]
    rows = " + ".join(f"{count:,}" for count in counts)
    extent = "" if sum(counts) == whole else f", where the whole set has {whole:,}"
    return Dataset(x, y, x_test, y_test, f"{name} ({note}; {rows} rows{extent})")
