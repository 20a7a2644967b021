"""Document collections, as float64 CSR matrices of tf-idf weights."""

from __future__ import annotations

import functools
import tarfile
from pathlib import Path, PurePosixPath

import numpy as np
import scipy.sparse

from lazygp_jax import extras
from lazygp_jax.objectives.data import sources
from lazygp_jax.objectives.data.sources import Copy, Dataset, Folder

_LIBSVM = "https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/binary"
_REAL_SIM = {"libsvm/real-sim.bz2": f"{_LIBSVM}/real-sim.bz2"}
_RCV1 = {"libsvm/rcv1_train.binary.bz2": f"{_LIBSVM}/rcv1_train.binary.bz2"}
_NEWS = {"20news/20news-bydate.tar.gz": "https://ndownloader.figshare.com/files/5975967"}


def _read_libsvm(path: Path, n_features: int) -> tuple:
    extras.require("examples", "sklearn")
    from sklearn.datasets import load_svmlight_file

    x, y = load_svmlight_file(str(path), n_features=n_features, zero_based=False)
    if not len(y):
        raise ValueError(f"{path.name} has no rows")
    return x, y.astype(np.int32)


def _read_binary(n_features: int, *paths: Path) -> tuple:
    rows, labels = zip(*(_read_libsvm(path, n_features) for path in paths), strict=True)
    signs = np.where(np.concatenate(labels) > 0, 1, -1).astype(np.int32)
    return scipy.sparse.vstack(rows, format="csr"), signs, None, None


def real_sim(data_dir: Folder = None) -> Dataset:
    """Articles on real against simulated vehicles (McCallum), labelled ±1. Shuffle before use."""
    read = functools.partial(_read_binary, 20_958)
    copies = [
        Copy([*_REAL_SIM], read, "LIBSVM's file"),
        Copy(["libsvm/real-sim_3k.svm.bz2"], read, "balanced subset"),
    ]
    return sources.dataset("real-sim", 72_309, _REAL_SIM, copies, data_dir)


def rcv1(data_dir: Folder = None) -> Dataset:
    """Reuters stories (Lewis, Yang, Rose and Li), labelled ±1: rcv1.binary's training file."""
    read = functools.partial(_read_binary, 47_236)
    copies = [
        Copy([*_RCV1], read, "LIBSVM's rcv1.binary"),
        Copy(
            ["libsvm/rcv1_vw_train.svm.bz2", "libsvm/rcv1_vw_test.svm.bz2"],
            read,
            "Vowpal Wabbit's sample, with other features and labels than rcv1.binary",
        ),
        Copy(["libsvm/rcv1_binary_100.svm.bz2"], read, "the start of rcv1.binary"),
    ]
    return sources.dataset("rcv1", 20_242, _RCV1, copies, data_dir)


def _read_news_archive(path: Path) -> tuple:
    extras.require("examples", "sklearn")
    from sklearn.feature_extraction.text import TfidfVectorizer

    posts: dict[str, list[tuple[str, str, str]]] = {"train": [], "test": []}
    with tarfile.open(path) as archive:
        for member in archive:
            if member.isfile() and (file := archive.extractfile(member)):
                split, group, number = PurePosixPath(member.name).parts[-3:]
                posts[split.rpartition("-")[2]].append(
                    (group, number, file.read().decode("latin1"))
                )
    (groups, _, texts), (test_groups, _, test_texts) = (
        zip(*sorted(part), strict=True) for part in posts.values()
    )
    names, vectoriser = np.unique(groups), TfidfVectorizer()
    y, y_test = (np.searchsorted(names, g).astype(np.int32) for g in (groups, test_groups))
    return vectoriser.fit_transform(texts), y, vectoriser.transform(test_texts), y_test


def _read_news_vectors(train: Path, test: Path) -> tuple:
    return *_read_libsvm(train, 130_107), *_read_libsvm(test, 130_107)


def newsgroups(data_dir: Folder = None) -> Dataset:
    """20 Newsgroups (Lang; Rennie's split by date), labelled 0 to 19 in order of the groups' names.

    The features are scikit-learn's default tf-idf, fitted to the training posts with their headers.
    """
    vectors = [f"20news/20news_tfidf_{part}.svm.bz2" for part in ("train", "test")]
    copies = [
        Copy([*_NEWS], _read_news_archive, "tf-idf of the bydate archive"),
        Copy(vectors, _read_news_vectors, "stored tf-idf, to 4 digits"),
    ]
    return sources.dataset("20 Newsgroups", 18_846, _NEWS, copies, data_dir)
