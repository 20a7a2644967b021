"""The loaders on real data, against facts that its publishers give."""

import numpy as np
import pandas as pd
from scipy.sparse.linalg import norm

from lazygp_jax.objectives import data


def test_mnist(data_dir):
    found = data.mnist(data_dir)
    assert (found.x.shape, found.x_test.shape) == ((60_000, 28, 28, 1), (10_000, 28, 28, 1))
    assert found.y[:5].tolist() == [5, 0, 4, 1, 9] and found.y_test[:5].tolist() == [7, 2, 1, 0, 4]
    assert round(found.x.mean() / 255, 4) == 0.1307
    assert "whole set" not in found.description


def test_cifar10(data_dir):
    found = data.cifar10(data_dir, prefer_subset=True)
    assert found.y[:5].tolist() == [6, 9, 9, 4, 1] and found.y_test[:4].tolist() == [3, 8, 8, 0]
    np.testing.assert_allclose(found.x.mean((0, 1, 2)) / 255, [0.491, 0.482, 0.447], atol=0.01)
    assert ("whole set has 60,000" in found.description) == (len(found.y) < 50_000)


def test_the_jpeg_copy_of_cifar10_says_that_it_is_lossy(tmp_path):
    from PIL import Image

    colours, blobs = [(200, 30, 30), (30, 30, 200)], []
    for colour in colours:
        Image.new("RGB", (32, 32), colour).save(tmp_path / "image.jpg")
        blobs.append((tmp_path / "image.jpg").read_bytes())
    (tmp_path / "cifar10").mkdir()
    np.savez(
        tmp_path / "cifar10/cifar10_60k_jpeg.npz",
        jpeg=np.frombuffer(b"".join(blobs), np.uint8),
        offsets=np.cumsum([0, *map(len, blobs)]),
        y=[3, 4],
        is_test=[True, False],
    )
    found = data.cifar10(tmp_path)
    np.testing.assert_allclose([found.x_test[0, 5, 5], found.x[0, 5, 5]], colours, atol=3)
    assert found.y.tolist() == [4] and "lossy" in found.description


def test_documents_have_unit_length(data_dir):
    for found in data.real_sim(data_dir), data.rcv1(data_dir):
        assert set(found.y) == {-1, 1}
        assert abs(np.median(norm(found.x, axis=1)) - 1) < 1e-3


def test_newsgroups(data_dir):
    found = data.newsgroups(data_dir)
    assert (found.x.shape, found.x_test.shape) == ((11_314, 130_107), (7_532, 130_107))
    assert np.bincount(found.y)[[0, 19]].tolist() == [480, 377]


def test_tables(data_dir):
    pc4, parkinsons = data.pc4(data_dir), data.parkinsons(data_dir)
    assert pc4.x.shape == (1_458, 37) and (pc4.y == 1).sum() == 178
    frame = pd.read_csv(data_dir / "parkinsons/parkinsons_updrs.data")
    np.testing.assert_allclose(parkinsons.y, frame.pop("total_UPDRS"))
    np.testing.assert_allclose(parkinsons.x, frame.drop(columns=["subject#", "motor_UPDRS"]))


def test_metalearning(data_dir):
    penalties = data.metalearning(data_dir).values("classifier:mlp:alpha")
    assert len(penalties) == 35 and penalties.min() >= 1e-7 and penalties.max() <= 0.1
