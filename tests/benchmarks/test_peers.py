import pytest

import lazygp_jax as lgp
from experiments.harness import peers, runner
from experiments.harness.session import Session


def test_a_peers_run_is_used_again_only_with_the_same_version_and_task(tmp_path, monkeypatch):
    monkeypatch.setattr(peers, "FOLDER", tmp_path)
    made = []

    def result(high=1, power=2, budget=100, seed=0):
        known = peers.fingerprint({"x": lgp.Float(0, high)}, lambda p: p["x"] ** power, budget)
        peers._read.cache_clear()
        return peers.kept(
            "bowls", "tpe", ("bowl", known), seed, lambda: made.append(0) or len(made)
        )

    assert [result(), result()] == [1, 1]
    assert [result(high=2), result(power=3), result(budget=30), result(seed=1)] == [2, 3, 4, 5]
    monkeypatch.setattr(peers, "_versions", lambda peer: "optuna 99")
    assert [result(), result()] == [6, 6]
    assert [path.name for path in tmp_path.iterdir()] == ["bowls.jsonl"]


class Reached(Exception):
    """The peers have been looked up, and our own runs are about to begin."""


WITH_STORED_PEERS = [
    "live", "costs", "curves", "curves_parallel", "noise", "transfer",
    "fronts", "limits", "trees", "regret", "bbob",
]  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize("name", WITH_STORED_PEERS)
def test_the_docs_tables_run_no_peer_again(name, data_dir, tmp_path, monkeypatch):
    file = peers.FOLDER / f"{name.removesuffix('_parallel')}.jsonl"
    versions = {(key[0], key[1]) for key in peers._read(file)}
    if any(peers._versions(peer) != version for peer, version in versions):
        pytest.skip("the stored runs are those of another version of a peer")
    # The job `topics` differs from one processor to another, and its fingerprint rightly does too.
    flags = ["--config.tasks=autoencoder,cart"] if name == "live" else []
    real = peers.kept
    found = []

    def stored_only(*key_and_run):
        key = key_and_run[:-1]
        found.append(real(*key, lambda: pytest.fail(f"{key} is not stored")))
        return found[-1]

    def stop(*_, **__):
        raise Reached

    monkeypatch.setattr(peers, "kept", stored_only)
    monkeypatch.setattr(Session, "map", stop)
    with pytest.raises(Reached):
        runner.reproduce(name, "cpu", tmp_path, overrides=flags, data_dir=data_dir)
    assert found
