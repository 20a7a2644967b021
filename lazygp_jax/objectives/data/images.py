"""MNIST and CIFAR-10, as uint8 images [n, height, width, channels] and int32 labels."""

from __future__ import annotations

import gzip
import io
import itertools
import tarfile
from pathlib import Path

import numpy as np

from lazygp_jax import extras
from lazygp_jax.objectives.data import sources
from lazygp_jax.objectives.data.sources import Copy, Dataset, Folder

_MNIST = {
    f"mnist/{file}": f"https://storage.googleapis.com/cvdf-datasets/mnist/{file}"
    for part in ("train", "t10k")
    for file in (f"{part}-images-idx3-ubyte.gz", f"{part}-labels-idx1-ubyte.gz")
}
# The binary version, as the Python one is a pickle, and loading a pickle runs code.
_CIFAR = {
    "cifar10/cifar-10-binary.tar.gz": "https://www.cs.toronto.edu/~kriz/cifar-10-binary.tar.gz"
}


def _read_idx(path: Path) -> np.ndarray:
    raw = gzip.decompress(path.read_bytes())
    if raw[:3] != b"\0\0\x08":
        raise ValueError(f"{path.name} is not an idx file of bytes")
    shape = np.frombuffer(raw, ">u4", count=raw[3], offset=4)
    return np.frombuffer(raw, np.uint8, offset=4 + shape.nbytes).reshape(shape).copy()


def _read_mnist(*paths: Path) -> tuple:
    x, y, x_test, y_test = map(_read_idx, paths)
    if (len(x), len(x_test)) != (len(y), len(y_test)):
        raise ValueError("the images and the labels differ in number")
    return x[..., None], y.astype(np.int32), x_test[..., None], y_test.astype(np.int32)


def mnist(data_dir: Folder = None) -> Dataset:
    """Handwritten digits, 28 × 28 × 1 (LeCun, Cortes and Burges)."""
    copies = [Copy([*_MNIST], _read_mnist, "idx files")]
    return sources.dataset("MNIST", 70_000, _MNIST, copies, data_dir)


def _split(x: np.ndarray, y: np.ndarray, is_test: np.ndarray) -> tuple:
    y, is_test = y.astype(np.int32), is_test.astype(bool)
    return x[~is_test], y[~is_test], x[is_test], y[is_test]


def _read_cifar_archive(path: Path) -> tuple:
    batches = {}
    with tarfile.open(path) as archive:
        for member in archive:
            if member.name.endswith(".bin") and (file := archive.extractfile(member)):
                records = np.frombuffer(file.read(), np.uint8).reshape(-1, 1 + 3 * 32 * 32)
                batches[Path(member.name).name] = records
    test = batches.pop("test_batch.bin")
    records = np.concatenate([*(batches[name] for name in sorted(batches)), test])
    images = records[:, 1:].reshape(-1, 3, 32, 32).transpose(0, 2, 3, 1)
    return _split(images, records[:, 0], np.arange(len(records)) >= len(records) - len(test))


def _read_cifar_arrays(path: Path) -> tuple:
    with np.load(path) as arrays:
        return _split(arrays["x"], arrays["y"], arrays["is_test"])


def _read_cifar_jpeg(path: Path) -> tuple:
    extras.require("examples", "PIL")
    from PIL import Image

    with np.load(path) as arrays:
        stream, spans = arrays["jpeg"].tobytes(), itertools.pairwise(arrays["offsets"])
        images = [np.asarray(Image.open(io.BytesIO(stream[a:b])).convert("RGB")) for a, b in spans]
        return _split(np.stack(images), arrays["y"], arrays["is_test"])


def cifar10(data_dir: Folder = None, *, prefer_subset: bool = False) -> Dataset:
    """Photographs in ten classes, 32 × 32 × 3 (Krizhevsky, Nair and Hinton).

    Without the canonical archive, a folder may hold every image as JPEG, or a lossless subset.
    `prefer_subset` chooses between those two.
    """
    others = [
        Copy(["cifar10/cifar10_60k_jpeg.npz"], _read_cifar_jpeg, "lossy JPEG copy, reordered"),
        Copy(["cifar10/cifar10_5k.npz"], _read_cifar_arrays, "lossless subset"),
    ]
    copies = [Copy([*_CIFAR], _read_cifar_archive, "binary archive")]
    copies += reversed(others) if prefer_subset else others
    return sources.dataset("CIFAR-10", 60_000, _CIFAR, copies, data_dir)
