"""Each canonical format, written small and fetched from a local server."""

import bz2
import gzip
import io
import tarfile

import numpy as np
import pytest

from lazygp_jax.objectives import data

LOADERS = [getattr(data, name) for name in data.__all__ if name.islower()]
PARKINSONS = "parkinsons/parkinsons_updrs.data"
TABLE = "subject#,age,motor_UPDRS,total_UPDRS,PPE\n1,72,28.1,34.3,0.16\n2,58,11,14.5,3e-005\n"


def archive(files):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz") as tar:
        for name, content in files.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            tar.addfile(member, io.BytesIO(content))
    return buffer.getvalue()


def idx(array):
    header = bytes([0, 0, 8, array.ndim]) + np.array(array.shape, ">u4").tobytes()
    return gzip.compress(header + array.astype(np.uint8).tobytes())


def test_mnist(publish):
    images = np.random.default_rng(0).integers(256, size=(5, 28, 28))
    for part, rows in ("train", slice(3)), ("t10k", slice(3, 5)):
        publish(f"mnist/{part}-images-idx3-ubyte.gz", idx(images[rows]))
        publish(f"mnist/{part}-labels-idx1-ubyte.gz", idx(np.arange(5)[rows]))
    found = data.mnist()
    np.testing.assert_array_equal(found.x[..., 0], images[:3])
    np.testing.assert_array_equal(found.x_test[..., 0], images[3:])
    assert (found.y.tolist(), found.y_test.tolist()) == ([0, 1, 2], [3, 4])
    assert "3 + 2 rows, where the whole set has 70,000" in found.description


def test_cifar_is_stored_by_colour_plane_and_its_batches_in_any_order(publish):
    images = np.random.default_rng(0).integers(256, size=(3, 32, 32, 3), dtype=np.uint8)

    def record(i):
        return bytes([i]) + b"".join(images[i, :, :, colour].tobytes() for colour in range(3))

    files = {"data_batch_2.bin": record(1), "test_batch.bin": record(2), "readme.html": b"hello"}
    files["data_batch_1.bin"] = record(0)
    content = archive({f"cifar-10-batches-bin/{name}": file for name, file in files.items()})
    publish("cifar10/cifar-10-binary.tar.gz", content)
    found = data.cifar10()
    np.testing.assert_array_equal(np.concatenate([found.x, found.x_test]), images)
    assert (found.y.tolist(), found.y_test.tolist()) == ([0, 1], [2])


def test_newsgroups_learns_its_words_from_the_training_posts_alone(publish):
    posts = {
        "20news-bydate-test/sci.space/3": b"orbit unseen",
        "20news-bydate-train/sci.space/2": b"orbit",
        "20news-bydate-train/rec.autos/1": b"wheel caf\xe9",
    }
    publish("20news/20news-bydate.tar.gz", archive(posts))
    found = data.newsgroups()
    np.testing.assert_allclose(found.x.toarray(), [[0.5**0.5, 0, 0.5**0.5], [0, 1, 0]])
    np.testing.assert_allclose(found.x_test.toarray(), [[0, 1, 0]])
    assert (found.y.tolist(), found.y_test.tolist()) == ([0, 1], [1])


@pytest.mark.parametrize(
    ("load", "file", "width"),
    [(data.real_sim, "real-sim.bz2", 20_958), (data.rcv1, "rcv1_train.binary.bz2", 47_236)],
)
def test_libsvm_counts_columns_from_one(publish, load, file, width):
    publish(f"libsvm/{file}", bz2.compress(b"+1 1:0.5 7:0.25\n-1 2:1\n"))
    found = load()
    assert found.x.format == "csr" and found.x.shape == (2, width)
    assert (found.x[0, 0], found.x[0, 6], found.x[1, 1]) == (0.5, 0.25, 1)
    assert found.y.tolist() == [1, -1]


def test_pc4_from_arff(publish):
    header = "% NASA\n@relation pc4\n\n@attribute A numeric\n@attribute c {FALSE,TRUE}\n@data\n"
    publish("pc4/pc4.arff", header + "17,FALSE\n% a comment\n2.5,TRUE\n")
    found = data.pc4()
    assert (found.x.tolist(), found.y.tolist()) == ([[17], [2.5]], [-1, 1])


@pytest.mark.parametrize("saved", [TABLE, "\ufeff" + TABLE.replace("\n", "\r\n") + ",,,,\r\n"])
def test_parkinsons_leaves_out_the_subject_and_the_motor_score(publish, saved):
    publish(PARKINSONS, saved)
    found = data.parkinsons()
    assert (found.x.tolist(), found.y.tolist()) == ([[72, 0.16], [58, 3e-5]], [34.3, 14.5])


def test_metalearning_joins_data_sets_to_pipelines(publish):
    folder = "metalearning/log_loss_binary.classification_dense"
    publish(f"{folder}/configurations.csv", "idx,choice,alpha\n1,mlp,0.01\n2,svm,\n3,mlp,0.5\n")
    header = "@ATTRIBUTE instance_id STRING\n@ATTRIBUTE algorithm STRING\n@DATA\n"
    publish(f"{folder}/algorithm_runs.arff", header + "iris,2\nwine,1\n")
    found = data.metalearning(sparse=False)
    assert found.best == {"iris": {"choice": "svm"}, "wine": {"choice": "mlp", "alpha": "0.01"}}
    assert found.values("alpha").tolist() == [0.01]


def test_the_second_load_comes_from_the_cache(publish, mirror):
    publish(PARKINSONS, TABLE)
    assert data.parkinsons().description == data.parkinsons().description
    assert mirror.requests == [f"/{PARKINSONS}"]


def test_a_download_that_is_cut_short_is_not_kept(publish, mirror):
    publish(PARKINSONS, TABLE)
    mirror.cut = 6
    with pytest.raises(data.DataError, match="Could not download"):
        data.parkinsons()
    assert not [path for path in mirror.cache.rglob("*") if path.is_file()]
    mirror.cut = 0
    assert data.parkinsons().x[1, 1] == 3e-5


@pytest.mark.parametrize("load", LOADERS)
def test_a_failed_download_says_where_to_get_the_data(load):
    with pytest.raises(data.DataError, match=r"(?s)404.*save by hand:\s+https://"):
        load()


@pytest.mark.parametrize("load", LOADERS)
def test_a_data_folder_is_never_downloaded_into(load, tmp_path, mirror):
    with pytest.raises(data.DataError, match=r"(?s)is not in .*https://"):
        load(tmp_path / "empty")
    assert not mirror.requests and not (tmp_path / "empty").exists()


@pytest.mark.parametrize("content", [b"", b"<html>Please log in</html>\n"])
@pytest.mark.parametrize(
    ("load", "file"),
    [
        (data.cifar10, "cifar10/cifar-10-binary.tar.gz"),
        (data.cifar10, "cifar10/cifar10_5k.npz"),
        (data.newsgroups, "20news/20news-bydate.tar.gz"),
        (data.real_sim, "libsvm/real-sim.bz2"),
        (data.pc4, "pc4/pc4.arff"),
        (data.parkinsons, PARKINSONS),
    ],
)
def test_a_damaged_file_is_named(publish, mirror, load, file, content):
    publish(file, content)
    with pytest.raises(data.DataError, match=f"Could not read .*{file}"):
        load(mirror.root)


@pytest.mark.parametrize("cell", ["NaN", "", "n/a"])
def test_a_cell_that_is_no_number_is_named(publish, cell):
    publish(PARKINSONS, TABLE.replace("14.5", cell))
    with pytest.raises(data.DataError, match=f"row 2 has {cell!r} for total_UPDRS"):
        data.parkinsons()
